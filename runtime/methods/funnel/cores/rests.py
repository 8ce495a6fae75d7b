"""Where runs settle when each disturbance is at its middle. No proof rests on this."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.model.parts import box_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_RUNS, _STEPS, _TAIL = 256, 120, 40
_NEWTON_STARTS = 24  # from the runs' ends, and as many from their starts
_NEWTON_STEPS = 44  # each spans twice the time of the last, and the last 1e13 steps
_NUDGE = 1e-7  # of a state's width, for a slope
_SETTLED, _SAME, _NOISE = 1e-10, 1e-5, 1e-13  # shares of a state's width
_MOST_HOVERINGS = 2
LEAST_DECAY = 1e-9  # a slower loss in each step cannot be told from none


class Rests(NamedTuple):
    stable: Floats  # the most often found first
    hoverings: Floats  # the means of runs that stayed safe; modes may switch for ever about them


def find_rests(dynamics: Dynamics, budget: Budget, guesses: Floats | None) -> Rests:
    motion = _Motion(dynamics)
    if guesses is None:
        starts = _starts(dynamics)
        ends, means = _survivors(motion, starts, budget)
        seeds = np.vstack([ends[:_NEWTON_STARTS], starts[:_NEWTON_STARTS]])
    else:
        seeds = means = np.asarray(guesses, dtype=float).reshape(-1, len(dynamics.low))
    points = _settled(motion, seeds, budget)
    points = _distinct(points[dynamics.is_safe(points)], dynamics.widths)
    slopes = np.nan_to_num(motion.linearised(points)[1]) + np.eye(len(dynamics.low))
    is_stable = np.abs(np.linalg.eigvals(slopes)).max(axis=1) < 1 - LEAST_DECAY
    return Rests(points[is_stable], _distinct(means, dynamics.widths)[:_MOST_HOVERINGS])


class _Motion:
    """The mean move of the modes that fire."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, model = dynamics, dynamics.model
        self._middles = [np.array([[float(a + b) / 2 for a, b in box_of(mode.disturbances)]]) for mode in model.modes]
        self._periodic = [wrapping.axis for wrapping in model.periodic]

    def moves(self, points: Floats) -> Floats:
        """A periodic state moves the short way round."""
        following, fires = self.dynamics.successors(points, np.empty((len(points), 0)), self._middles)
        moves = following - points
        for axis in self._periodic:
            moves[..., axis] -= self._width(axis) * np.round(moves[..., axis] / self._width(axis))
        return np.asarray(np.where(fires[..., None], moves, 0).sum(axis=0) / fires.sum(axis=0)[:, None])

    def wrapped(self, points: Floats) -> Floats:
        points = points.copy()
        for axis in self._periodic:
            start = float(self.dynamics.model.safe.limits[axis][0])
            points[:, axis] -= self._width(axis) * np.floor((points[:, axis] - start) / self._width(axis))
        return points

    def _width(self, axis: int) -> float:
        low, high = self.dynamics.model.safe.limits[axis]
        return float(high - low)

    def linearised(self, points: Floats) -> tuple[Floats, Floats]:
        """The moves and their slopes, with each state in units of its width."""
        (count, size), widths = points.shape, self.dynamics.widths
        nudges = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * _NUDGE * widths
        moves = self.moves((points[:, None] + nudges).reshape(-1, size)).reshape(count, len(nudges), size) / widths
        return moves[:, 0], (moves[:, 1 : size + 1] - moves[:, size + 1 :]).transpose(0, 2, 1) / (2 * _NUDGE)


def _starts(dynamics: Dynamics) -> Floats:
    """Safe states. In many states few of them survive, so every other one is drawn in to the middle or the origin."""
    points = dynamics.safe_points(_RUNS)
    anchors = np.array([(dynamics.low + dynamics.high) / 2, np.clip(0, dynamics.low, dynamics.high)])
    generator = np.random.default_rng(0)
    drawn, shares = anchors[generator.integers(2, size=len(points))], 1e-4 ** generator.random((len(points), 1))
    points[::2] = (drawn + shares * (points - drawn))[::2]
    return points[dynamics.is_safe(points)]


def _survivors(motion: _Motion, points: Floats, budget: Budget) -> tuple[Floats, Floats]:
    """The last state of each run that stays safe, and the mean of its last few."""
    means = points
    for step in range(_STEPS):
        if not len(points) or budget.stop_reason:
            break
        points = motion.wrapped(points + motion.moves(points))
        means = means + (points - means) / max(1, step + 1 - (_STEPS - _TAIL))
        is_safe = motion.dynamics.is_safe(points)
        points, means = points[is_safe], means[is_safe]
    return points, means


def _settled(motion: _Motion, points: Floats, budget: Budget) -> Floats:
    """Implicit steps that span ever more time. They follow a slow plant to its rest, and end as Newton's method."""
    widths, found = motion.dynamics.widths, [points[:0]]
    for span in 2.0 ** np.arange(_NEWTON_STEPS):
        if not len(points) or budget.stop_reason:
            break
        moves, slopes = motion.linearised(points)
        is_finite = np.isfinite(moves).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        points, moves, slopes = points[is_finite], moves[is_finite, :, None], slopes[is_finite]
        to_rest = -(np.linalg.pinv(slopes) @ moves)[..., 0]
        is_settled = np.maximum(np.abs(to_rest), np.abs(moves[..., 0])).max(axis=1) < _SETTLED
        found.append((points + to_rest * widths)[is_settled])
        steps = (np.linalg.pinv(np.eye(len(widths)) / span - slopes) @ moves)[..., 0]
        points = motion.wrapped(points + steps * widths)[~is_settled]
    rests = np.vstack(found)
    return np.where(np.abs(rests) < _NOISE * widths, 0.0, rests)


def _distinct(points: Floats, widths: Floats) -> Floats:
    is_same = np.asarray((np.abs(points[:, None] - points) < _SAME * widths).all(axis=2))
    firsts = np.flatnonzero(~np.tril(is_same, -1).any(axis=1))
    return points[firsts[np.argsort(-is_same[firsts].sum(axis=1), kind="stable")]]
