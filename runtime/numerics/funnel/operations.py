"""Runs a segment of code on affine forms. A function is enclosed where it is defined."""

from typing import Any

import numpy as np

from dsps.runtime.numerics.funnel import segments as ops
from dsps.runtime.numerics.funnel.forms import (
    CENTRE,
    IS_KINKED,
    ROUNDING,
    TINY,
    UP,
    add_deviation,
    add_scaled,
    finish,
    radius,
    reach,
    set_interval,
)
from dsps.runtime.numerics.funnel.segments import EVERYWHERE, NOWHERE, SOMEWHERE
from dsps.runtime.numerics.jit import helper, inlined

_LIBRARY_ERROR = 2.0**-46  # 16 units in the last place for a C library's function, and room for what is made of it
_MOST_BEND = 0.77  # of tanh and of atan; their third derivatives are at most 2 in size

Line = tuple[float, float, float]  # f(t) is within the last of the first + the second * (t - centre)


@helper
def run(program: Any, work: Any, segment: Any) -> None:
    code, values = program.code, work.values
    for row in range(program.segments[segment, 0], program.segments[segment, 1]):
        op, target, a, b = code[row, 0], code[row, 1], code[row, 2], code[row, 3]
        if op == ops.SUM:
            set_interval(work, target, 0.0, 0.0)
            for term in range(a, b):
                add_scaled(work, target, program.sources[term], program.weights[term, 0], program.weights[term, 1])
            finish(program, work, target, 0.0)
        elif op >= ops.BOTH:
            first, second = values[a, CENTRE], values[b, CENTRE]
            values[target, CENTRE] = min(first, second) if op == ops.BOTH else max(first, second)
        elif op >= ops.AT_MOST:
            values[target, CENTRE] = _compared(program, work, a, b)
        else:
            centre, along_a, along_b, remainder = _plane(op, work, a, b)
            set_interval(work, target, centre, abs(centre) * ROUNDING)
            for operand, weight in ((a, along_a), (b, along_b)):
                if weight != 0:
                    add_deviation(work, target, operand, weight)
            finish(program, work, target, remainder)


@inlined
def output(program: Any, segment: Any, place: Any) -> Any:
    return np.int64(program.outputs[program.segments[segment, 2] + place])


@inlined
def truth(program: Any, work: Any, segment: Any, place: Any) -> Any:
    return work.values[output(program, segment, place), CENTRE]


@inlined
def _compared(program: Any, work: Any, first: Any, last: Any) -> float:
    """Strict or not: the slack is never 0, so a value on the border is not known."""
    centre, slack = 0.0, TINY
    for term in range(first, last):
        source, weight, doubt = program.sources[term], program.weights[term, 0], program.weights[term, 1]
        centre += weight * work.values[source, CENTRE]
        slack += (abs(weight) + doubt) * radius(work, source) + doubt * abs(work.values[source, CENTRE])
    return EVERYWHERE if -centre > slack * UP else NOWHERE if centre > slack * UP else SOMEWHERE


@inlined
def _plane(op: Any, work: Any, a: Any, b: Any) -> tuple[float, float, float, float]:
    """The centre, the slopes along both operands, and the remainder."""
    c, r = work.values[a, CENTRE], radius(work, a)
    if op == ops.PRODUCT:
        return c * work.values[b, CENTRE], work.values[b, CENTRE], c, r * radius(work, b) * UP
    if op == ops.SQUARE:
        return c * c + r * r / 2, 2 * c, 0.0, r * r / 2 * UP
    if op == ops.MIN or op == ops.MAX:
        return _extreme(1.0 if op == ops.MAX else -1.0, c, r, work.values[b, CENTRE], radius(work, b))
    if op == ops.SIGN:
        work.state[IS_KINKED] |= not abs(c) > r
        return (np.sign(c), 0.0, 0.0, 0.0) if abs(c) > r else (0.0, 0.0, 0.0, 1.0)
    centre, slope, remainder = _line(op, c, r, reach(work, a))
    return centre, slope, 0.0, remainder


