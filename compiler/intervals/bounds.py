"""Limits that provably hold the set where some constraints are at most zero."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, Inequality, all_of
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.limits import Limits, faces
from dsps.compiler.algebra.polynomials import Affine, affine_form, expand, is_polynomial
from dsps.compiler.algebra.quadrics import as_ellipsoid
from dsps.compiler.algebra.simplex import Simplex
from dsps.compiler.intervals.arithmetic import Floats, round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, bisect, constant_range

_FAR = 2.0 ** np.arange(-200, 331, 2)
_PAVING_BOXES = 1500
_TIGHTENED_AXES = 8  # beyond this, exact programs are solved only for a missing bound


class EmptySet(Exception):
    pass


class Bounded(NamedTuple):
    limits: Limits
    is_box: bool


class _Sides:
    """The best bounds so far: exact, or infinite."""

    def __init__(self, size: int) -> None:
        self.low: list[Fraction | float] = [-math.inf] * size
        self.high: list[Fraction | float] = [math.inf] * size

    def cut(self, axis: int, low: Fraction | float | None, high: Fraction | float | None) -> None:
        if low is not None and low > self.low[axis]:
            self.low[axis] = Fraction(low)
        if high is not None and high < self.high[axis]:
            self.high[axis] = Fraction(high)
        if self.low[axis] > self.high[axis]:
            raise EmptySet

    def floats(self) -> tuple[Floats, Floats]:
        return (
            np.array([round_down(end) if isinstance(end, Fraction) else end for end in self.low]),
            np.array([round_up(end) if isinstance(end, Fraction) else end for end in self.high]),
        )

    def open_axes(self) -> list[int]:
        return [int(axis) for axis in np.flatnonzero(~np.isfinite(self.floats()).all(axis=0))]


def find_limits(constraints: Sequence[Inequality], defined_when: Condition, symbols: Sequence[Expr]) -> Bounded:
    """An end is infinite where no bound is found. Raises EmptySet."""
    sides = _Sides(len(symbols))
    relaxed = [_with_rational_constant(constraint.expr) for constraint in constraints]
    planes = [form for expr in relaxed if (form := affine_form(expr, symbols))]
    is_range = [_cut_by_shape(expr, symbols, sides) for expr in relaxed]
    if any(sum(map(bool, slopes)) > 1 for slopes, _ in planes):
        _cut_by_planes(planes, sides)
    is_settled = all(is_range) or len(planes) == len(relaxed) or (len(relaxed) == 1 and not sides.open_axes())
    if not is_settled:
        condition = all_of([defined_when, *constraints])
        _cut_far_ends(condition, symbols, sides)
        if sides.open_axes():
            _cut_by_leading_terms([expr for expr in relaxed if is_polynomial(expr)], symbols, sides)
            _cut_far_ends(condition, symbols, sides)
        if not sides.open_axes():
            _tighten(condition, symbols, sides)
    is_box = all(is_range) and all(is_polynomial(constraint.expr) for constraint in constraints)
    return Bounded(tuple(zip(sides.low, sides.high, strict=True)), is_box and defined_when == ALWAYS)


def root_above(square: Fraction) -> Fraction:
    """The square root if it is rational, and otherwise a short decimal just above it."""
    numerator, denominator = math.isqrt(square.numerator), math.isqrt(square.denominator)
    if Fraction(numerator, denominator) ** 2 == square:
        return Fraction(numerator, denominator)
    scale = Fraction(10) ** (9 - (square.numerator.bit_length() - square.denominator.bit_length()) * 3 // 20)
    return (math.isqrt(math.ceil(square * scale**2)) + 1) / scale


def _with_rational_constant(expr: Expr) -> Expr:
    """At most `expr`: a constant term such as -pi^2 is rounded down."""
    if is_polynomial(expr):
        return expr
    varying = sympy.Add(*(term for term in sympy.Add.make_args(expr) if term.free_symbols))
    constant = expr - varying
    return expr if constant.is_Rational else varying + to_rational(constant_range(constant)[0])


def _cut_by_shape(expr: Expr, symbols: Sequence[Expr], sides: _Sides) -> bool:
    """Uses a half-line or an ellipsoid. Returns whether the cut says all that the constraint does."""
    if form := affine_form(expr, symbols):
        axes = [axis for axis, slope in enumerate(form[0]) if slope]
        if len(axes) == 1:
            slope = form[0][axes[0]]
            sides.cut(axes[0], *((None, -form[1] / slope) if slope > 0 else (-form[1] / slope, None)))
        elif not axes and form[1] > 0:
            raise EmptySet
        return len(axes) <= 1
    if (ellipsoid := as_ellipsoid(expr, symbols)) is None:
        return False
    if ellipsoid.level < 0:
        raise EmptySet
    for place, (axis, centre) in enumerate(zip(ellipsoid.axes, ellipsoid.centre, strict=True)):
        reach = root_above(square := ellipsoid.level * ellipsoid.inverse[place][place])
        sides.cut(axis, centre - reach, centre + reach)
    return len(ellipsoid.axes) == 1 and reach**2 == square


def _cut_by_planes(planes: list[Affine], sides: _Sides) -> None:
    size = len(sides.low)
    axes = list(range(size)) if size <= _TIGHTENED_AXES else sides.open_axes()
    if not axes:
        return
    known = faces(tuple(zip(sides.low, sides.high, strict=True)))
    program = Simplex([*known, *planes], size)
    if not program.is_feasible:
        raise EmptySet
    for axis in axes:
        sides.cut(axis, program.extreme(axis, -1), program.extreme(axis, 1))


def _cut_far_ends(condition: Condition, symbols: Sequence[Expr], sides: _Sides) -> None:
    """Finds a threshold past which the condition fails, whatever the other variables are."""
    for _ in symbols:
        before = sides.open_axes()
        for axis in before:
            for thresholds, is_upper in ((np.r_[-_FAR[::-1], 0, _FAR], True), (np.r_[_FAR[::-1], 0, -_FAR], False)):
                low, high = (np.tile(end, (len(thresholds), 1)) for end in sides.floats())
                (low if is_upper else high)[:, axis] = np.clip(thresholds, low[:, axis], high[:, axis])
                beyond = ~Boxes(symbols, low, high).truth(condition).possibly
                if beyond.any():
                    end = float(thresholds[beyond.argmax()])
                    sides.cut(axis, *((None, end) if is_upper else (end, None)))
        if sides.open_axes() == before:
            return


def _cut_by_leading_terms(polynomials: list[Expr], symbols: Sequence[Expr], sides: _Sides) -> None:
    """Bounds sets such as `x^4 - x^2 + y^2 <= 1`, where intervals meet infinity minus infinity.

    A far point is x_i = s_i / t^w_i, with s on the unit cube's surface and t small. Each polynomial times
    a power of t is then bounded, and paving shows that one of them is positive.
    """
    axes, expanded = sides.open_axes(), [expand(expr, symbols) for expr in polynomials]
    degrees = [max((monomial[axis] for terms in expanded for monomial in terms), default=0) for axis in axes]
    if not all(degrees):
        return
    # A term such as x^2*y^2 vanishes along the axes and hides the others there; it is never negative.
    expanded += [
        {m: value for m, value in terms.items() if value < 0 or any(k % 2 for k in m) or sum(map(bool, m)) < 2}
        for terms in expanded
    ]
    t = sympy.Symbol("t")
    for weights in dict.fromkeys([tuple(math.lcm(*degrees) // d for d in degrees), (1,) * len(axes)]):
        far_away = []
        for terms in expanded:
            weight = {m: sum(m[axis] * w for axis, w in zip(axes, weights, strict=True)) for m in terms}
            scaled = (
                to_rational(value) * t ** (max(weight.values()) - weight[m]) * sympy.prod(map(pow, symbols, m))
                for m, value in terms.items()
            )
            far_away.append(Inequality(sympy.Add(*scaled)))
        for bits in (4, 16, 64):
            low, high = (
                np.tile(np.r_[end, t_end], (2 * len(axes), 1))
                for end, t_end in zip(sides.floats(), (0, 2.0**-bits), strict=True)
            )
            low[:, axes], high[:, axes] = -1, 1
            for face, axis in enumerate(axes):
                low[2 * face, axis], high[2 * face + 1, axis] = 1, -1
            if bits * max(weights) < 900 and not len(_pave(all_of(far_away), (*symbols, t), low, high)[0]):
                for axis, w in zip(axes, weights, strict=True):
                    sides.cut(axis, -Fraction(2 ** (bits * w)), Fraction(2 ** (bits * w)))
                return


def _pave(condition: Condition, symbols: Sequence[Expr], low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Smaller boxes that still hold every point at which the condition is true."""
    for step in range(12 * len(symbols) + 1):
        if step:
            low, high = bisect(low, high, np.full(len(low), step % len(symbols)))
        low, high = np.hsplit(np.unique(np.hstack([low, high]), axis=0), 2)
        kept = Boxes(symbols, low, high).truth(condition).possibly
        low, high = low[kept], high[kept]
        if not 0 < len(low) <= _PAVING_BOXES:
            break
    return low, high


