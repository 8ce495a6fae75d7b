"""Boxes of inputs on a stack, for the bisections over controls and over disturbances."""

import numpy as np

from dsps.runtime.methods.pave.kernels.cells import Scratch
from dsps.runtime.numerics.enclose import EVERYWHERE, truth
from dsps.runtime.numerics.jit import helper
from dsps.runtime.numerics.program import (
    CONTROLS,
    FIRST_AXIS,
    IN_GUARD,
    IS_FINITE,
    LAST_AXIS,
    MEMBERSHIP,
    VARIABLE,
    IntervalCode,
)
from dsps.runtime.support.arrays import Floats

STACK_HEIGHT = 128
# In cells: an input that moves the image by less is not halved. Near the best control, its exact value matters little.
_LEAST_REACH, _LEAST_CONTROL_REACH = 0.5, 2.0


@helper
def load_inputs(program: IntervalCode, space: int, box: Floats, scratch: Scratch) -> int:
    """Returns where in the box the inputs are in their set. Their reach is measured anew."""
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        variable, is_finite = program.axes[first + axis, VARIABLE], program.axes[first + axis, IS_FINITE]
        for end in range(2):
            value = box[axis, end]
            scratch.registers[variable, end] = program.values[np.int64(value), end] if is_finite else value
        for column in range(scratch.reach.shape[1]):
            scratch.reach[variable, column] = 0.0
    return truth(program, program.spaces[space, MEMBERSHIP], scratch)


@helper
def put_middle(program: IntervalCode, space: int, boxes: Floats, top: int) -> None:
    """Of box `top`, in the box above it."""
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        middle = boxes[top, axis, 0] / 2 + boxes[top, axis, 1] / 2
        middle = np.floor(middle) if program.axes[first + axis, IS_FINITE] else middle
        boxes[top + 1, axis, 0] = boxes[top + 1, axis, 1] = middle


@helper
def put_root(program: IntervalCode, space: int, box: Floats) -> None:
    first = program.spaces[space, FIRST_AXIS]
    for axis in range(program.spaces[space, LAST_AXIS] - first):
        box[axis, 0], box[axis, 1] = program.roots[first + axis, 0], program.roots[first + axis, 1]


@helper
def copy_box(source: Floats, target: Floats) -> None:
    for axis in range(source.shape[0]):
        target[axis, 0], target[axis, 1] = source[axis, 0], source[axis, 1]


@helper
def halve(program: IntervalCode, space: int, boxes: Floats, top: int, axis: int) -> None:
    """The upper half stays at `top`, and the lower half goes above it."""
    copy_box(boxes[top], boxes[top + 1])
    middle = boxes[top, axis, 0] / 2 + boxes[top, axis, 1] / 2
    if program.axes[program.spaces[space, FIRST_AXIS] + axis, IS_FINITE]:
        boxes[top + 1, axis, 1], boxes[top, axis, 0] = np.floor(middle), np.floor(middle) + 1
    else:
        boxes[top + 1, axis, 1] = boxes[top, axis, 0] = middle


@helper
def axis_to_halve(
    program: IntervalCode, space: int, boxes: Floats, top: int, membership: int, is_hull: bool, scratch: Scratch
) -> int:
    """The input of the box just judged that moves the image most, or -1 if none moves it enough.

    If only the image's hull matters, an input counts by how much it makes that hull exceed the image: not at all,
    where it moves one state alone and is enclosed exactly.
    """
    first, size = program.spaces[space, FIRST_AXIS], scratch.frame.shape[0]
    best, most = -1, _LEAST_CONTROL_REACH if space == CONTROLS else _LEAST_REACH
    for axis in range(program.spaces[space, LAST_AXIS] - first if top < STACK_HEIGHT - 2 else 0):
        about, width = program.axes[first + axis], boxes[top, axis, 1] - boxes[top, axis, 0]
        if not width > 0:
            continue
        if about[IS_FINITE]:
            return axis
        reach = scratch.reach[about[VARIABLE]]
        longest, excess = 0.0, reach[size]
        for state in range(size):
            longest, excess = max(longest, reach[state]), max(excess, min(longest, reach[state]))
        moved = excess if is_hull and membership == EVERYWHERE else max(longest, excess)
        # Near a pole or in a guard the slopes say nothing, and the input's own share serves.
        share = width / (program.roots[first + axis, 1] - program.roots[first + axis, 0]) / scratch.grain[1]
        moved = share if not moved < np.inf else max(moved, share * about[IN_GUARD])
        if moved > most:
            best, most = axis, moved
    return best
