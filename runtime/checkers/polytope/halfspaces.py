"""A polytope in the model's own units: exactly, and in doubles that keep inside it or outside it."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property

import numpy as np

from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.targets.affine import AffineSystem, Row, whole_row
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.polytope.rows import CUBE
from dsps.runtime.support.arrays import SMALLEST_DOUBLE, Flags, Floats, Integers

_BATCH_ENTRIES = 2**21


class Halfspaces:
    """On the cube, {A x <= b} lies in the exact polytope, and that in {A x <= outer_b}.

    Each row's largest entry is 1 in size.
    """

    def __init__(self, rows: Sequence[Row], system: AffineSystem) -> None:
        size, self._open_sides = system.states, system.open_sides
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
        self.A, self.b, self.outer_b = np.zeros((len(rows), size)), np.zeros(len(rows)), np.zeros(len(rows))
        for index, (normal, offset) in enumerate(self.exact):
            largest = max(map(abs, normal)) or 1
            self.A[index] = [a / largest for a in normal]
            is_rounded = np.array([a not in (0, largest, -largest) for a in normal])
            error = Fraction(self._error_of(self.A[index], is_rounded))
            self.b[index] = round_down(Fraction(offset, largest) - error)
            self.outer_b[index] = round_up(Fraction(offset, largest) + error)

    def _error_of(self, normal: Floats, is_rounded: Flags) -> float:
        """Twice what rounding those entries can move the row on the cube. An entry that underflows is off by more."""
        relative = np.abs(normal) * is_rounded @ (self._farthest * EPSILON)
        return float(relative + is_rounded @ ((self._farthest + 2) * SMALLEST_DOUBLE))

    @cached_property
    def rounding(self) -> Floats:
        """Bounds the error of each A x - b in doubles, on the cube. A bound on one state has none."""
        terms = np.count_nonzero(self.A, axis=1)
        with np.errstate(all="ignore"):
            size = np.abs(self.A) @ (self._farthest * EPSILON) + np.abs(self.b) * EPSILON
            return np.where(terms > 1, (terms + 4) * (size + SMALLEST_DOUBLE), 0.0)

    @cached_property
    def _beyond(self) -> Floats:
        """Where A x - b is above this in doubles, on the cube, x is outside the exact row."""
        with np.errstate(all="ignore"):
            return np.asarray(2 * (self.rounding + (self.outer_b - self.b)))

    def contains(self, points: Points) -> Flags:
        """Exactly, on the cube. Beyond it, with no open side, the answer may be False although the rows hold."""
        inside = self._is_near(points.low, points.high)
        far = np.flatnonzero(~inside)
        surely_within = -self.rounding
        if points.rationals is not None:  # each coordinate is within one place of `low`
            last_places = np.abs(self.A) @ (self._farthest * EPSILON + SMALLEST_DOUBLE)
            surely_within = surely_within - 2 * last_places
        for rows in self._batches(np.flatnonzero(inside)):
            with np.errstate(all="ignore"):
                excess = points.low[rows] @ self.A.T - self.b
            inside[rows] = ~(np.isfinite(excess) & (excess > self._beyond - surely_within)).any(axis=1)
            is_close = ~(np.isfinite(excess) & (excess <= surely_within)) & inside[rows, None]
            for facet in np.flatnonzero(is_close.any(axis=0)).tolist():
                close = rows[is_close[:, facet]]
                inside[close] &= self._meets_exactly(points[close], facet)
        for rows in self._batches(far) if self._open_sides else ():
            inside[rows] = self._contains_far(points[rows])
        return inside

    @cached_property
    def far_rounding(self) -> Floats:
        """Times |x|, what is to be added to `rounding` beyond the cube."""
        is_term = np.array([[a != 0 for a in normal] for normal, _ in self.exact], dtype=bool).reshape(self.A.shape)
        terms = is_term.sum(axis=1, keepdims=True)
        return np.where(is_term & (terms > 1), (terms + 6) * (np.abs(self.A) * EPSILON + SMALLEST_DOUBLE), 0.0)

    @cached_property
    def is_rounded_far_out(self) -> Flags:
        """For each row: whether rounding has tilted it along an open state, so that far out `A` and `b` may err."""
        axes = sorted({axis for axis, _ in self._open_sides})
        tilted = []
        for (normal, _), doubles in zip(self.exact, self.A, strict=True):
            largest = max(map(abs, normal)) or 1
            tilted.append(any(Fraction(normal[axis], largest) != doubles[axis] for axis in axes))
        return np.array(tilted, dtype=bool)

    def _contains_far(self, points: Points) -> Flags:
        with np.errstate(all="ignore"):
            excess = points.low @ self.A.T - self.b
            last_places = np.abs(self.A) * EPSILON  # each coordinate is within one place of `low`
            doubt = np.abs(points.low) @ (2 * (self.far_rounding + last_places)).T + self._beyond + SMALLEST_DOUBLE
            is_clear = np.isfinite(excess) & (np.abs(excess) > doubt)
        inside = np.asarray(~(is_clear & (excess > 0)).any(axis=1))
        for facet in range(len(self.b)):
            close = np.flatnonzero(inside & ~is_clear[:, facet])
            inside[close] = self._meets_exactly(points[close], facet)
        return inside

    def _meets_exactly(self, points: Points, facet: int) -> Flags:
        (normal, offset), columns = self.exact[facet], points.fractions().T
        return np.asarray(sum(column * a for column, a in zip(columns, normal, strict=True) if a) <= offset, dtype=bool)

    def within_cube(self) -> tuple[Floats, Floats]:
        """`A` and `b` with the rows under which they are known to keep inside the polytope."""
        axes = np.eye(len(self._farthest))
        return np.vstack([self.A, axes, -axes]), np.concatenate([self.b, self._farthest, self._farthest])

    def excludes(self, low: Floats, high: Floats) -> Flags:
        """True only for boxes, in the cube, that one facet keeps out."""
        found = np.zeros(len(low), dtype=bool)
        for rows in self._batches(np.arange(len(low))):
            found[rows] = (self._excess(low[rows], high[rows]) > self._beyond).any(axis=1)
        return found

    def _is_near(self, low: Floats, high: Floats) -> Flags:
        """True for each box in the cube, and only where the bounds on rounding hold."""
        reach = np.nextafter(self._farthest, np.inf)
        return np.asarray(((low >= -reach) & (high <= reach)).all(axis=1))

    def _excess(self, with_slope: Floats, against: Floats) -> Floats:
        """A x - b at a corner of each box. NaN, which decides nothing, where that overflows."""
        with np.errstate(all="ignore"):
            excess = with_slope @ np.maximum(self.A, 0).T + against @ np.minimum(self.A, 0).T - self.b
        return np.where(np.isfinite(excess), excess, np.nan)

    def _batches(self, rows: Integers) -> list[Integers]:
        return np.array_split(rows, len(rows) * len(self.b) // _BATCH_ENTRIES + 1)
