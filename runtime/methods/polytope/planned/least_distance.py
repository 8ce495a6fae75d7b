"""The nearest point of a polytope with very many rows, of which few matter. Nothing here is trusted.

It is Lawson and Hanson's least-distance program, by non-negative least squares on the rows that were found violated.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lstsq
from scipy.optimize import nnls

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.plans.escapes import Cut
from dsps.runtime.checkers.plans.plant import SIGNS
from dsps.runtime.support.arrays import Floats, Integers

_MOST_ROUNDS = 200
_NEW_ROWS = 96  # in a round, beside the peaks
_SPARE_ROWS = 64  # that are kept although they do not bind, since they soon may
_PIVOTS_A_ROW = 30


class Infeasible(NamedTuple):
    """A sum of rows that no point meets."""

    cut: Cut  # over the fixed entries
    rows: Integers
    weights: Floats  # negative for a row's lower limit


@dataclass(frozen=True)
class LeastDistance:
    rows: Floats
    limits: Floats  # on each row and its negative; then on each entry and its negative
    box: Floats  # bounds each entry's size
    tolerance: float

    def nearest(self, start: Floats, freedom: Floats) -> Floats | Infeasible | None:
        """Minimises |(point - start) / freedom|; an entry with no freedom is fixed. None if the search fails."""
        free, point = np.flatnonzero(freedom), start
        working, normals = np.empty(0, dtype=int), np.empty((0, len(start)))
        for _ in range(_MOST_ROUNDS):
            spend(6e-5 + 5e-10 * self.rows.size)
            excess = self._excess(point)
            if not (excess > self.tolerance).any():
                return point
            excess[working] = 0
            if not len(new := _worth_adding(excess, self.tolerance)):
                return None
            working, normals = np.concatenate([working, new]), np.vstack([normals, self._normals(new)])
            slopes, room = normals[:, free] * freedom[free], self.limits.ravel()[working] - normals @ start
            farthest = float(np.linalg.norm((self.box + np.abs(start))[free] / freedom[free]))
            if (found := _least_distance(slopes, room, farthest, self.tolerance)) is None:
                return None
            move, weights = found
            if refusal := self._refusal(start, free, working, normals, weights):
                return refusal
            point = start.copy()
            point[free] += move * freedom[free]
            slack = np.where(weights > 0, -np.inf, room - slopes @ move)
            kept = np.argsort(slack)[: np.count_nonzero(weights) + _SPARE_ROWS]
            working, normals = working[kept], normals[kept]
        return None

    def _excess(self, point: Floats) -> Floats:
        return np.asarray(SIGNS * np.concatenate([self.rows @ point, point]) - self.limits).ravel()

    def _normals(self, chosen: Integers) -> Floats:
        sides, places = np.divmod(chosen, self.limits.shape[1])
        normals, is_row = np.zeros((len(chosen), len(self.box))), places < len(self.rows)
        normals[is_row] = self.rows[places[is_row]]
        normals[~is_row, places[~is_row] - len(self.rows)] = 1
        return np.asarray(SIGNS[sides] * normals)

    def _refusal(
        self, start: Floats, free: Integers, working: Integers, normals: Floats, weights: Floats
    ) -> Infeasible | None:
        normal = weights @ normals
        offset = weights @ self.limits.ravel()[working] + np.abs(normal[free]) @ self.box[free]
        normal[free] = 0
        if not normal @ start > offset:
            return None
        sides, places = np.divmod(working, self.limits.shape[1])
        used, length = (weights > 0) & (places < len(self.rows)), np.abs(normal).max() or 1.0
        return Infeasible(
            Cut(normal / length, float(offset / length)), places[used], (SIGNS[sides, 0] * weights)[used] / length
        )


def _worth_adding(excess: Floats, tolerance: float) -> Integers:
    """Neighbouring rows are one limit at neighbouring steps, and much alike. So the peaks, and a spread of the rest."""
    violated = np.flatnonzero(excess > tolerance)
    if len(violated) <= _NEW_ROWS:
        return violated
    values = excess[violated]
    peaks = violated[(values >= excess[violated - 1]) & (values >= excess[(violated + 1) % len(excess)])]
    return np.union1d(peaks[np.argsort(-excess[peaks])[: 2 * _NEW_ROWS]], violated[:: -(-len(violated) // _NEW_ROWS)])


def _least_distance(slopes: Floats, room: Floats, farthest: float, tolerance: float) -> tuple[Floats, Floats] | None:
    """The shortest move with slopes move <= room, and its multipliers. If there is none, they show it."""
    spend(1e-4 + 5e-10 * slopes.size * min(slopes.shape))
    lengths = np.linalg.norm(slopes, axis=1)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        unit = min(max(float(np.nanmax(-room / lengths)), tolerance), farthest)  # of about the move's length
    norms = np.hypot(lengths, room / unit)
    matrix, target = np.vstack([slopes.T, room / unit]) / -norms, np.zeros(slopes.shape[1] + 1)
    target[-1] = 1
    try:
        weights, distance = nnls(matrix, target, maxiter=_PIVOTS_A_ROW * len(room))
    except (RuntimeError, ValueError):
        return None
    move = matrix[:-1] @ weights * unit / max(distance, unit / farthest / 2) ** 2
    binds = weights > 0
    if distance * farthest * 2 > unit and (slopes @ move - room).max() > tolerance / 2:  # that quotient lost digits
        move = lstsq(slopes[binds] / norms[binds, None], (room / norms)[binds], lapack_driver="gelsy")[0]
    return move, weights / norms
