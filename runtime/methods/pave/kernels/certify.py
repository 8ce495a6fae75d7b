"""Widens the inputs of a finished inner set's boxes."""

from typing import NamedTuple

from dsps.runtime.methods.pave.kernels.cells import SIDE, START, Scratch, begin
from dsps.runtime.methods.pave.kernels.images import TO_PROBE, TO_STAY
from dsps.runtime.methods.pave.kernels.inputs import STACK_HEIGHT, halve, load_inputs, put_root
from dsps.runtime.methods.pave.kernels.modes import judge_modes
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import CONTROLS, IS_FINITE, IntervalCode
from dsps.runtime.support.arrays import Floats, Integers

_FINITE = 2.0  # in place of a share of the range, so that a finite control is always halved first


class Widening(NamedTuple):
    cells: Integers  # (k, n, 2), in places
    witnesses: Floats  # (k, controls): an input that keeps each
    found: Floats  # (k, most boxes, controls, 2)
    counts: Integers
    finest: float


@inlined
def _append_or_join(boxes: Floats, count: int, box: Floats) -> int:
    size = boxes.shape[1]
    for earlier in range(count - 1, -1, -1):
        same, touching = 0, -1
        for axis in range(size):
            if boxes[earlier, axis, 0] == box[axis, 0] and boxes[earlier, axis, 1] == box[axis, 1]:
                same += 1
            elif boxes[earlier, axis, 1] == box[axis, 0]:
                touching = axis
        if same == size - 1 and touching >= 0:
            boxes[earlier, touching, 1] = box[touching, 1]
            return count
    for axis in range(size):
        boxes[count, axis, 0], boxes[count, axis, 1] = box[axis, 0], box[axis, 1]
    return count + 1


@inlined
def _widest(program: IntervalCode, box: Floats, size: int, finest: float) -> tuple[int, float]:
    axis, widest = -1, finest
    for other in range(size):
        low, high, is_finite = box[other, 0], box[other, 1], program.axes[other, IS_FINITE] != 0
        share = _FINITE if is_finite else (high - low) / (program.roots[other, 1] - program.roots[other, 0])
        has_halves = low < high if is_finite else low < low / 2 + high / 2 < high
        if has_halves and share > widest:
            axis, widest = other, share
    return axis, widest


@inlined
def _may_hold_an_input(program: IntervalCode, tree: Tree, box: Floats, witness: Floats, scratch: Scratch) -> bool:
    """One that keeps the cell, in the loaded box."""
    holds_witness = True
    for axis in range(witness.shape[0]):
        holds_witness &= (box[axis, 0] <= witness[axis]) & (witness[axis] <= box[axis, 1])
    return holds_witness or not judge_modes(program, tree, 1, TO_PROBE, scratch)[1]


@helper
def certify_inputs(program: IntervalCode, tree: Tree, work: Widening, scratch: Scratch) -> None:
    """For each cell, boxes of inputs that all keep it in the set: found[i, :counts[i]].

    Boxes are halved down to `finest` of the control's range, and neighbours along an axis are joined.
    """
    boxes, places = scratch.boxes[0], scratch.places
    for index in range(work.cells.shape[0]):
        cell, witness = work.cells[index], work.witnesses[index]
        for axis in range(cell.shape[0]):  # the cell stands as slot 0, the only one in hand
            places[START, axis], places[SIDE, axis] = cell[axis, 0], cell[axis, 1] - cell[axis, 0]
        begin(program, tree.levels.shape[0] - 1, scratch)
        put_root(program, CONTROLS, boxes[0])
        top = count = 0
        while 0 <= top < STACK_HEIGHT - 1 and count < work.found.shape[1]:
            axis, widest = _widest(program, boxes[top], work.found.shape[2], work.finest)
            membership = load_inputs(program, CONTROLS, boxes[top], scratch)
            if widest < _FINITE and membership == EVERYWHERE and judge_modes(program, tree, 1, TO_STAY, scratch)[0]:
                count = _append_or_join(work.found[index], count, boxes[top])
            elif (
                axis >= 0 and membership != NOWHERE and _may_hold_an_input(program, tree, boxes[top], witness, scratch)
            ):
                halve(program, CONTROLS, boxes, top, axis)
                top += 2
            top -= 1
        work.counts[index] = count
