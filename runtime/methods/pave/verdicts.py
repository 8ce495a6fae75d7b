"""Verdicts on a tree's cells. With controls, a cell stays under some input, or escapes under them all."""

from typing import Any

import numpy as np

from dsps.runtime.methods.pave.judge import (
    STACK_HEIGHT,
    axis_to_halve,
    halve,
    judge_modes,
    load_cell,
    load_inputs,
    load_middle,
    push_root,
)
from dsps.runtime.methods.pave.tree import CORNER, DEPTH, ESCAPES, STAYS, UNSURE, state_count
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, truth
from dsps.runtime.numerics.jit import helper, inlined, kernel
from dsps.runtime.numerics.program import CONTROLS, FIRST_EXTREME, IS_FINITE, LAST_EXTREME, MEMBERSHIP, SAFE_SET
from dsps.runtime.numerics.references import reference

_MOST_CONTROL_BOXES = 200
_MOST_CORNERS = 32


@inlined
def _forget_images(places: Any) -> None:
    for axis in range(places.shape[1]):
        places[2, axis], places[3, axis] = 2**31 - 1, -1


@helper
def _try_input(program: Any, tree: Any, node: Any, point: Any, least: float, is_inner: bool, scratch: Any) -> Any:
    """The verdict under one input, which becomes the cell's if it is of use. ESCAPES if it is not in the set."""
    load_inputs(program, CONTROLS, point, scratch.registers)
    if truth(program, program.spaces[CONTROLS, MEMBERSHIP], scratch) != EVERYWHERE:
        return ESCAPES
    if is_inner:  # only the images under the chosen input matter
        _forget_images(scratch.places)
    verdict = judge_modes(program, tree, least, not is_inner, scratch)
    if verdict == STAYS or (verdict == UNSURE and not is_inner):
        for axis in range(tree.inputs.shape[1]):
            tree.inputs[node, axis] = point[axis, 0]
    return verdict


@helper
def _a_corner_escapes(program: Any, tree: Any, node: Any, least: float, scratch: Any) -> bool:
    """Under every loaded input. If so, no search for one that suits the whole cell is needed."""
    found = False
    for corner in range(min(1 << state_count(tree), _MOST_CORNERS)):
        for axis in range(state_count(tree)):
            end = corner >> axis & 1
            scratch.registers[axis, 1 - end] = scratch.registers[axis, end]
        found = judge_modes(program, tree, least, True, scratch) == ESCAPES
        load_cell(tree, node, scratch)
        if found:
            break
    return found


@helper
def _judge_controls(
    program: Any, tree: Any, node: Any, neighbour: Any, is_inner: bool, is_smallest: bool, scratch: Any
) -> Any:
    """Tries likely inputs, and then bisects the control set. For the outer set, doubt under one input is final."""
    about, boxes, least = program.spaces[CONTROLS], scratch.boxes[0], load_cell(tree, node, scratch) / 2
    is_doubtful = False
    for row in range(-2, np.int64(about[LAST_EXTREME]) - about[FIRST_EXTREME]):
        for axis in range(tree.inputs.shape[1]):
            known = tree.inputs[node if row == -2 else neighbour, axis]
            boxes[0, axis, 0] = boxes[0, axis, 1] = (
                known if row < 0 else program.extremes[about[FIRST_EXTREME] + row, axis, 0]
            )
        if not np.isnan(boxes[0, 0, 0]):
            verdict = _try_input(program, tree, node, boxes[0], least, is_inner, scratch)
            if verdict == STAYS or (verdict == UNSURE and is_smallest and not is_inner):
                return verdict
            is_doubtful |= verdict == UNSURE
    return _bisect_controls(program, tree, node, least, is_inner, is_doubtful, scratch)