def _tighten(condition: Condition, symbols: Sequence[Expr], sides: _Sides) -> None:
    size, slices = len(symbols), 128
    for _ in range(60):
        start, end = sides.floats()
        low, high = np.tile(start, (size, slices, 1)), np.tile(end, (size, slices, 1))
        for axis in range(size):
            edges = np.clip(np.linspace(start[axis], end[axis], slices + 1), start[axis], end[axis])
            low[axis, :, axis], high[axis, :, axis] = edges[:-1], edges[1:]
        kept = Boxes(symbols, low.reshape(-1, size), high.reshape(-1, size)).truth(condition).possibly
        for axis, slabs in enumerate(kept.reshape(size, slices)):
            _cut_to_hull(sides, low[axis, slabs], high[axis, slabs])
        if _has_shrunk(sides, end - start):
            continue
        _cut_to_hull(sides, *_pave(condition, symbols, start[None], end[None]))
        if not _has_shrunk(sides, end - start):
            return


def _cut_to_hull(sides: _Sides, low: Floats, high: Floats) -> None:
    if not len(low):
        raise EmptySet
    for axis in range(low.shape[1]):
        sides.cut(axis, float(low[:, axis].min()), float(high[:, axis].max()))


def _has_shrunk(sides: _Sides, widths: Floats) -> bool:
    low, high = sides.floats()
    return bool(np.any(high - low < 0.8 * widths))
