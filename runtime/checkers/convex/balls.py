"""Linear algebra on arrays of balls, with matrix products at the speed of BLAS.

A sum of k products, in any order, is within k roundings of the sum of their sizes (Higham, Accuracy and Stability of
Numerical Algorithms, section 3.1). What overflows is infinite or NaN, and so passes no comparison.
"""

import math
from typing import Any

import numpy as np

from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.flows.balls import MidRad, above
from dsps.compiler.intervals.roundoff import EPSILON, TINY
from dsps.runtime.support.arrays import Floats

_SHIFT = 2.0**-40  # of a matrix's size: room for Cholesky's method to end


class Balls(MidRad):
    @classmethod
    def exact(cls, values: Any) -> "Balls":
        return cls.exactly(np.asarray(values, dtype=float))

    @classmethod
    def between(cls, low: Floats, high: Floats) -> "Balls":
        return cls.around(Interval(low, high))

    @classmethod
    def of_arb(cls, matrix: Any) -> "Balls":
        entries, shape = matrix.entries(), (matrix.nrows(), matrix.ncols())
        middle = np.reshape([float(entry.mid()) for entry in entries], shape)
        radius = np.reshape([float(entry.rad()) for entry in entries], shape)
        return cls(middle, above(radius + EPSILON * np.abs(middle), 2))

    @property
    def T(self) -> "Balls":
        return Balls(self.middle.T, self.radius.T)

    def norms(self, axis: int | None) -> Floats:
        """Upper bounds on the Euclidean lengths along the axis. Where the squares underflow, the sum is closer."""
        count = self.middle.size if axis is None else self.middle.shape[axis]
        sizes = self.size
        squares = (sizes**2).sum(axis=axis)
        root, is_tiny = above(np.sqrt(above(squares, count))), squares * EPSILON < TINY
        return np.asarray(np.where(is_tiny, np.minimum(root, above(sizes.sum(axis=axis), count)), root))

    def sum(self, axis: int) -> "Balls":
        count = self.middle.shape[axis]
        radius = (self.radius + count * EPSILON * np.abs(self.middle)).sum(axis=axis)
        return Balls(self.middle.sum(axis=axis), above(radius, count + 2))

    def reshape(self, *shape: int) -> "Balls":
        return Balls(self.middle.reshape(shape), self.radius.reshape(shape))

    def __neg__(self) -> "Balls":
        return Balls(-self.middle, self.radius)

    def __sub__(self, other: "Balls") -> "Balls":
        return self + -other

    def __matmul__(self, other: "Balls") -> "Balls":
        count, left, right = self.middle.shape[-1], np.abs(self.middle), np.abs(other.middle)
        radius = left @ right * (count * EPSILON)
        if other.radius.any():
            radius = radius + (left + self.radius) @ other.radius
        if self.radius.any():
            radius = radius + self.radius @ right
        return Balls(self.middle @ other.middle, above(radius, 3 * count + 4))


def total(*terms: Any) -> Floats:
    """An upper bound on a sum of doubles of any sign."""
    return Balls.exact(np.broadcast_arrays(*terms)).sum(axis=0).high


def least_eigenvalue(symmetric: Balls) -> float:
    """A lower bound: the matrix is shift I + L L' + a rest, and the rest moves no eigenvalue by more than its norm."""
    middle, identity = symmetric.middle, np.eye(len(symmetric.middle))
    if not np.isfinite(middle).all():
        return -math.inf
    values = np.linalg.eigvalsh(middle)
    shift = values[0] - _SHIFT * np.abs(values).max() - TINY
    try:
        factor = Balls.exact(np.linalg.cholesky(middle - shift * identity))
    except np.linalg.LinAlgError:
        return -math.inf
    rest = symmetric - Balls.exact(shift * identity) - factor @ factor.T
    return -float(total(-shift, rest.norms(None)))
