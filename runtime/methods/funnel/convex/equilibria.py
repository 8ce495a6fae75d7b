"""Where runs settle when each disturbance is at its middle. No proof rests on this."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.model.parts import Region
from dsps.compiler.model.periodic import short_way, wrapped
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_RUNS = 256
_STEPS, _STEPS_OF_A_FLOW = 120, 12  # the implicit steps go on from there
_NEWTON_STARTS = 16  # from the runs' ends, and as many from their starts
_SPANS = 3.0 ** np.arange(28)  # of the implicit steps, in the model's
_BEYOND = 0.25  # of the box's width: a run that strays farther is dropped before it blows up
_NUDGE = 1e-7  # of a state's width, for a slope
_SETTLED, _SAME, _NOISE = 1e-10, 1e-5, 1e-13  # shares of a state's width
_FEW_SEEDS = 2  # so few may stray, to a rest that is far beyond the box
_MOST_HOVERINGS = 2
_MOST_STATES_INTEGRATED = 6  # with more, runs of a flow take seconds, so one rest is enough
LEAST_DECAY = 1e-9  # a slower loss in each step cannot be told from none
_RUNS_SHARE = 0.5  # of the time; the rest is for Newton's method


class Equilibria(NamedTuple):
    stable: Floats  # the most often found first
    hoverings: Floats  # the means of runs that stayed safe; modes may switch for ever about them


def find_rests(dynamics: Dynamics, budget: Budget, guesses: Floats | None) -> Equilibria:
    motion, size = _MeanStep(dynamics), len(dynamics.low)
    if guesses is not None:
        seeds = np.asarray(guesses, dtype=float).reshape(-1, size)
        return Equilibria(_stable(motion, _settled(motion, seeds, budget)), seeds[:_MOST_HOVERINGS])
    anchors = np.array([np.clip(0, dynamics.low, dynamics.high), (dynamics.low + dynamics.high) / 2])
    plain = _stable(motion, _settled(motion, anchors, budget))
    if len(plain) and dynamics.model.flows and size > _MOST_STATES_INTEGRATED:
        return Equilibria(plain, plain[:0])
    starts = _starts(dynamics, anchors)
    ends, means = _survivors(motion, starts, budget.part(budget.seconds_left * _RUNS_SHARE))
    others = _settled(motion, np.vstack([ends[:_NEWTON_STARTS], starts[:_NEWTON_STARTS]]), budget)
    return Equilibria(_stable(motion, np.vstack([plain, others])), _distinct(means, dynamics.widths)[:_MOST_HOVERINGS])


class _MeanStep:
    """The mean move of the modes that fire."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, model = dynamics, dynamics.model
        self._middles = [np.array([[x for part in mode.disturbances for x in _middle(part)]]) for mode in model.modes]

    def moves(self, points: Floats) -> Floats:
        """A periodic state moves the short way round."""
        following, fires = self.dynamics.successors(points, np.empty((len(points), 0)), self._middles)
        moves = short_way(self.dynamics.model.periodic, following - points)
        return np.asarray(np.where(fires[..., None], moves, 0).sum(axis=0) / fires.sum(axis=0)[:, None])

    def is_near(self, points: Floats) -> Flags:
        low, high, room = self.dynamics.low, self.dynamics.high, _BEYOND * self.dynamics.widths
        return np.asarray(((low - room <= points) & (points <= high + room)).all(axis=1))

    def linearised(self, points: Floats) -> tuple[Floats, Floats]:
        """The moves and their slopes, with each state in units of its width."""
        (count, size), widths = points.shape, self.dynamics.widths
        nudges = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)]) * _NUDGE * widths
        moves = self.moves((points[:, None] + nudges).reshape(-1, size)).reshape(count, len(nudges), size) / widths
        return moves[:, 0], (moves[:, 1 : size + 1] - moves[:, size + 1 :]).transpose(0, 2, 1) / (2 * _NUDGE)


def _middle(region: Region) -> list[float]:
    """Of a finite set, the nearest value: the model may be undefined between them."""
    middle = [(low + high) / 2 for low, high in region.box]
    return list(map(float, [min(region.values, key=lambda value: abs(value - middle[0]))] if region.values else middle))


def _starts(dynamics: Dynamics, anchors: Floats) -> Floats:
    """Safe states. In many states few of them survive, so every other one is drawn in towards an anchor."""
    points = dynamics.safe_points(_RUNS)
    generator = np.random.default_rng(0)
    drawn, shares = anchors[generator.integers(2, size=len(points))], 1e-4 ** generator.random((len(points), 1))
    points[::2] = (drawn + shares * (points - drawn))[::2]
    return points[dynamics.is_safe(points)]


def _survivors(motion: _MeanStep, points: Floats, budget: Budget) -> tuple[Floats, Floats]:
    """The last state of each run that stays safe, and the mean of its second half."""
    means, steps = points, _STEPS_OF_A_FLOW if motion.dynamics.model.flows else _STEPS
    for step in range(steps):
        if not len(points) or budget.stop_reason:
            break
        points = wrapped(motion.dynamics.model.periodic, points + motion.moves(points))
        means = means + (points - means) / max(1, step + 1 - steps // 2)
        is_safe = motion.dynamics.is_safe(points) & motion.is_near(points)
        points, means = points[is_safe], means[is_safe]
    return points, means


def _settled(motion: _MeanStep, points: Floats, budget: Budget) -> Floats:
    """Implicit steps that span ever more time. They follow a slow plant to its rest, and end as Newton's method."""
    widths, found = motion.dynamics.widths, [points[:0]]
    for span in _SPANS:
        if not len(points) or budget.stop_reason:
            break
        moves, slopes = motion.linearised(points)
        is_finite = np.isfinite(moves).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
        points, moves, slopes = points[is_finite], moves[is_finite, :, None], slopes[is_finite]
        to_rest = -(np.linalg.pinv(slopes) @ moves)[..., 0]
        is_settled = np.maximum(np.abs(to_rest), np.abs(moves[..., 0])).max(axis=1) < _SETTLED
        found.append((points + to_rest * widths)[is_settled])
        steps = (np.linalg.pinv(np.eye(len(widths)) / span - slopes) @ moves)[..., 0]
        points = wrapped(motion.dynamics.model.periodic, points + steps * widths)[~is_settled]
        if len(points) > _FEW_SEEDS:
            points = points[motion.is_near(points)]
    rests = np.vstack(found)
    return np.where(np.abs(rests) < _NOISE * widths, 0.0, rests)


def _stable(motion: _MeanStep, rests: Floats) -> Floats:
    rests = _distinct(rests[motion.dynamics.is_safe(rests)], motion.dynamics.widths)
    if not len(rests):
        return rests
    slopes = np.nan_to_num(motion.linearised(rests)[1]) + np.eye(rests.shape[1])
    return np.asarray(rests[np.abs(np.linalg.eigvals(slopes)).max(axis=1) < 1 - LEAST_DECAY])


def _distinct(points: Floats, widths: Floats) -> Floats:
    is_same = np.asarray((np.abs(points[:, None] - points) < _SAME * widths).all(axis=2))
    firsts = np.flatnonzero(~np.tril(is_same, -1).any(axis=1))
    return points[firsts[np.argsort(-is_same[firsts].sum(axis=1), kind="stable")]]
