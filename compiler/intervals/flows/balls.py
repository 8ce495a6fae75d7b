"""Arrays of intervals as middles and radii, whose sums of products cost a few numpy calls.

What is not finite spreads, as infinity or NaN, and means that nothing is known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dsps.compiler.intervals.arithmetic import Floats, Interval
from dsps.compiler.intervals.roundoff import EPSILON, TINY


def above(value: Any, operations: int = 1) -> Any:
    """At least the exact value, of that many sums and products of numbers that are not negative."""
    return value * (1 + (operations + 2) * EPSILON) + TINY


@dataclass(frozen=True)
class MidRad:
    middle: Floats
    radius: Floats

    @classmethod
    def exactly(cls, middle: Floats) -> Self:
        return cls(middle, np.zeros_like(middle))

    @classmethod
    def around(cls, ends: Interval) -> Self:
        middle = ends.low / 2 + ends.high / 2
        return cls(middle, above(np.maximum(ends.high - middle, middle - ends.low), 1))

    @property
    def low(self) -> Floats:
        return np.asarray(np.nextafter(self.middle - self.radius, -np.inf))

    @property
    def high(self) -> Floats:
        return np.asarray(np.nextafter(self.middle + self.radius, np.inf))

    @property
    def ends(self) -> Interval:
        return Interval(self.low, self.high)

    @property
    def size(self) -> Any:
        return above(np.abs(self.middle) + self.radius, 1)

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.middle[index], self.radius[index])

    def __add__(self, other: "MidRad") -> Self:
        middle = self.middle + other.middle
        return type(self)(middle, above(self.radius + other.radius + EPSILON * np.abs(middle), 3))

    def scaled(self, factor: Any) -> "MidRad":
        """The factor is positive, and may have been rounded once."""
        middle = self.middle * factor
        return MidRad(middle, above(self.radius * factor + 2 * EPSILON * np.abs(middle), 4))

    def widened(self, radius: Any) -> "MidRad":
        return MidRad(self.middle, above(self.radius + radius, 1))


def dot(subscripts: str, first: MidRad, second: MidRad) -> MidRad:
    """numpy's `einsum`, summing over the first axis of `second`.

    In any order, a sum of n products is off by at most n roundings of the sum of their sizes.
    """
    terms, size = len(second.middle), np.abs(second.middle)
    radius = np.einsum(subscripts, np.abs(first.middle), second.radius + terms * EPSILON * size)
    radius += np.einsum(subscripts, first.radius, size + second.radius)
    return MidRad(np.einsum(subscripts, first.middle, second.middle), above(radius, terms + 4))


def stacked(balls: Sequence[MidRad]) -> MidRad:
    return MidRad(np.array([ball.middle for ball in balls]), np.array([ball.radius for ball in balls]))


def joined(balls: Sequence[MidRad], axis: int) -> MidRad:
    return MidRad(
        np.concatenate([ball.middle for ball in balls], axis), np.concatenate([ball.radius for ball in balls], axis)
    )


def chosen(flags: Any, first: MidRad, second: MidRad) -> MidRad:
    return MidRad(np.where(flags, first.middle, second.middle), np.where(flags, first.radius, second.radius))


def narrower(first: MidRad, second: MidRad) -> MidRad:
    """Entry by entry; the second, where the first is not finite."""
    return chosen(first.radius < second.radius, first, second)
