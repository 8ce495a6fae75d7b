"""In which of the cells in hand a condition holds, under the loaded inputs."""

from dsps.runtime.methods.pave.kernels.affine import ERROR, HIGH, LOW, linearise
from dsps.runtime.methods.pave.kernels.cells import Scratch, load_cells
from dsps.runtime.methods.pave.kernels.tree import SLOTS, Tree, first_slot
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, SOMEWHERE, compare
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import ALL, CONTROLS, END, IntervalCode

_SPARE = CONTROLS  # this row of the models has no mode


@inlined
def _compare(program: IntervalCode, tree: Tree, row: int, cells: int, scratch: Scratch) -> tuple[int, int]:
    """The affine model decides nearly all the cells. One that only its error leaves in doubt is enclosed by itself."""
    load_cells(tree, cells, scratch)
    found = compare(program, row, scratch)
    if found != SOMEWHERE:
        return (cells, cells) if found == EVERYWHERE else (0, 0)
    surely, possibly, doubted = 0, cells, cells
    if linearise(program, tree, _SPARE, program.logic[row, 1], 1, scratch):
        model, shifts, straddles = scratch.models[_SPARE, 0], scratch.shifts[_SPARE, 0], 0
        low, high, margin = model[LOW], model[HIGH], 2 * model[ERROR]
        for slot in range(SLOTS):
            least, most = low + shifts[slot], high + shifts[slot]
            surely, possibly = surely | (most < 0) << slot, possibly & ~((least > 0) << slot)
            straddles |= ((least < -margin) & (most > margin)) << slot
        doubted = possibly & ~surely & ~straddles
    while doubted:
        cell = 1 << first_slot(doubted)
        load_cells(tree, cell, scratch)
        found, doubted = compare(program, row, scratch), doubted ^ cell
        surely, possibly = surely | (cell if found == EVERYWHERE else 0), possibly ^ (cell if found == NOWHERE else 0)
    return surely & cells, possibly


@helper
def where(program: IntervalCode, tree: Tree, row: int, cells: int, scratch: Scratch) -> tuple[int, int]:
    """The cells in which the condition that starts at `row` holds throughout, and those in which it may hold."""
    if not cells:
        return 0, 0
    stack, height = scratch.masks, 0
    while program.logic[row, 0] != END:
        kind = program.logic[row, 0]
        if kind < ALL:
            surely, possibly = _compare(program, tree, row, cells, scratch)
        else:
            surely = possibly = cells if kind == ALL else 0
            for _ in range(program.logic[row, 1]):
                height -= 1
                surely = surely & stack[height, 0] if kind == ALL else surely | stack[height, 0]
                possibly = possibly & stack[height, 1] if kind == ALL else possibly | stack[height, 1]
        stack[height, 0], stack[height, 1], height, row = surely, possibly, height + 1, row + 1
    return stack[0, 0], stack[0, 1]
