"""Where cells may be cut: the safe set's box, halved again and again along each axis."""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.limits import Box
from dsps.compiler.intervals.ranges import outward
from dsps.runtime.support.arrays import Floats, Integers


class CellGrid(NamedTuple):
    """Edge k of an axis is the double `origin + k * step`, for k from 0 to 2^bits."""

    origin: Floats
    step: Floats
    bits: int

    def edges(self, places: Integers) -> Floats:
        return self.origin + places * self.step

    def halved(self, axis: int, times: int, ends: Floats) -> Floats:
        """The edges that so many halvings make along an axis, with these two outermost."""
        inner = self.origin[axis] + np.arange(1, 2**times) * np.ldexp(self.step[axis], self.bits - times)
        return np.asarray(np.r_[ends[0], inner, ends[1]])

    def places(self, coordinates: Floats) -> Integers:
        """Of the nearest edges."""
        return np.asarray(np.clip(np.rint((coordinates - self.origin) / self.step), 0, 2**self.bits), dtype=np.int64)

    def coarsest_edges(self, low: Floats, high: Floats) -> Floats:
        """In the middle half of each range, the edge that the fewest halvings make. So cuts follow a search's cells."""
        quarter = high / 4 - low / 4
        first, last = self.places(low + quarter), self.places(high - quarter)
        shift = np.maximum(np.frexp(np.maximum(first - 1, 0) ^ last)[1] - 1, 0)
        return self.edges(last >> shift << shift)


def cell_grid_of(box: Box) -> CellGrid:
    low, high = outward(box)
    # Edges stay several doubles apart, however far the box is from the origin.
    bits = min(30, int(math.log2(((high - low) / np.spacing(np.maximum(-low, high))).min())) - 4)
    return CellGrid(low, (high - low) / 2**bits, bits)
