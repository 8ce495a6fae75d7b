"""With controls, a cell stays under some input, or escapes under them all."""

import numpy as np

from dsps.runtime.methods.pave.kernels.cells import GROUPS, Scratch
from dsps.runtime.methods.pave.kernels.images import TO_OUST, TO_PROBE, TO_STAY
from dsps.runtime.methods.pave.kernels.inputs import axis_to_halve, halve, load_inputs, put_middle, put_root
from dsps.runtime.methods.pave.kernels.modes import judge_modes
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import CONTROLS, FIRST_EXTREME, LAST_AXIS, LAST_EXTREME, IntervalCode
from dsps.runtime.support.arrays import Floats

_MOST_BOXES = 1000


@helper
def _try_input(
    program: IntervalCode, tree: Tree, node: int, point: Floats, cells: int, aim: int, scratch: Scratch
) -> int:
    """The cells that it suits, which become a group."""
    if not cells or load_inputs(program, CONTROLS, point, scratch) != EVERYWHERE:
        return 0
    stays, escapes = judge_modes(program, tree, cells, aim, scratch)
    suited, row = stays if aim == TO_STAY else cells & ~escapes, scratch.notes[GROUPS]
    if suited:
        scratch.groups[row, 0], scratch.groups[row, 1] = node, suited  # type: ignore[index]
        scratch.notes[GROUPS] = row + 1
        for axis in range(scratch.group_inputs.shape[1]):
            scratch.group_inputs[row, axis] = point[axis, 0]
    return suited


@inlined
def _is_hint(hints: Floats, point: Floats) -> bool:
    for hint in range(hints.shape[0]):
        is_same = True
        for axis in range(hints.shape[1]):
            is_same &= hints[hint, axis] == point[axis, 0]
        if is_same:
            return True
    return False


@helper
def suited_cells(
    program: IntervalCode, tree: Tree, node: int, hints: Floats, cells: int, aim: int, scratch: Scratch
) -> int:
    """For TO_STAY, those that some input is proved to keep. For TO_OUST, all but those proved to escape.

    It tries the hints, and then bisects the control set. The boxes on the stack cover, for each cell, every input not
    yet shown to fail, so a cell that is left in none escapes.
    """
    about, boxes, sought, suited = program.spaces[CONTROLS], scratch.boxes[0], scratch.sought[0], 0
    for hint in range(hints.shape[0]):
        if not np.isnan(hints[hint, 0]):
            for axis in range(hints.shape[1]):
                boxes[0, axis, 0] = boxes[0, axis, 1] = hints[hint, axis]
            suited |= _try_input(program, tree, node, boxes[0], cells & ~suited, aim, scratch)
    # With nothing to answer an input, the hull of the images under a box of them tells all.
    is_hull = aim == TO_OUST and program.spaces.shape[0] == 2 and program.axes.shape[0] == about[LAST_AXIS]
    put_root(program, CONTROLS, boxes[0])
    top, sought[0] = 0, cells
    for visit in range(_MOST_BOXES):
        if top < 0:
            break
        left = sought[top] & ~suited
        membership = load_inputs(program, CONTROLS, boxes[top], scratch) if left else NOWHERE
        if membership != NOWHERE:
            left &= ~judge_modes(program, tree, left, TO_PROBE if aim == TO_STAY else aim, scratch)[1]
        if membership == NOWHERE or not left:
            top -= 1
            continue
        axis = axis_to_halve(program, CONTROLS, boxes, top, membership, is_hull, scratch)
        for row in range(about[FIRST_EXTREME], about[LAST_EXTREME] if visit == 0 else 0):
            if not _is_hint(hints, program.extremes[row]):
                suited |= _try_input(program, tree, node, program.extremes[row], left & ~suited, aim, scratch)
        put_middle(program, CONTROLS, boxes, top)
        suited |= _try_input(program, tree, node, boxes[top + 1], left & ~suited, aim, scratch)
        if axis < 0:
            suited, top = suited | (left if aim == TO_OUST else 0), top - 1
        else:
            halve(program, CONTROLS, boxes, top, axis)
            sought[top], sought[top + 1], top = left, left, top + 1
    for height in range(top + 1 if aim == TO_OUST else 0):
        suited |= sought[height]
    return suited


@inlined
def keep_hints(hints: Floats, first_group: int, scratch: Scratch) -> None:
    """The last input found goes first: it suited the hardest cells, and often suits the rest."""
    for hint in range(hints.shape[0]):
        row = scratch.notes[GROUPS] - 1 - hint
        for axis in range(hints.shape[1]):
            hints[hint, axis] = scratch.group_inputs[row, axis] if row >= first_group else np.nan
