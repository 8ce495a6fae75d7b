"""Sorts the cells in hand by where one mode takes them, under the loaded inputs.

The affine model decides nearly all of them. A cell that only the model's error leaves in doubt is enclosed by itself.
"""

import numpy as np

from dsps.runtime.methods.pave.kernels.affine import ERROR, HIGH, LARGEST, LOW, OWN_WIDTH, ROUNDING, linearise
from dsps.runtime.methods.pave.kernels.cells import PROBED_CORNER, SIDE, SLACK, STEP, Scratch, load_cells
from dsps.runtime.methods.pave.kernels.landing import IMAGE, status_of_image
from dsps.runtime.methods.pave.kernels.lookup import sort_slots
from dsps.runtime.methods.pave.kernels.tree import GONE, KEPT, MIXED, Tree, first_slot
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, enclose, truth
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import CONTROLS, DEFINED, FIRST_UPDATE, IS_SHARP, LAST_AXIS, IntervalCode
from dsps.runtime.numerics.rounding import multiply
from dsps.runtime.support.arrays import Floats, Integers

# What is asked: which cells stay, which escape, or both. For TO_OUST, a cell "stays" if it is of no use to seek its
# escape. TO_PROBE only guides a search: a cell "escapes" if no loaded control keeps a corner of its image in.
TO_STAY, TO_OUST, TO_DECIDE, TO_PROBE = range(4)
# Rows of `Scratch.ends`: slot 0's image; the least that its own enclosure can be; a part that its image under each
# loaded disturbance meets; the part that a probe looks at; and, for each axis, how long that last part is.
_WIDE, _NARROW, _CORE, _CORNER, _LENGTHS = range(5)
_MOST_CORNER_BITS = 4
_CELL_WORK = 10  # in lookups, for each state


@inlined
def _has_model(program: IntervalCode, tree: Tree, space: int, cells: int, scratch: Scratch) -> bool:
    """The mode's last model serves if it is for these cells, and only additive inputs have changed."""
    registers, inputs, known = scratch.registers, scratch.modelled_inputs[space], scratch.modelled[space]
    size, is_known = scratch.frame.shape[0], not cells & ~known[0]
    for variable in range(size, inputs.shape[0]):
        is_same = (registers[variable, 0] == inputs[variable, 0]) & (registers[variable, 1] == inputs[variable, 1])
        is_known &= is_same | (program.is_additive[space, variable] != 0)
    if not is_known:
        load_cells(tree, cells, scratch)
        is_defined = truth(program, program.spaces[space, DEFINED], scratch) == EVERYWHERE
        exists = linearise(program, tree, space, program.spaces[space, FIRST_UPDATE], size, scratch)
        known[0], known[1] = cells, is_defined & exists
    return known[1] != 0


@inlined
def _add_inputs(program: IntervalCode, space: int, axis: int, has_model: bool, scratch: Scratch) -> bool:
    """Fills in `ends` along the axis, and each input's reach. Returns whether they are finite."""
    registers, model, slopes, ends = (
        scratch.registers,
        scratch.models[space, axis],
        scratch.slopes[space, axis],
        scratch.ends,
    )
    size, is_sharp = scratch.frame.shape[0], program.functions[program.spaces[space, FIRST_UPDATE] + axis, IS_SHARP]
    low, high, terms, spread = model[LOW], model[HIGH], 0.0, 0.0
    for variable in range(size, slopes.shape[0]):
        least, most, start, end = (
            slopes[variable, 0],
            slopes[variable, 1],
            registers[variable, 0],
            registers[variable, 1],
        )
        if program.is_additive[space, variable]:
            lowest, highest = multiply(least, most, start, end)
            low, high, terms = low + lowest, high + highest, terms + abs(lowest) + abs(highest)
        if end > start:
            reach, moved = scratch.reach[variable], max(-least, most) * (end - start)
            spread += moved if variable < size + program.spaces[CONTROLS, LAST_AXIS] else 0.0
            moved /= scratch.places[SIDE, axis] * scratch.frame[axis, STEP]
            reach[axis] = max(reach[axis], moved)
            reach[size] = max(reach[size], moved if least < 0 < most and not is_sharp else 0.0) if has_model else np.inf
    rounding = terms * (slopes.shape[0] + 8) * ROUNDING
    inset = 2 * model[ERROR] + rounding + 4 * scratch.frame[axis, SLACK]
    ends[_WIDE, axis, 0], ends[_WIDE, axis, 1] = low - rounding, high + rounding
    ends[_NARROW, axis, 0], ends[_NARROW, axis, 1], ends[_LENGTHS, axis, 0] = low + inset, high - inset, spread + inset
    inset = min(model[OWN_WIDTH] + spread, (high - low) / 2 - model[ERROR])
    ends[_CORE, axis, 0], ends[_CORE, axis, 1] = low + inset, high - inset
    return terms < LARGEST


