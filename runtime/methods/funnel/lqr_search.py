"""Saturated LQR controllers at many weights, and a search by simulation for those that save the most states."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.reductions.riccati import NotDetectable, NotStabilisable, discrete_lqr
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.operating_points import OperatingPoint
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_FIRST_COSTS = (0.0, -3.0, 3.0, -7.0)  # logarithms of the inputs' weights, for the law that gets a core
_BOOSTS = (3.0,)  # of the places at which it holds the plant, so that it settles sooner
_EAGER_COSTS = (-3.0, -7.0, 0.0, 3.0)
_GENERATIONS, _BROOD, _ELITE = 7, 20, 4
_FIRST_SPREAD, _LEAST_SPREAD, _MOST_WEIGHT = 2.0, 0.4, 12.0  # in the weights' logarithms
_GAIN_BITS = 24  # fewer keep the closed model's fractions short
_FAR_INPUT = 20.0  # rooms for a half width; a line of equilibria that takes more is no place to hold the plant


def lqr_law(trim: OperatingPoint, widths: Floats, log_weights: Floats, anywhere: bool = False) -> BackupLaw | None:
    """The weights are of the held states in half widths, and then of the inputs in their room to move.

    The equilibrium follows the states that are not held. With `anywhere`, it is the one nearest to the reference, by
    the cost to go, as a reference governor would choose it.
    """
    axes, size = trim.axes, len(trim.axes)
    scale, others = widths / 2, [axis for axis in range(len(widths)) if axis not in axes]
    room = np.minimum(trim.input - trim.saturation[:, 0], trim.saturation[:, 1] - trim.input)
    pushes = np.linalg.norm(trim.B[axes] / scale[axes, None], axis=0)
    room = np.minimum(room, 1 / np.where(pushes > 0, pushes, 1.0))  # more would cross the safe set in one step
    weights = np.exp(log_weights)
    spend(1e-3 + 3e-8 * size**3)
    with suppress(NotStabilisable, NotDetectable, np.linalg.LinAlgError, ValueError):
        rows, b = (trim.A * scale / scale[:, None])[axes], trim.B[axes] * room / scale[axes, None]
        gain, holding = np.zeros((2, len(room), len(widths)))
        gain[:, axes], cost = discrete_lqr(rows[:, axes], b, np.diag(weights[:size]), np.diag(weights[size:]))
        stills, aims = np.c_[rows[:, axes] - np.eye(size), b], np.c_[gain[:, axes], np.eye(len(room))]
        gain[:, others] = aims @ np.linalg.lstsq(stills, rows[:, others])[0]
        if anywhere:
            if not (lines := _equilibrium_directions(stills)).size:
                return None
            places = lines[:size]
            holding[:, axes] = aims @ lines @ np.linalg.solve(places.T @ cost @ places, places.T @ cost)
        gain, holding = (_short(matrix, room[:, None] / scale) for matrix in (gain - holding, holding))
        return BackupLaw(trim.rest, trim.input, gain, trim.saturation, holding=holding if anywhere else None)
    return None


def _equilibrium_directions(stills: Floats) -> Floats:
    """Columns of states and then inputs, along which the linearised plant stays at an equilibrium."""
    size = len(stills)
    lines = scipy.linalg.null_space(stills / np.linalg.norm(stills, axis=1, keepdims=True), 1e-7)
    _, moves, mixes = np.linalg.svd(lines[:size], full_matrices=False)
    return np.asarray(lines @ mixes[moves > 1 / _FAR_INPUT].T)


def moves_at_rest(trim: OperatingPoint, widths: Floats, law: BackupLaw) -> list[int]:
    """The held states that differ between the equilibria at which such a law may hold the plant."""
    axes = trim.axes
    closed = ((trim.A - trim.B @ law.gain) * widths / widths[:, None])[np.ix_(axes, axes)] - np.eye(len(axes))
    lines = scipy.linalg.null_space(closed, 1e-6) if law.holding is not None else np.zeros((len(axes), 0))
    return [axis for axis, row in zip(axes, lines, strict=True) if np.abs(row).max(initial=0) > 1e-3]


def _short(gain: Floats, units: Floats) -> Floats:
    fractions, exponents = np.frexp(np.where(np.abs(gain) > 1e-9, gain, 0.0) * units)
    return np.asarray(np.ldexp(np.round(np.ldexp(fractions, _GAIN_BITS)), exponents - _GAIN_BITS))


def first_laws(
    trim: OperatingPoint, widths: Floats, anywhere: bool = False, chatters: bool = False
) -> Iterator[BackupLaw]:
    """High gains come first where they hold the plant sooner, or keep its chattering small."""
    if anywhere and (law := lqr_law(trim, widths, np.zeros(len(trim.axes) + len(trim.input)), True)):
        places = np.isin(trim.axes, moves_at_rest(trim, widths, law))
        for boost in _BOOSTS:
            if law := lqr_law(trim, widths, np.r_[boost * places, np.full(len(trim.input), _EAGER_COSTS[0])], True):
                yield law
    for cost in _EAGER_COSTS if anywhere or chatters else _FIRST_COSTS:
        if law := lqr_law(trim, widths, np.r_[np.zeros(len(trim.axes)), np.full(len(trim.input), cost)], anywhere):
            yield law


class LawSearch:
    """The cross-entropy method on the weights' logarithms."""

    def __init__(self, trim: OperatingPoint, widths: Floats, anywhere: bool) -> None:
        self._trim, self._widths, self._anywhere = trim, widths, anywhere
        self._generator = np.random.default_rng(0)

    def best_for(self, scores_of: Callable[[list[BackupLaw]], Floats], budget: Budget) -> list[BackupLaw]:
        """A few laws with a score above 0, the best first."""
        states, count = len(self._trim.axes), len(self._trim.axes) + len(self._trim.input)
        mean, spread = np.zeros(count), np.full(count, _FIRST_SPREAD)
        elite: list[tuple[float, Floats, BackupLaw]] = []
        for _ in range(_GENERATIONS):
            shift = np.zeros((_BROOD, count))  # all the inputs' weights move together too
            shift[:, states:] = self._generator.normal(size=(_BROOD, 1)) * spread.mean()
            drawn = mean + spread * self._generator.normal(size=shift.shape) + shift
            drawn = np.clip(drawn, -_MOST_WEIGHT, _MOST_WEIGHT)
            brood = [(row, law) for row in drawn if (law := lqr_law(self._trim, self._widths, row, self._anywhere))]
            if budget.stop_reason or not brood:
                break
            scores = scores_of([law for _, law in brood])
            elite += [(float(score), row, law) for score, (row, law) in zip(scores, brood, strict=True) if score > 0]
            elite = sorted(elite, key=lambda entry: -entry[0])[:_ELITE]
            if len(elite) > 1:
                rows = np.array([row for _, row, _ in elite])
                mean, spread = rows.mean(axis=0), np.maximum((spread + rows.std(axis=0)) / 2, _LEAST_SPREAD)
        return [law for _, _, law in elite]
