"""A uniform grid over a box of states."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsps.runtime.methods.vi import sweep
from dsps.runtime.support.arrays import Floats, Integers


class Located(NamedTuple):
    cells: Integers  # (samples, points)
    shares: NDArray[np.float32]  # (axes, samples, points)


class Grid:
    def __init__(self, domain: Floats, shape: Sequence[int], tolerance: float) -> None:
        self.low, self.high = domain.T
        self.shape = tuple(shape)
        self.size = math.prod(shape)
        self.steps = (self.high - self.low) / (np.array(shape) - 1)
        self.strides = tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))
        self.axes = [np.linspace(low, high, count) for (low, high), count in zip(domain, shape, strict=True)]
        self._tolerance = tolerance

    def columns(self, nodes: Integers) -> list[Floats]:
        return [axis[places] for axis, places in zip(self.axes, np.unravel_index(nodes, self.shape), strict=True)]

    def locate(self, columns: Sequence[Floats], samples: int, points: int) -> Located:
        """Each column broadcasts to (samples, points)."""
        cells = np.zeros((samples, points), np.int32)
        shares = np.empty((len(columns), samples, points), np.float32)
        for axis, column in enumerate(columns):
            rows = np.atleast_2d(column)
            rows = np.require(rows if rows.shape[1] == points else np.repeat(rows, points, axis=1), float, ["C", "W"])
            count, snap = self.shape[axis], self._tolerance * self.shape[axis]
            sweep.locate(rows, self.low[axis], self.steps[axis], count, self.strides[axis], snap, cells, shares[axis])
        return Located(cells, shares)

    def raise_to_successors(self, values: Floats, located: Located, rows: Integers, worst: Floats) -> None:
        corners = np.empty((2, 2 ** len(self.shape) + 16))
        sweep.raise_to_successors(values, self.strides, *located, rows, corners, worst)

    def interpolate(self, values: NDArray[Any], points: Floats) -> Floats:
        """Infinite off the grid."""
        located = self.locate(list(points.T), 1, len(points))
        located.shares[0][located.cells == sweep.OFF_GRID] = np.inf
        found = np.full(len(points), -np.inf)
        self.raise_to_successors(values.ravel(), located, np.arange(len(points), dtype=np.int32), found)
        return found