@inlined
def _extreme(side: float, a: float, a_radius: float, b: float, b_radius: float) -> tuple[float, float, float, float]:
    """(a + b + side * |a - b|) / 2"""
    lead, span = a - b, (a_radius + b_radius + (abs(a) + abs(b)) * ROUNDING) * UP
    if abs(lead) >= span and span < np.inf:
        return (a, 1.0, 0.0, 0.0) if side * lead > 0 else (b, 0.0, 1.0, 0.0)
    middle, slope, remainder = _secant_of_abs(lead, span)
    rounding = (abs(a) + abs(b) + span) * 4 * ROUNDING
    return (a + b + side * middle) / 2, (1 + side * slope) / 2, (1 - side * slope) / 2, remainder / 2 + rounding


@inlined
def _secant_of_abs(c: float, r: float) -> Line:
    """Across the kink, |t| - (c / r) (t - c) falls from r at both ends to c^2 / r at 0."""
    slope = c / r
    return (r + slope * c) / 2, slope, (r - slope * c) / 2 + r * 4 * ROUNDING


@helper
def _line(op: Any, c: float, r: float, wide: float) -> Line:
    """For t within r of c; `wide` is r with room for rounding."""
    if op == ops.ABS:
        return (abs(c), np.sign(c), 0.0) if abs(c) >= r else _secant_of_abs(c, r)
    if not abs(c) + wide < np.inf:
        return 0.0, 0.0, np.inf
    if op == ops.SIN or op == ops.COS:
        value, slope = (np.sin(c), np.cos(c)) if op == ops.SIN else (np.cos(c), -np.sin(c))
        line = _tangent(value, slope, r, max(-value - r, -1.0) * r * r, min(-value + r, 1.0) * r * r)
        return line if line[2] < 1 else (0.0, 0.0, 1.0)
    if op == ops.TANH or op == ops.ATAN:
        return _saturating(op == ops.TANH, c, r, wide)
    if op == ops.EXP:
        return _tangent(np.exp(c), np.exp(c), r, 0.0, (np.exp(c + wide) + TINY) * r * r)
    nearest = abs(c) - wide
    if op == ops.RECIPROCAL and nearest > 0:
        bend = np.sign(c) * 2 * (r / nearest) ** 2 / nearest
        return _tangent(1 / c, -1 / c / c, r, bend, bend)
    if op == ops.LOG and c - wide > 0:
        return _tangent(np.log(c), 1 / c, r, -((r / nearest) ** 2), 0.0)
    if op == ops.SQRT and c > 2 * wide:
        return _tangent(np.sqrt(c), 0.5 / np.sqrt(c), r, -((r / nearest) ** 2) * np.sqrt(nearest) / 4, 0.0)
    if op == ops.SQRT:
        return _between(np.sqrt(max(c - wide, 0.0)), np.sqrt(max(c + wide, 0.0)))
    return 0.0, 0.0, np.inf


@inlined
def _saturating(is_tanh: bool, c: float, r: float, wide: float) -> Line:
    value = np.tanh(c) if is_tanh else np.arctan(c)
    slope = 1 / np.cosh(c) ** 2 if is_tanh else 1 / (1 + c * c)
    bend = -2 * slope * (value if is_tanh else c * slope)
    line = _tangent(value, slope, r, max(bend - 2 * r, -_MOST_BEND) * r * r, min(bend + 2 * r, _MOST_BEND) * r * r)
    if r < 0.5:
        return line
    ends = (
        _between(np.tanh(c - wide), np.tanh(c + wide))
        if is_tanh
        else _between(np.arctan(c - wide), np.arctan(c + wide))
    )
    return line if line[2] < ends[2] else ends


@inlined
def _tangent(value: float, slope: float, r: float, least: float, most: float) -> Line:
    """By Taylor's theorem, where r^2 times the second derivative lies between 0, `least` and `most`."""
    below, above = min(least, 0.0) / 2, max(most, 0.0) / 2
    rounding = (abs(value) + abs(slope) * r + above - below) * _LIBRARY_ERROR + (r + 1) * 1e-300
    return value + (above + below) / 2, slope, (above - below) / 2 + rounding


@inlined
def _between(low: float, high: float) -> Line:
    return low / 2 + high / 2, 0.0, (high - low) / 2 + (abs(low) + abs(high)) * _LIBRARY_ERROR
