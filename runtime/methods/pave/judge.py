"""Decides whether a box of states and controls stays in a set, can be driven out of it, or neither is proved.

Inputs are searched by bisection, and only while they, not the cell, make an image wide.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.methods.pave.landing import (
    FIRST_EDGE,
    IMAGE,
    LAST_EDGE,
    WIDTH,
    edge,
    is_past_a_closed_edge,
    status_of_image,
    wrap,
)
from dsps.runtime.methods.pave.tree import (
    BITS,
    CORNER,
    ESCAPES,
    GONE,
    KEPT,
    STAYS,
    UNSURE,
    side,
    state_count,
)
from dsps.runtime.numerics.enclose import EVERYWHERE, NOWHERE, enclose, run, truth
from dsps.runtime.numerics.jit import helper
from dsps.runtime.numerics.program import (
    CONTROLS,
    DEFINED,
    FIRST_AXIS,
    FIRST_EXTREME,
    FIRST_SLOPE,
    FIRST_UPDATE,
    GUARD,
    IN_GUARD,
    IS_FINITE,
    LAST_AXIS,
    LAST_EXTREME,
    LAST_SLOPE,
    MEMBERSHIP,
    VARIABLE,
)
from dsps.runtime.support.arrays import Floats, Integers

STACK_HEIGHT = 128
_DEEPEST = STACK_HEIGHT - 2
_MOST_DISTURBANCE_BOXES = 2000
_BOXES_AFTER_DOUBT = 24


class Scratch(NamedTuple):
    """One thread's working space."""

    registers: Floats
    saved: Floats
    frame: Floats  # (n, FRAME_COLUMNS)
    pieces: Floats  # (4, n, 2)
    boxes: Floats  # (2, STACK_HEIGHT, most axes, 2): the searches over controls and over disturbances
    reach: Floats  # (2, most axes): how far each input of those searches moves the image
    places: Integers  # (4, n): the last image, and the hull of those so far
    stack: Integers
    culprits: Floats  # (spaces, most axes, 2): for each mode, the disturbance that last did harm
    images: Integers  # one entry: how many were looked up, as a measure of work


@helper
def load_cell(tree: Any, node: Any, scratch: Any) -> Any:
    """Returns the cell's longest side, as a share of the frame."""
    last = 1 << tree.counts[BITS]
    for axis in range(state_count(tree)):
        corner = tree.cells[node, CORNER + axis]
        scratch.registers[axis, 0] = edge(scratch.frame, axis, corner, last)
        scratch.registers[axis, 1] = edge(scratch.frame, axis, corner + side(tree, node, axis), last)
    return side(tree, node, state_count(tree) - 1) / last


@helper
def load_inputs(program: Any, space: Any, box: Any, registers: Any) -> None:
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        variable, is_finite = program.axes[first + axis, VARIABLE], program.axes[first + axis, IS_FINITE]
        for end in range(2):
            registers[variable, end] = program.values[int(box[axis, end]), end] if is_finite else box[axis, end]


@helper
def load_middle(program: Any, space: Any, boxes: Any, top: int, scratch: Any) -> Any:
    """Puts the middle of box `top` in box `top + 1`, and loads it. Returns whether it is in the set."""
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        middle = boxes[top, axis, 0] / 2 + boxes[top, axis, 1] / 2
        middle = np.floor(middle) if program.axes[first + axis, IS_FINITE] else middle
        boxes[top + 1, axis, 0] = boxes[top + 1, axis, 1] = middle
    load_inputs(program, space, boxes[top + 1], scratch.registers)
    return truth(program, program.spaces[space, MEMBERSHIP], scratch) == EVERYWHERE


@helper
def push_root(program: Any, space: Any, boxes: Any) -> None:
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        boxes[0, axis, 0], boxes[0, axis, 1] = program.roots[first + axis, 0], program.roots[first + axis, 1]


@helper
def halve(program: Any, space: Any, boxes: Any, top: int, axis: int) -> None:
    """The upper half stays at `top`, and the lower half goes above it."""
    for other in range(boxes.shape[1]):
        boxes[top + 1, other, 0], boxes[top + 1, other, 1] = boxes[top, other, 0], boxes[top, other, 1]
    middle = boxes[top, axis, 0] / 2 + boxes[top, axis, 1] / 2
    if program.axes[program.spaces[space, FIRST_AXIS] + axis, IS_FINITE]:
        boxes[top + 1, axis, 1], boxes[top, axis, 0] = np.floor(middle), np.floor(middle) + 1
    else:
        boxes[top + 1, axis, 1] = boxes[top, axis, 0] = middle


@helper
def axis_to_halve(program: Any, tree: Any, space: int, box: Any, least: float, scratch: Any) -> int:
    """The input of the loaded box that moves the image most, if by more than `least` of the frame; else -1."""
    registers, reach = scratch.registers, scratch.reach[min(space, 1)]
    first, size = np.int64(program.spaces[space, FIRST_AXIS]), state_count(tree)
    count = program.spaces[space, LAST_AXIS] - first
    for axis in range(count):
        share = (box[axis, 1] - box[axis, 0]) / max(
            program.roots[first + axis, 1] - program.roots[first + axis, 0], 1e-300
        )
        if share > 0 and program.axes[first + axis, IS_FINITE]:
            return axis
        reach[axis] = share if program.axes[first + axis, IN_GUARD] else 0.0
    for mode in range(space if space else 1, space + 1 if space else len(program.spaces)):
        if not space:
            push_root(program, mode, scratch.boxes[1])
            load_inputs(program, mode, scratch.boxes[1, 0], registers)
        for state in range(size):
            function = program.spaces[mode, FIRST_UPDATE] + state
            about = program.functions[function]
            run(program, function, True, scratch)
            extent = scratch.frame[state, LAST_EDGE] - scratch.frame[state, FIRST_EDGE]
            for row in range(about[FIRST_SLOPE], about[LAST_SLOPE]):
                slope = max(-registers[program.slopes[row, 1], 0], registers[program.slopes[row, 1], 1])
                for axis in range(count):
                    width = box[axis, 1] - box[axis, 0]
                    if program.axes[first + axis, VARIABLE] == program.slopes[row, 0] and width > 0:
                        # Near a pole the slope says nothing, and the input's own share serves.
                        share = width / (program.roots[first + axis, 1] - program.roots[first + axis, 0])
                        reach[axis] = max(reach[axis], slope * width / extent if slope < np.inf else share)
    best = -1
    for axis in range(count):
        if reach[axis] > least:
            best, least = axis, reach[axis]
    return best


