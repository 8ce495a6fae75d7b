"""A polytope A x <= b in doubles, seen in a frame. Weights on its rows bound it in any direction."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.flows.balls import above
from dsps.runtime.checkers.convex.balls import Balls, total
from dsps.runtime.checkers.convex.plant import Parts
from dsps.runtime.checkers.convex.sums import Coordinates, FramedPlant, noise_support
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, Integers

_MOST_LEFT_OVER = 0.5


class Weights(NamedTuple):
    """For each direction, some rows and their weights, which add up to about that direction."""

    rows: Integers
    values: Floats


def both_ways(size: int) -> Floats:
    return np.vstack([np.eye(size), -np.eye(size)])


def in_frame(A: Floats, b: Floats, frame: Coordinates) -> tuple[Balls, Balls]:
    normals, shifts = frame.directions(Balls.exact(A))
    return normals, Balls.exact(b) - shifts


class Facets:
    def __init__(self, A: Floats, b: Floats, frame: Coordinates, of_axes: Weights) -> None:
        """If the largest coordinate M is at most v + M/2, then it is at most 2 v."""
        self.normals, self._offsets = in_frame(A, b, frame)
        values, left_over = self._combined(Balls.exact(both_ways(A.shape[1])), of_axes)
        if not (left_over.max() <= _MOST_LEFT_OVER and self._offsets.low.min() >= 0):
            raise NotProved("the weights do not show that the polytope is bounded, and holds its centre")
        self._reach = values.max() / _MOST_LEFT_OVER

    def support(self, directions: Balls, weights: Weights) -> Floats:
        values, left_over = self._combined(directions, weights)
        return total(values, above(left_over * self._reach))

    def check_invariant(self, plant: FramedPlant, parts: Parts, weights: Weights) -> None:
        reach = total(
            self.support(self.normals @ plant.matrix, weights),
            (self.normals @ plant.drift).high[:, 0],
            noise_support(self.normals @ plant.pushes, parts),
        )
        if not (reach <= self._offsets.low).all():
            raise NotProved("the weights do not show that a step keeps the polytope")

    def _combined(self, directions: Balls, weights: Weights) -> tuple[Floats, Floats]:
        """Upper bounds on the weighted offsets, and on the sum of the sizes of what is left of each direction."""
        if len(weights.values) != len(directions.middle) or not (weights.values >= 0).all():
            raise NotProved("the weights do not fit the polytope")
        factors = Balls.exact(weights.values[:, None])
        rest = directions - (factors @ self.normals[weights.rows])[:, 0]
        values = factors @ self._offsets[weights.rows[..., None]]
        return values.high[:, 0, 0], Balls.exact(rest.size).sum(axis=1).high
