"""Each nonlinear operation as a line or a plane, and a bound on what that misses. It holds where it is defined."""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TANGENT_ERROR, UNDERFLOW, UP
from dsps.compiler.targets.tape import Op
from dsps.dsl.functions import ELEMENTARY
from dsps.runtime.numerics.affine.assembler import RECIPROCAL
from dsps.runtime.numerics.dispatch import by_cases
from dsps.runtime.numerics.jit import helper, inlined

Line = tuple[float, float, float]  # f(t) is within the last of the first + the second * (t - centre)
Plane = tuple[float, float, float, float]  # likewise, with a slope along each operand

_LOPSIDED = 0.03  # a line's remainder is within about this share of the least that any line has
_MOST_TANGENTS = 12
_SMOOTH = {word: function for word, function in ELEMENTARY.items() if word != "abs" and not function.quotient}


@by_cases({word: f"{word}(x)" for word in ELEMENTARY})
def value_of(op: int, x: float) -> float:
    """Of a function of the language, or of RECIPROCAL."""
    return 1 / x


@by_cases({word: function.slope for word, function in _SMOOTH.items()})
def _slope_of(op: int, x: float, y: float) -> float:
    """Where the value is y."""
    return -y * y


@by_cases({word: ", ".join(function.bend) for word, function in _SMOOTH.items() if function.bend})
def _curvature_of(op: int, x: float, y: float, s: float, farthest: float) -> tuple[float, float, float]:
    """The second derivative, and bounds on it and on the third. Zeros for a function that is convex or concave."""
    return 0.0, 0.0, 0.0


@by_cases(
    {word: "{}, {}, 0.0".format(*function.domain) for word, function in _SMOOTH.items() if function.is_partial}
    | {word: f"-inf, inf, {function.values[1]}" for word, function in _SMOOTH.items() if function.crest is not None}
)
def _limits_of(op: int) -> tuple[float, float, float]:
    """The ends of the domain, and the height of a wave, which is 0 for a monotone function."""
    return -np.inf, np.inf, 0.0


@inlined
def extreme_plane(side: float, a: float, a_radius: float, b: float, b_radius: float) -> Plane:
    """(a + b + side * |a - b|) / 2"""
    lead, span = a - b, (a_radius + b_radius + (abs(a) + abs(b)) * FEW_ROUNDINGS) * UP
    if abs(lead) >= span and span < np.inf:
        return (a, 1.0, 0.0, 0.0) if side * lead > 0 else (b, 0.0, 1.0, 0.0)
    middle, slope, remainder = _secant_of_abs(lead, span)
    rounding = (abs(a) + abs(b) + span) * 4 * FEW_ROUNDINGS
    return (a + b + side * middle) / 2, (1 + side * slope) / 2, (1 - side * slope) / 2, remainder / 2 + rounding


@inlined
def _secant_of_abs(c: float, r: float) -> Line:
    """Across the kink, |t| - (c / r) (t - c) falls from r at both ends to c^2 / r at 0."""
    slope = c / r
    return (r + slope * c) / 2, slope, (r - slope * c) / 2 + r * 4 * FEW_ROUNDINGS


@helper
def line_of(op: int, c: float, r: float) -> Line:
    """For t within r of c."""
    wide = (r + abs(c) * FEW_ROUNDINGS) * UP  # with room for the rounding of c plus or minus it
    if op == Op.ABS:
        return (abs(c), 1.0 if c > 0 else -1.0, 0.0) if abs(c) >= r else _secant_of_abs(c, r)
    line = (0.0, 0.0, np.inf)
    if not abs(c) + wide < np.inf or (op == RECIPROCAL and not abs(c) > wide):
        return line
    first, last, height = _limits_of(op)
    if first < c - wide and c + wide < last:
        value = value_of(op, c)
        slope = _slope_of(op, c, value)
        bend, most, most_change = _curvature_of(op, c, value, slope, abs(c) + wide)
        if most == 0:
            return _chebyshev_line(op, c, wide, value, slope)
        line = _tangent(value, slope, r, max(bend - most_change * r, -most), min(bend + most_change * r, most))
        if r < 0.5 and line[2] < 1:
            return line
    level = (0.0, 0.0, height)
    if height == 0:
        level = _between(value_of(op, min(max(c - wide, first), last)), value_of(op, min(max(c + wide, first), last)))
    return level if level[2] < line[2] else line


@inlined
def ranged_exponential(c: float, r: float) -> Line:
    """With the slope of its lower end, so that its range is the true one. A rate constant then stays positive.

    The function less that line only rises, so it lies between its values at the two ends.
    """
    wide = (r + abs(c) * FEW_ROUNDINGS) * UP
    low, high = np.exp(c - wide), np.exp(c + wide)
    return low / 2 + high / 2, low, (high - low) / 2 - low * r + (high + low * wide) * TANGENT_ERROR + UNDERFLOW


@helper
def _chebyshev_line(op: int, c: float, wide: float, value: float, slope: float) -> Line:
    """Of a monotone function that is convex or concave within `wide` of c, where it has that value and slope.

    Lemma. The function less any tangent lies between 0 and what it is at the two ends. That span is least for the
    tangent that is parallel to the secant, so the point of contact moves by bisection until both ends miss alike.
    On a short interval they do so at once.

    Rounding. Each of the three values errs by 16u of the largest, and the slope by 64u, over at most the whole width.
    A bound meets one value's error, and under twenty roundings of numbers that those two sizes bound.
    """
    low, high, point, move = c - wide, c + wide, c, wide / 2
    at_low, at_high = value_of(op, low), value_of(op, high)
    for attempt in range(_MOST_TANGENTS):
        before, after = at_low - value - slope * (low - point), at_high - value - slope * (high - point)
        rounding = (max(abs(at_low), abs(at_high)) + abs(slope) * 2 * wide) * TANGENT_ERROR + (wide + 1) * UNDERFLOW
        if attempt == _MOST_TANGENTS - 1 or abs(before - after) <= _LOPSIDED * abs(before + after) + rounding:
            break
        point, move = point + move if abs(after) > abs(before) else point - move, move / 2
        value = value_of(op, point)
        slope = _slope_of(op, point, value)
    below, above = min(min(before, after), 0.0), max(max(before, after), 0.0)
    return value + slope * (c - point) + (above + below) / 2, slope, (above - below) / 2 + rounding


@inlined
def _tangent(value: float, slope: float, r: float, least: float, most: float) -> Line:
    """By Taylor's theorem, where the second derivative lies between `least` and `most`.

    Those take the third derivative's whole effect, of which the theorem needs a third. What is left covers their
    own rounding, unless r is so small that the allowance for the slope does.
    """
    below, above = min(least, 0.0) * r * r / 2, max(most, 0.0) * r * r / 2
    rounding = (abs(value) + (1 + abs(slope)) * r + above - below) * TANGENT_ERROR + UNDERFLOW
    return value + (above + below) / 2, slope, (above - below) / 2 + rounding


@inlined
def _between(start: float, end: float) -> Line:
    return start / 2 + end / 2, 0.0, abs(end - start) / 2 + (abs(start) + abs(end)) * TANGENT_ERROR