@helper
def _judge_image(program: Any, tree: Any, space: int, scratch: Any) -> Any:
    """One mode on the loaded box. A state at which it is undefined counts as driven out."""
    defined = truth(program, program.spaces[space, DEFINED], scratch)
    if defined == NOWHERE:
        return ESCAPES
    found, crossings = 0 if defined == EVERYWHERE else GONE, 0
    for axis in range(state_count(tree)):
        low, high = enclose(program, program.spaces[space, FIRST_UPDATE] + axis, scratch)
        scratch.pieces[IMAGE, axis, 0], scratch.pieces[IMAGE, axis, 1] = low, high
        if not scratch.frame[axis, WIDTH]:
            if is_past_a_closed_edge(scratch.frame, axis, low, high):
                return ESCAPES
        elif not high - low < np.inf:  # it may stand for a value that does not exist
            scratch.pieces[IMAGE, axis, 0], scratch.pieces[IMAGE, axis, 1] = -np.inf, np.inf
        elif wrap(axis, scratch):
            crossings |= 1 << axis
    found = status_of_image(program, tree, crossings, found, scratch)
    return STAYS if found == KEPT else ESCAPES if found == GONE else UNSURE


@helper
def _judge_member(program: Any, tree: Any, space: int, member: Any, scratch: Any) -> Any:
    """Under one disturbance. If it does harm, the next cell, which is a neighbour, tries it first."""
    load_inputs(program, space, member, scratch.registers)
    verdict = _judge_image(program, tree, space, scratch)
    if verdict != STAYS:
        for axis in range(len(member)):
            for end in range(2):
                scratch.culprits[space, axis, end] = member[axis, end]
    return verdict


@helper
def _judge_mode(program: Any, tree: Any, space: int, least: float, seek_escape: bool, scratch: Any) -> Any:
    """STAYS under every disturbance, or ESCAPES under one. Unless it is to seek an escape, doubt ends it."""
    about, boxes = program.spaces[space], scratch.boxes[1]
    push_root(program, space, boxes)
    load_inputs(program, space, boxes[0], scratch.registers)
    verdict = _judge_image(program, tree, space, scratch)
    if verdict != UNSURE or about[FIRST_AXIS] == about[LAST_AXIS]:
        return verdict
    overall = STAYS
    for row in range(np.int64(about[FIRST_EXTREME]) - 1, np.int64(about[LAST_EXTREME])):
        member = scratch.culprits[space] if row < about[FIRST_EXTREME] else program.extremes[row]
        verdict = _judge_member(program, tree, space, member, scratch)
        if verdict == ESCAPES or (verdict == UNSURE and not seek_escape):
            return verdict
        overall = max(overall, verdict)
    top, visits, most_visits = 0, 0, _MOST_DISTURBANCE_BOXES if overall == STAYS else 0
    while top >= 0 and visits < most_visits:
        visits += 1
        load_inputs(program, space, boxes[top], scratch.registers)
        is_excluded = truth(program, about[MEMBERSHIP], scratch) == NOWHERE
        if is_excluded or (visits > 1 and _judge_image(program, tree, space, scratch) == STAYS):
            top -= 1
            continue
        axis = axis_to_halve(program, tree, space, boxes[top], least, scratch) if top < _DEEPEST else -1
        verdict = STAYS
        if load_middle(program, space, boxes, top, scratch):
            verdict = _judge_member(program, tree, space, boxes[top + 1], scratch)
        if verdict == ESCAPES:
            return ESCAPES
        if axis < 0 or verdict == UNSURE:
            overall, most_visits = UNSURE, min(most_visits, visits + _BOXES_AFTER_DOUBT * seek_escape)
        if axis >= 0:
            halve(program, space, boxes, top, axis)
        top += 1 if axis >= 0 else -1
    return overall if top < 0 else UNSURE


@helper
def judge_modes(program: Any, tree: Any, least: float, seek_escape: bool, scratch: Any) -> Any:
    """The loaded cell and controls, under every mode that may fire."""
    defined = truth(program, program.spaces[CONTROLS, DEFINED], scratch)
    if defined == NOWHERE:
        return ESCAPES
    all_stay, all_escape, any_fires = defined == EVERYWHERE, True, False
    for space in range(1, len(program.spaces)):
        fires = truth(program, program.spaces[space, GUARD], scratch)
        if fires == NOWHERE:
            continue
        verdict = _judge_mode(program, tree, space, least, seek_escape, scratch)
        if verdict == ESCAPES and fires == EVERYWHERE:
            return ESCAPES
        all_stay, all_escape, any_fires = (
            all_stay and verdict == STAYS,
            all_escape and verdict == ESCAPES,
            True,
        )
        if not (all_stay or seek_escape):
            return UNSURE
    return UNSURE if not any_fires else STAYS if all_stay else ESCAPES if all_escape else UNSURE