@inlined
def _bisect_controls(
    program: Any, tree: Any, node: Any, least: float, is_inner: bool, is_doubtful: bool, scratch: Any
) -> Any:
    """The boxes on the stack cover every input not yet shown to fail, so an empty stack proves an escape."""
    about, boxes = program.spaces[CONTROLS], scratch.boxes[0]
    push_root(program, CONTROLS, boxes)
    top, overall = 0, ESCAPES
    for visit in range(_MOST_CONTROL_BOXES):
        if top < 0:
            return overall
        load_inputs(program, CONTROLS, boxes[top], scratch.registers)
        if (
            truth(program, about[MEMBERSHIP], scratch) == NOWHERE
            or judge_modes(program, tree, least, True, scratch) == ESCAPES
        ):
            top -= 1
            continue
        if is_inner and visit == 0 and _a_corner_escapes(program, tree, node, least, scratch):
            return UNSURE
        axis = axis_to_halve(program, tree, CONTROLS, boxes[top], least, scratch) if top < STACK_HEIGHT - 2 else -1
        load_middle(program, CONTROLS, boxes, top, scratch)
        verdict = _try_input(program, tree, node, boxes[top + 1], least, is_inner, scratch)
        if verdict == STAYS:
            return STAYS
        if not is_inner and (is_doubtful or verdict == UNSURE):
            return UNSURE
        if axis < 0:
            overall, top = UNSURE, top - 1
        else:
            halve(program, CONTROLS, boxes, top, axis)
            top += 1
    return UNSURE


@kernel
def judge_cells(program: Any, tree: Any, nodes: Any, depth: int, is_inner: bool, scratch: Any, verdicts: Any) -> None:
    """Also notes in each node the hull of the images that its verdict rests on."""
    program, tree, scratch = reference(program), reference(tree), reference(scratch)
    size = state_count(tree)
    for index in range(len(nodes)):
        node = np.int64(nodes[index])
        least, is_smallest = load_cell(tree, node, scratch) / 2, tree.cells[node, DEPTH] >= depth
        _forget_images(scratch.places)
        safe = truth(program, SAFE_SET, scratch)
        if safe == NOWHERE:
            verdict = ESCAPES
        elif safe != EVERYWHERE and (is_inner or not is_smallest):
            verdict = UNSURE
        elif tree.inputs.shape[1]:
            verdict = _judge_controls(
                program, tree, node, np.int64(nodes[max(index - 1, 0)]), is_inner, is_smallest, scratch
            )
        else:
            verdict = judge_modes(program, tree, least, is_smallest and not is_inner, scratch)
        verdicts[index] = verdict
        for axis in range(size):
            tree.cells[node, CORNER + size + axis] = scratch.places[2, axis]
            tree.cells[node, CORNER + 2 * size + axis] = scratch.places[3, axis]


@kernel
def certify_inputs(program: Any, tree: Any, nodes: Any, finest: float, scratch: Any, found: Any, counts: Any) -> None:
    """For each kept cell, boxes of inputs that all keep it in the set: found[i, :counts[i]].

    Boxes are halved down to `finest` of the control's range, and neighbours along an axis are joined.
    """
    program, tree, scratch = reference(program), reference(tree), reference(scratch)
    boxes, size = scratch.boxes[0], tree.inputs.shape[1]
    for index in range(len(nodes)):
        least = load_cell(tree, np.int64(nodes[index]), scratch) / 2
        push_root(program, CONTROLS, boxes)
        top = count = 0
        while top >= 0 and count < found.shape[1]:
            axis, widest = -1, finest
            for other in range(size):
                width = boxes[top, other, 1] - boxes[top, other, 0]
                share = (
                    2.0
                    if program.axes[other, IS_FINITE]
                    else width / (program.roots[other, 1] - program.roots[other, 0])
                )
                if width > 0 and share > widest:
                    axis, widest = other, share
            load_inputs(program, CONTROLS, boxes[top], scratch.registers)
            member, verdict = truth(program, program.spaces[CONTROLS, MEMBERSHIP], scratch), UNSURE
            if member != NOWHERE and widest <= 1:
                verdict = judge_modes(program, tree, least, axis >= 0, scratch)
            if verdict == STAYS and member == EVERYWHERE:
                count = _append_or_join(found[index], count, boxes[top])
            elif axis >= 0 and verdict != ESCAPES and member != NOWHERE:
                halve(program, CONTROLS, boxes, top, axis)
                top += 2
            top -= 1
        counts[index] = count


@helper
def _append_or_join(boxes: Any, count: int, box: Any) -> int:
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
