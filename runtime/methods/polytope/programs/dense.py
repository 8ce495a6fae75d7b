"""Whether a polytope with thousands of dense rows keeps within a bound, and the multipliers that show it.

HiGHS factors its bases as sparse matrices, and is many times slower here. These stop as soon as they can tell.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.linalg.blas import dger

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.polytope.rows import CUBE
from dsps.runtime.support.arrays import Floats, Integers

_CANDIDATES, _PIVOTS = 128, 24  # the most broken rows, and the pivots among them between two looks at all rows
_MOST_ROUNDS = 4  # for each variable
_MOST_NEWTON_STEPS, _MOST_LOSS = 40, 0.99
_FEASIBLE = 1 + 1e-11
_LEAST_WEIGHT = 1e-16
_NUDGE = 1e-12  # of a direction, which keeps multipliers off zero, where the method could cycle


class Bound(NamedTuple):
    """Weights of rows. What they leave of the direction is to be bounded on the cube."""

    rows: Integers
    weights: Floats


class DensePolytope:
    """The rows, within the cube. `centre` is strictly inside."""

    def __init__(self, normals: Floats, offsets: Floats, centre: Floats) -> None:
        self._centre, self._size = centre, len(centre)
        normals = np.vstack([np.eye(self._size), -np.eye(self._size), normals])
        self._rooms = np.r_[np.full(2 * self._size, CUBE), offsets] - normals @ centre
        self._polar = normals / self._rooms[:, None]  # each row is polar . (z - centre) <= 1
        self._places = np.arange(-2 * self._size, len(offsets))
        self._nudges = _NUDGE * np.random.default_rng(0).uniform(1, 2, self._size)

    def drop(self, rows: Integers) -> None:
        """The others keep their numbers."""
        kept = ~np.isin(self._places, rows)
        self._rooms, self._polar, self._places = self._rooms[kept], self._polar[kept], self._places[kept]

    def keeps_within(self, direction: Floats, offset: float, without: int) -> bool:
        """Whether the other rows seem to keep direction . z below the offset, which the centre is."""
        target = direction / (offset - direction @ self._centre)
        return _stays_below_one(self._polar[self._places != without], target)

    def bound(self, direction: Floats, offset: float) -> Bound | None:
        """Shows that direction . z < offset, with no more rows than variables. None if that was not found."""
        goal = float(offset - direction @ self._centre)
        basis = _Basis(direction + np.copysign(self._nudges * np.abs(direction).max(), direction), self._rooms)
        for _ in range(_MOST_ROUNDS * self._size):
            if basis.weights.sum() < goal:
                is_own = self._places[basis.rows] >= 0
                return Bound(self._places[basis.rows][is_own], (basis.weights / self._rooms[basis.rows])[is_own])
            spend(8e-4 + 1e-9 * self._polar.size + 5e-6 * self._size)
            heights = self._polar @ basis.corner
            if not heights.max() > _FEASIBLE:
                break
            candidates = np.argpartition(-heights, min(_CANDIDATES, len(heights) - 1))[:_CANDIDATES]
            basis.improve(candidates, self._polar[candidates], goal)
        return None


def _stays_below_one(polar: Floats, target: Floats) -> bool:
    """Of target . z, where polar . z <= 1. Mehrotra's interior-point method, until a point or the weights decide it."""
    point, rooms, weights = np.zeros(len(target)), np.ones(len(polar)), np.full(len(polar), 1 / len(polar))
    for _ in range(_MOST_NEWTON_STEPS):
        if target @ point > (1 - rooms).max():
            return False
        if weights.sum() + 2 * CUBE * np.abs(target - weights @ polar).sum() < 1:
            return True
        spend(1.5e-4 + polar.size * (5e-9 + 4e-11 * len(target)))
        scaled = polar * np.sqrt(weights / rooms)[:, None]
        try:
            factor = cho_factor(scaled.T @ scaled, check_finite=False)
        except np.linalg.LinAlgError:  # at the optimum, which is 1 as far as doubles can tell
            return False
        aims = np.zeros(len(polar))  # of each room times its weight
        for is_predictor in (True, False):
            step = cho_solve(factor, target - (aims / rooms) @ polar, check_finite=False)
            losses = polar @ step
            gains = (aims + weights * losses) / rooms - weights
            ahead, dual_ahead = _stride(losses / rooms), _stride(-gains / weights)
            if is_predictor:
                gap, later_gap = rooms @ weights, (rooms - ahead * losses) @ (weights + dual_ahead * gains)
                aims = (later_gap / gap) ** 3 * gap / len(polar) + losses * gains
        point, rooms, weights = point + ahead * step, rooms - ahead * losses, weights + dual_ahead * gains
    return False


def _stride(losses: Floats) -> float:
    """The share of a step at which none of these shares is lost in full."""
    return _MOST_LOSS / max(float(losses.max()), _MOST_LOSS)


class _Basis:
    """Of the dual simplex method: a row for each variable, with weights >= 0 that give the direction and bound it."""

    def __init__(self, direction: Floats, rooms: Floats) -> None:
        """Starts from the cube's corner."""
        self.rows = np.arange(len(direction)) + len(direction) * (direction < 0)
        self.corner = np.copysign(rooms[self.rows], direction)
        self.weights = np.maximum(direction * self.corner, _LEAST_WEIGHT)
        self._inverse = np.diag(self.corner)

    def improve(self, numbers: Integers, polar: Floats, goal: float) -> None:
        """Brings in some of these rows, each time the one with the steepest edge."""
        count = len(numbers)
        table = np.vstack([polar @ self._inverse, self._inverse])  # each row, and each axis, in terms of the basis
        heights, shares = np.r_[polar @ self.corner, self.corner], table[:count]
        for _ in range(_PIVOTS):
            excess = heights[:count] - 1
            best = (excess / np.sqrt(1 + np.einsum("ij,ij->i", shares, shares))).argmax()
            if heights[best] <= _FEASIBLE or self.weights.sum() < goal:
                break
            entering = table[best].copy()
            leaving = self._exchange(numbers[best], entering)
            edge = table[:, leaving] / entering[leaving]
            dger(-1.0, entering, edge, a=table.T, overwrite_a=True)
            table[:, leaving] = edge
            heights -= excess[best] * edge
        self._inverse, self.corner = table[count:], heights[count:]

    def _exchange(self, number: int, shares: Floats) -> int:
        """The place of the row that leaves. The shares sum to over 1, so some are positive."""
        leaving = int((shares / self.weights).argmax())
        weight = self.weights[leaving] / shares[leaving]
        self.weights = np.maximum(self.weights - weight * shares, _LEAST_WEIGHT)
        self.rows[leaving], self.weights[leaving] = number, weight
        return leaving
