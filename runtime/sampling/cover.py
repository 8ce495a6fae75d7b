"""Equal cells that hold a set. Sampling starts in them, so that a piece is not lost for the steepness of its level."""

import math

import numpy as np

from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.parts import Region
from dsps.runtime.sampling.estimates import logarithm
from dsps.runtime.support.arrays import Flags, Floats, Integers

_MOST_ENTRIES = 2**14  # cells * states
_MOST_HALVINGS = 62  # a cell's number fits in 64 bits
_MOST_PER_AXIS = 40


class CellCover:
    """Halves the box along each axis in turn, and drops the cells that intervals put outside the set."""

    def __init__(self, region: Region) -> None:
        self.low, self.high = outward(region.box)
        size = len(self.low)
        self._counts, self._cells = np.ones(size, dtype=np.int64), np.zeros((1, size), dtype=np.int64)
        for halving in range(min(_MOST_HALVINGS, _MOST_PER_AXIS * size)):
            upper = np.eye(size, dtype=np.int64)[halving % size]
            counts, lower = self._counts * (1 + upper), self._cells * (1 + upper)
            cells, sides = np.vstack([lower, lower + upper]), (self.high - self.low) / counts
            boxes = Boxes(region.symbols, self.low + cells * sides, self.low + (cells + 1) * sides)
            cells = cells[boxes.truth(region.condition).possibly]
            if not 0 < cells.size <= _MOST_ENTRIES:
                break
            self._counts, self._cells = counts, cells
        self._sides = (self.high - self.low) / self._counts
        self._numbers = np.sort(self._numbered(self._cells))
        self.log_volume = math.log(len(self._cells)) + sum(map(logarithm, self._sides))

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        cells = generator.choice(self._cells, count)
        return np.asarray(self.low + (cells + generator.random(cells.shape)) * self._sides)

    def contains(self, points: Floats) -> Flags:
        inside = np.asarray(((self.low <= points) & (points < self.high)).all(axis=1))
        numbers = self._numbered(((points[inside] - self.low) / self._sides).astype(np.int64))
        inside[inside] = self._numbers.take(np.searchsorted(self._numbers, numbers), mode="clip") == numbers
        return inside

    def _numbered(self, cells: Integers) -> Integers:
        return np.asarray(cells @ (np.cumprod(self._counts) // self._counts))
