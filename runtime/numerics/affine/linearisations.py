"""Each nonlinear operation as a line or a plane, and a bound on what that misses. It holds where it is defined."""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TANGENT_ERROR, TINY, UP
from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.affine.assembler import RECIPROCAL
from dsps.runtime.numerics.jit import helper, inlined

_MOST_BEND = 0.77  # of tanh and of atan; their third derivatives are at most 2 in size

Line = tuple[float, float, float]  # f(t) is within the last of the first + the second * (t - centre)
Plane = tuple[float, float, float, float]  # likewise, with a slope along each operand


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
    if not abs(c) + wide < np.inf:
        return 0.0, 0.0, np.inf
    if op == Op.SIN or op == Op.COS:
        value, slope = (np.sin(c), np.cos(c)) if op == Op.SIN else (np.cos(c), -np.sin(c))
        line = _tangent(value, slope, r, max(-value - r, -1.0) * r * r, min(-value + r, 1.0) * r * r)
        return line if line[2] < 1 else (0.0, 0.0, 1.0)
    if op == Op.TANH or op == Op.ATAN:
        return _saturating(op == Op.TANH, c, r, wide)
    if op == Op.EXP:
        return _tangent(np.exp(c), np.exp(c), r, 0.0, (np.exp(c + wide) + TINY) * r * r)
    nearest = abs(c) - wide
    if op == RECIPROCAL and nearest > 0:
        bend = (2.0 if c > 0 else -2.0) * (r / nearest) ** 2 / nearest
        return _tangent(1 / c, -1 / c / c, r, bend, bend)
    if op == Op.LOG and c - wide > 0:
        return _tangent(np.log(c), 1 / c, r, -((r / nearest) ** 2), 0.0)
    if op == Op.SQRT and c > 2 * wide:
        return _tangent(np.sqrt(c), 0.5 / np.sqrt(c), r, -((r / nearest) ** 2) * np.sqrt(nearest) / 4, 0.0)
    if op == Op.SQRT:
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
    rounding = (abs(value) + abs(slope) * r + above - below) * TANGENT_ERROR + (r + 1) * 1e-300
    return value + (above + below) / 2, slope, (above - below) / 2 + rounding


@inlined
def _between(low: float, high: float) -> Line:
    return low / 2 + high / 2, 0.0, (high - low) / 2 + (abs(low) + abs(high)) * TANGENT_ERROR
