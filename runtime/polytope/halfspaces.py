"""A polytope in the model's own units: exactly, and in doubles that keep inside it."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from dsps.compiler.affine import AffineSystem, Row, whole_row
from dsps.compiler.intervals import round_down
from dsps.runtime.arrays import Flags, Floats, Integers
from dsps.runtime.polytope.rows import CUBE

_BATCH_ENTRIES = 2**21


class Halfspaces:
    """{x : A x <= b} lies in the exact polytope, within the cube. Each row's largest entry is 1 in size."""

    def __init__(self, rows: Sequence[Row], system: AffineSystem) -> None:
        size = system.states
        centre, radius = (part[:size] for part in system.scaling)
        # x = centre + radius * z, in whole numbers: z = (gains * x - shifts) / scale.
        (*both,), scale, _ = whole_row(
            [*(1 / r for r in radius), *(c / r for c, r in zip(centre, radius, strict=True))], Fraction(1)
        )
        gains, shifts = both[:size], both[size:]
        self.exact = [
            (
                tuple(a * g for a, g in zip(row.normal, gains, strict=False)),
                row.offset * scale + sum(a * s for a, s in zip(row.normal, shifts, strict=False)),
            )
            for row in rows
        ]
        self._farthest = np.array([float(abs(c) + CUBE * r) for c, r in zip(centre, radius, strict=True)])
        self.A, self.b = np.zeros((len(rows), size)), np.zeros(len(rows))
        self._loss = np.zeros(len(rows))  # by how much b may be below the exact offset
        for index, (normal, offset) in enumerate(self.exact):
            largest = max(map(abs, normal)) or 1
            self.A[index] = [a / largest for a in normal]
            is_rounded = [a not in (0, largest, -largest) for a in normal]
            error = float(np.abs(self.A[index]) * is_rounded @ self._farthest) * 2.0**-52
            self.b[index] = round_down(Fraction(offset, largest) - Fraction(error))
            self._loss[index] = 2 * error + abs(self.b[index]) * 2.0**-51

    @cached_property
    def rounding(self) -> Floats:
        """Bounds the error of each A x - b in doubles, on the cube. A bound on one state has none."""
        terms = np.count_nonzero(self.A, axis=1)
        return np.where(terms > 1, (terms + 4) * 2.0**-52 * (np.abs(self.A) @ self._farthest + np.abs(self.b)), 0.0)

    def contains(self, points: Floats) -> Flags:
        """Exactly."""
        inside = np.asarray((np.abs(points) <= self._farthest).all(axis=1))
        for rows in self._batches(np.flatnonzero(inside)):
            excess = points[rows] @ self.A.T - self.b
            inside[rows] = ~(excess > self.rounding + self._loss).any(axis=1)
            for row, facet in zip(*np.nonzero((excess > -self.rounding) & inside[rows, None]), strict=True):
                normal, offset = self.exact[facet]
                inside[rows[row]] &= (
                    sum(a * Fraction(x) for a, x in zip(normal, points[rows[row]].tolist(), strict=True)) <= offset
                )
        return inside

    def encloses(self, low: Floats, high: Floats) -> Flags:
        """True only for boxes, in the cube, that lie in the polytope."""
        return ~self._any_facet(high, low, -2 * self.rounding)

    def excludes(self, low: Floats, high: Floats) -> Flags:
        """True only for boxes, in the cube, that one facet keeps out."""
        return self._any_facet(low, high, 2 * self.rounding + self._loss)

    def _any_facet(self, with_slope: Floats, against: Floats, allowance: Floats) -> Flags:
        found = np.zeros(len(against), dtype=bool)
        for rows in self._batches(np.arange(len(against))):
            values = with_slope[rows] @ np.maximum(self.A, 0).T + against[rows] @ np.minimum(self.A, 0).T
            found[rows] = (values - self.b > allowance).any(axis=1)
        return found

    def _batches(self, rows: Integers) -> list[Integers]:
        return np.array_split(rows, len(rows) * len(self.b) // _BATCH_ENTRIES + 1)
