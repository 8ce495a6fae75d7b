"""Under the loaded controls, a cell stays if it does under every mode and disturbance, and escapes if under one.

Disturbances are searched by bisection, and only while they, not the cell, make an image wide.
"""

from dsps.runtime.methods.pave.kernels.cells import Scratch
from dsps.runtime.methods.pave.kernels.conditions import where
from dsps.runtime.methods.pave.kernels.images import TO_PROBE, TO_STAY, judge_images
from dsps.runtime.methods.pave.kernels.inputs import axis_to_halve, copy_box, halve, load_inputs, put_middle, put_root
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import (
    CONTROLS,
    DEFINED,
    FIRST_AXIS,
    FIRST_EXTREME,
    GUARD,
    LAST_AXIS,
    LAST_EXTREME,
    IntervalCode,
)
from dsps.runtime.support.arrays import Floats

_MOST_BOXES = 4000
_BOXES_AFTER_DOUBT = 24


@helper
def _judge_member(
    program: IntervalCode, tree: Tree, space: int, member: Floats, cells: int, aim: int, scratch: Scratch
) -> tuple[int, int]:
    """Under the loaded disturbance: the cells that may not stay, and those that escape. Harm makes it the culprit."""
    stays, escapes = judge_images(program, tree, space, cells, aim, scratch)
    if escapes or (aim == TO_STAY and stays != cells):
        copy_box(member, scratch.culprits[space])
    return cells & ~stays, escapes


@inlined
def _bisect(program: IntervalCode, tree: Tree, space: int, cells: int, aim: int, scratch: Scratch) -> tuple[int, int]:
    """The boxes on the stack cover every disturbance not yet shown to keep a cell that is not in doubt."""
    boxes, sought = scratch.boxes[1], scratch.sought[1]
    top, sought[0], doubted, escapes, patience = 0, cells, 0, 0, 0 if aim == TO_STAY else _BOXES_AFTER_DOUBT
    for _ in range(_MOST_BOXES):
        if top < 0:
            return cells & ~doubted, escapes
        left = sought[top] & ~(escapes if patience else doubted)
        membership = load_inputs(program, space, boxes[top], scratch) if left else NOWHERE
        if membership != NOWHERE:
            left &= ~judge_images(program, tree, space, left, aim, scratch)[0]
        if membership == NOWHERE or not left:
            top -= 1
            continue
        if left & doubted:
            patience -= 1
        axis = axis_to_halve(program, space, boxes, top, membership, aim == TO_STAY, scratch)
        put_middle(program, space, boxes, top)
        if aim != TO_STAY and load_inputs(program, space, boxes[top + 1], scratch) == EVERYWHERE:
            harmed, driven_out = _judge_member(program, tree, space, boxes[top + 1], left, aim, scratch)
            doubted, escapes = doubted | harmed, escapes | driven_out
        if axis < 0:
            doubted, top = doubted | left, top - 1
        else:
            halve(program, space, boxes, top, axis)
            sought[top], sought[top + 1], top = left, left, top + 1
    return 0, escapes


@inlined
def _judge_mode(
    program: IntervalCode, tree: Tree, space: int, cells: int, aim: int, scratch: Scratch
) -> tuple[int, int]:
    about, boxes = program.spaces[space], scratch.boxes[1]
    put_root(program, space, boxes[0])
    membership = load_inputs(program, space, boxes[0], scratch)
    stays, escapes = judge_images(program, tree, space, cells, aim, scratch)
    if about[FIRST_AXIS] == about[LAST_AXIS]:
        return stays, escapes
    if aim in (TO_STAY, TO_PROBE) and axis_to_halve(program, space, boxes, 0, membership, True, scratch) < 0:
        return stays, escapes
    if aim == TO_PROBE:  # no disturbance may reach the corner of this hull
        escapes = 0
    left, doubted = cells & ~stays & ~escapes, 0
    for row in range(about[FIRST_EXTREME] - 1, about[LAST_EXTREME]):
        if not left:
            break
        member = scratch.culprits[space] if row < about[FIRST_EXTREME] else program.extremes[row]
        load_inputs(program, space, member, scratch)
        harmed, driven_out = _judge_member(program, tree, space, member, left, aim, scratch)
        doubted, escapes = doubted | harmed, escapes | driven_out
        left &= ~(harmed if aim == TO_STAY else driven_out)
    if aim == TO_PROBE:
        return stays, escapes
    spared, driven_out = _bisect(program, tree, space, left & ~doubted, aim, scratch)
    return stays | spared, escapes | driven_out


@helper
def judge_modes(program: IntervalCode, tree: Tree, cells: int, aim: int, scratch: Scratch) -> tuple[int, int]:
    """The cells that stay, and those that escape. Each is a proof, where the aim asks for it."""
    stays, defined = where(program, tree, program.spaces[CONTROLS, DEFINED], cells, scratch)
    escapes, all_escape, fired = cells & ~defined, cells, 0
    for space in range(1, program.spaces.shape[0]):
        left = stays if aim == TO_STAY else cells & ~escapes
        must_fire, may_fire = where(program, tree, program.spaces[space, GUARD], left, scratch)
        if may_fire:
            spared, driven_out = _judge_mode(program, tree, space, may_fire, aim, scratch)
            stays, all_escape = stays & (spared | ~may_fire), all_escape & (driven_out | ~may_fire)
            escapes, fired = escapes | (driven_out & must_fire), fired | may_fire
    return stays & fired, 0 if aim == TO_STAY else escapes | (all_escape & fired)
