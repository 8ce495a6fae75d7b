"""Runs a segment of code on plain intervals, which may be infinite, and in which an exact 0 stays exact.

They lose how the states go together, but no form can hold a half line, or show that a wide square is positive.
"""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UNDERFLOW
from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.affine.assembler import (
    COMPARE,
    EVERYWHERE,
    FIRST,
    FIRST_INSTRUCTION,
    LAST_INSTRUCTION,
    LINEAR,
    MATRIX,
    OP,
    RESULTS,
    SECOND,
    SOMEWHERE,
    SQUARE,
    TARGET,
)
from dsps.runtime.numerics.affine.forms import CENTRE, HIGH, LOW, STEPS, Work, about_middle, reach
from dsps.runtime.numerics.affine.linearisations import line_of
from dsps.runtime.numerics.affine.operations import output
from dsps.runtime.numerics.affine.program import CONSTANT, FIRST_STATE, SAFE, Bytecode
from dsps.runtime.numerics.jit import helper, inlined

Interval = tuple[float, float]

_HUGE = 1e300


@inlined
def sum_below(a: float, b: float) -> float:
    """A sum does not underflow, so its error is relative."""
    total = a + b
    return total - abs(total) * FEW_ROUNDINGS


@inlined
def product_below(a: float, b: float) -> float:
    if a == 0 or b == 0:
        return 0.0
    product = min(a * b, _HUGE)
    below = product - (abs(product) * FEW_ROUNDINGS + UNDERFLOW)
    return max(below, 0.0) if (a > 0) == (b > 0) else below


@helper
def product_range(a: float, b: float, c: float, d: float) -> Interval:
    """[a, b] times [c, d]. None may be NaN."""
    low = min(min(product_below(a, c), product_below(a, d)), min(product_below(b, c), product_below(b, d)))
    high = min(min(product_below(-a, c), product_below(-a, d)), min(product_below(-b, c), product_below(-b, d)))
    return low, -high


@inlined
def set_box(work: Work, register: int, low: float, high: float) -> None:
    """An end that is NaN, or has overflowed to the wrong side, is not known."""
    work.boxes[register, LOW] = low if low < np.inf else -np.inf
    work.boxes[register, HIGH] = high if high > -np.inf else np.inf


@helper
def state_range(program: Bytecode, work: Work, axis: int) -> Interval:
    """The range of the state's form, or what is known exactly in spite of its rounding. Neither end is NaN."""
    if work.state[STEPS] == 0 or program.habits[axis] == CONSTANT:
        low, high = work.start[axis, LOW], work.start[axis, HIGH]
        return low if low < np.inf else -np.inf, high if high > -np.inf else np.inf
    return clipped_range(program, work, FIRST_STATE + axis, axis)


@inlined
def clipped_range(program: Bytecode, work: Work, register: int, axis: int) -> Interval:
    """Of a state that a step has led to."""
    centre, half, clip = work.values[register, CENTRE], reach(work, register), program.clips[axis]
    low, high = centre - half, centre + half
    return low if clip[LOW] < low < np.inf else clip[LOW], high if -np.inf < high < clip[HIGH] else clip[HIGH]


@helper
def is_future_safe(program: Bytecode, work: Work) -> bool:
    """Whether all of the box `future` is safe."""
    for axis in range(program.states):
        ends = work.future[axis]
        if not (program.bounds[axis, LOW] <= ends[LOW] and ends[HIGH] <= program.bounds[axis, HIGH]):
            return False
        set_box(work, FIRST_STATE + axis, ends[LOW], ends[HIGH])
    run_on_boxes(program, work, SAFE)
    return work.boxes[output(program, SAFE, 0), LOW] == EVERYWHERE


@helper
def run_on_boxes(program: Bytecode, work: Work, segment: int) -> None:
    """A condition is EVERYWHERE, or else not known."""
    for place in range(program.segments[segment, FIRST_INSTRUCTION], program.segments[segment, LAST_INSTRUCTION]):
        row = program.code[place]
        for result in range(row[RESULTS]):
            if row[OP] == LINEAR or row[OP] == COMPARE:
                matrix = row[MATRIX] + result * (row[SECOND] - row[FIRST])
                low, high = _weighted_sum(program, work, row[FIRST], row[SECOND], matrix)
            else:
                low, high = _applied(work, row[OP], row[FIRST], row[SECOND])
            if row[OP] == COMPARE:
                low = 1.0 * (EVERYWHERE if high < 0 else SOMEWHERE)
                high = low
            set_box(work, row[TARGET] + result, low, high)


@inlined
def _weighted_sum(program: Bytecode, work: Work, first: int, last: int, matrix: int) -> Interval:
    """A weight's doubt has room for the rounding of its two ends."""
    low, high = 0.0, 0.0
    for term in range(first, last):
        weight, ends = program.weights[matrix + term - first], work.boxes[program.sources[term]]
        least, most = product_range(weight[0] - weight[1], weight[0] + weight[1], ends[LOW], ends[HIGH])
        low, high = sum_below(low, least), -sum_below(-high, -most)
    return low, high


@inlined
def _applied(work: Work, op: int, first: int, second: int) -> Interval:
    a, b, c, d = work.boxes[first, LOW], work.boxes[first, HIGH], work.boxes[second, LOW], work.boxes[second, HIGH]
    if op == Op.MIN or op == Op.BOTH:
        return min(a, c), min(b, d)
    if op == Op.MAX or op == Op.EITHER:
        return max(a, c), max(b, d)
    if op == Op.MULTIPLY:
        return product_range(a, b, c, d)
    least, most = max(max(a, -b), 0.0), max(-a, b)
    if op == Op.ABS:
        return least, most
    if op == SQUARE:
        return product_range(least, most, least, most)
    if op == Op.SQRT:
        return np.sqrt(max(a, 0.0)) * (1 - FEW_ROUNDINGS), np.sqrt(max(b, 0.0)) * (1 + FEW_ROUNDINGS)
    centre, half = about_middle(a, b)
    value, slope, remainder = line_of(op, centre, half)
    half = (abs(slope) * half + remainder + abs(value) * FEW_ROUNDINGS) * (1 + FEW_ROUNDINGS) + TINY
    return value - half, value + half