@inlined
def _status_of_all(program: IntervalCode, tree: Tree, shifts: Floats, cells: int, scratch: Scratch) -> int:
    """Of the hull of the images."""
    image, ends = scratch.pieces[IMAGE], scratch.ends[_WIDE]
    for axis in range(image.shape[0]):
        left, least, most = cells, np.inf, -np.inf
        while left:
            slot = first_slot(left)
            shift, left = shifts[axis, slot], left ^ 1 << slot
            least, most = shift if shift < least else least, shift if shift > most else most
        image[axis, 0], image[axis, 1] = ends[axis, 0] + least, ends[axis, 1] + most
    return status_of_image(program, tree, 0, scratch)


@inlined
def _status_alone(program: IntervalCode, tree: Tree, space: int, found: int, scratch: Scratch) -> int:
    """Of the loaded cell. A state at which the mode is undefined counts as driven out."""
    defined, image = truth(program, program.spaces[space, DEFINED], scratch), scratch.pieces[IMAGE]
    if defined == NOWHERE:
        return GONE
    scratch.work[0] += _CELL_WORK * image.shape[0]
    for axis in range(image.shape[0]):
        image[axis, 0], image[axis, 1] = enclose(program, program.spaces[space, FIRST_UPDATE] + axis, scratch)
    return status_of_image(program, tree, found if defined == EVERYWHERE else found | GONE, scratch)


@inlined
def _probe(
    program: IntervalCode, tree: Tree, groups: Integers | None, shifts: Floats, cells: int, scratch: Scratch
) -> int:
    """The corner that rules out one cell mostly rules out its neighbours, so each other one is tried on one cell."""
    if groups is None:
        return 0
    ends, notes, escapes, tried = scratch.ends, scratch.notes, 0, cells
    corners = turns = 1 << min(ends.shape[1], _MOST_CORNER_BITS)
    while turns and cells:
        for axis in range(ends.shape[1]):
            low, high, length = ends[_WIDE, axis, 0], ends[_WIDE, axis, 1], ends[_LENGTHS, axis, 0]
            is_upper = notes[PROBED_CORNER] >> axis & 1
            ends[_CORNER, axis, 0] = max(low, high - length) if is_upper else low
            ends[_CORNER, axis, 1] = high if is_upper else min(high, low + length)
        ruled_out = sort_slots(program, tree, ends[_CORNER], shifts, tried, GONE, scratch)[1]
        escapes, was_alone, cells = escapes | ruled_out, tried != cells, cells & ~ruled_out
        if ruled_out and was_alone:
            tried = cells
        elif cells:
            notes[PROBED_CORNER], turns, tried = (
                (notes[PROBED_CORNER] + 1) & (corners - 1),
                turns - 1,
                1 << first_slot(cells),
            )
    return escapes


@helper
def judge_images(
    program: IntervalCode, tree: Tree, space: int, cells: int, aim: int, scratch: Scratch
) -> tuple[int, int]:
    """The cells that stay, and those that escape. Each is a proof, where the aim asks for it."""
    has_model, shifts, ends = _has_model(program, tree, space, cells, scratch), scratch.shifts[space], scratch.ends
    is_inverted = False
    for axis in range(ends.shape[1]):
        has_model &= _add_inputs(program, space, axis, has_model, scratch)
        is_inverted |= ends[_NARROW, axis, 0] > ends[_NARROW, axis, 1]
    status = _status_of_all(program, tree, shifts, cells, scratch) if has_model else MIXED
    if status != MIXED:
        return cells if status == KEPT else 0, cells if status == GONE else 0
    if aim == TO_PROBE:
        return 0, _probe(program, tree, scratch.groups, shifts, cells, scratch) if has_model else 0
    stays, escapes, found = 0, 0, KEPT if aim == TO_STAY else GONE if aim == TO_OUST else 0
    if has_model:
        if aim == TO_OUST:
            stays = sort_slots(program, tree, ends[_CORE], shifts, cells, KEPT, scratch)[0]
        kept, escapes = sort_slots(program, tree, ends[_WIDE], shifts, cells & ~stays, found, scratch)
        stays, cells = stays | kept, cells & ~stays & ~kept & ~escapes
        if cells and not is_inverted:
            may_stay, may_escape = sort_slots(program, tree, ends[_NARROW], shifts, cells, found, scratch)
            cells = may_stay | may_escape
    while cells:
        cell = 1 << first_slot(cells)
        load_cells(tree, cell, scratch)
        status, cells = _status_alone(program, tree, space, found & KEPT, scratch), cells ^ cell
        stays, escapes = stays | (cell if status == KEPT else 0), escapes | (cell if status == GONE else 0)
    return stays, escapes
