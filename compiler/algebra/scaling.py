"""Maps a box onto [-1, 1]^n and back, exactly, so that no method depends on a model's units."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.limits import Box, Limits, is_bounded


class Scaling(NamedTuple):
    """x = centre + radius * z"""

    centre: tuple[Fraction, ...]
    radius: tuple[Fraction, ...]

    @property
    def box(self) -> Box:
        """Where each |z| <= 1."""
        return tuple((c - r, c + r) for c, r in zip(self.centre, self.radius, strict=True))

    def from_unit(self, symbols: Sequence[Expr]) -> dict[Expr, Expr]:
        """Substituted into an expression in x, this gives it in z, under the same symbols."""
        return {
            s: to_rational(c) + to_rational(r) * s for s, c, r in zip(symbols, self.centre, self.radius, strict=True)
        }

    def to_unit(self, values: Sequence[Expr]) -> list[Expr]:
        return [(x - to_rational(c)) / to_rational(r) for x, c, r in zip(values, self.centre, self.radius, strict=True)]


def scaling_of(box: Box) -> Scaling:
    """With short decimals, and so a little more than the box."""
    centres, radii = [], []
    for low, high in box:
        half = (high - low) / 2 or Fraction(1)
        step = _last_place(half, 3)
        centres.append(round((low + high) / 2 / step) * step)
        radii.append(short_above(max(high - centres[-1], centres[-1] - low) or half))
    return Scaling(tuple(centres), tuple(radii))


def scaling_near(limits: Limits) -> Scaling:
    """Fits each bounded variable. Another is centred on its one end or on 0, and is as wide as the widest of those."""
    ends = [[end for end in side if isinstance(end, Fraction)] for side in limits]
    widest = max(((own[1] - own[0]) / 2 for own in ends if len(own) == 2), default=Fraction(0))
    box = []
    for side, own in zip(limits, ends, strict=True):
        middle = own[0] if own else Fraction(0)
        half = max(widest, abs(middle)) or Fraction(1)
        box.append((own[0], own[1]) if is_bounded((side,)) else (middle - half, middle + half))
    return scaling_of(tuple(box))


def short_above(number: Fraction, digits: int = 3) -> Fraction:
    """The least decimal of so many digits that is at least the positive number."""
    step = _last_place(number, digits)
    return math.ceil(number / step) * step


def _last_place(number: Fraction, digits: int) -> Fraction:
    exponent = len(str(number.numerator)) - len(str(number.denominator))
    return Fraction(10) ** (exponent - (number < Fraction(10) ** exponent) + 1 - digits)
