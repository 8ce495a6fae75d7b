"""Arrays of intervals as middles and radii, whose sums of products cost a few numpy calls.

What is not finite spreads, as infinity or NaN, and means that nothing is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsps.compiler.intervals.arithmetic import Floats, Interval

_ROUNDING = 2.0**-52  # twice the relative error of one operation
_UNDERFLOW = 1e-140  # above all that underflow takes; a product of two is not subnormal, which would be slow


def above(value: Any, operations: int) -> Any:
    """At least the exact value, of that many sums and products of numbers that are not negative."""
    return value * (1 + (operations + 2) * _ROUNDING) + _UNDERFLOW


@dataclass(frozen=True)
class Ball:
    middle: Floats
    radius: Floats

    @classmethod
    def exactly(cls, middle: Floats) -> "Ball":
        return cls(middle, np.zeros_like(middle))

    @classmethod
    def around(cls, ends: Interval) -> "Ball":
        middle = ends.low / 2 + ends.high / 2
        return cls(middle, above(np.maximum(ends.high - middle, middle - ends.low), 1))

    @property
    def ends(self) -> Interval:
        return Interval(
            np.nextafter(self.middle - self.radius, -np.inf), np.nextafter(self.middle + self.radius, np.inf)
        )

    @property
    def size(self) -> Any:
        return above(np.abs(self.middle) + self.radius, 1)

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.middle[index], self.radius[index])

    def __add__(self, other: "Ball") -> "Ball":
        middle = self.middle + other.middle
        return Ball(middle, above(self.radius + other.radius + _ROUNDING * np.abs(middle), 3))

    def scaled(self, factor: Any) -> "Ball":
        """The factor is positive, and may have been rounded once."""
        middle = self.middle * factor
        return Ball(middle, above(self.radius * factor + 2 * _ROUNDING * np.abs(middle), 4))

    def widened(self, radius: Any) -> "Ball":
        return Ball(self.middle, above(self.radius + radius, 1))


def dot(subscripts: str, first: Ball, second: Ball) -> Ball:
    """numpy's `einsum`, summing over the first axis of `second`.

    In any order, a sum of n products is off by at most n roundings of the sum of their sizes.
    """
    terms, size = len(second.middle), np.abs(second.middle)
    radius = np.einsum(subscripts, np.abs(first.middle), second.radius + terms * _ROUNDING * size)
    radius += np.einsum(subscripts, first.radius, size + second.radius)
    return Ball(np.einsum(subscripts, first.middle, second.middle), above(radius, terms + 4))


def stacked(balls: Sequence[Ball]) -> Ball:
    return Ball(np.array([ball.middle for ball in balls]), np.array([ball.radius for ball in balls]))


def joined(balls: Sequence[Ball], axis: int) -> Ball:
    return Ball(
        np.concatenate([ball.middle for ball in balls], axis), np.concatenate([ball.radius for ball in balls], axis)
    )


def chosen(flags: Any, first: Ball, second: Ball) -> Ball:
    return Ball(np.where(flags, first.middle, second.middle), np.where(flags, first.radius, second.radius))


def narrower(first: Ball, second: Ball) -> Ball:
    """Entry by entry; the second, where the first is not finite."""
    return chosen(first.radius < second.radius, first, second)
