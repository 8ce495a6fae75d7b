"""Saturated LQR laws at many weights, and a search by simulation for those that save the most states."""

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from dsps.compiler.intervals.work import spend
from dsps.compiler.reductions.riccati import NotDetectable, NotStabilisable, discrete_lqr
from dsps.runtime.checkers.backups import Law
from dsps.runtime.methods.funnel.trims import Trim, calm_step
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_FIRST_COSTS = (0.0, -3.0, 3.0, -7.0)  # logarithms of the inputs' weights, for the law that gets a core
_GENERATIONS, _BROOD, _ELITE = 7, 20, 4
_FIRST_SPREAD, _LEAST_SPREAD, _MOST_WEIGHT = 2.0, 0.4, 12.0  # in the weights' logarithms
_GAIN_BITS = 24  # fewer keep the closed model's fractions short


def lqr_law(trim: Trim, widths: Floats, log_weights: Floats) -> Law | None:
    """The weights are of the states in half widths, and then of the inputs in their room to move."""
    scale, size = widths / 2, len(widths)
    room = np.minimum(trim.input - trim.saturation[:, 0], trim.saturation[:, 1] - trim.input)
    pushes = np.linalg.norm(trim.B / scale[:, None], axis=0)
    room = np.minimum(room, 1 / np.where(pushes > 0, pushes, 1.0))  # more would cross the safe set in one step
    weights = np.exp(log_weights)
    spend(1e-3 + 3e-8 * size**3)
    with suppress(NotStabilisable, NotDetectable, np.linalg.LinAlgError):
        a, b = trim.A * scale / scale[:, None], trim.B * room / scale[:, None]
        gain = discrete_lqr(a, b, np.diag(weights[:size]), np.diag(weights[size:])).gain
        fractions, exponents = np.frexp(np.where(np.abs(gain) > 1e-9, gain, 0.0) * room[:, None] / scale)
        rounded = np.ldexp(np.round(np.ldexp(fractions, _GAIN_BITS)), exponents - _GAIN_BITS)
        return Law(trim.rest, trim.input, rounded, trim.saturation)
    return None


def first_laws(trim: Trim, widths: Floats) -> Iterator[Law]:
    for cost in _FIRST_COSTS:
        if law := lqr_law(trim, widths, np.r_[np.zeros(len(widths)), np.full(len(trim.input), cost)]):
            yield law


class LawSearch:
    """The cross-entropy method on the weights' logarithms. A run is saved if it stays safe until it has arrived."""

    def __init__(self, dynamics: Dynamics, trim: Trim, has_arrived: Callable[[Floats], Flags], steps: int) -> None:
        self._dynamics, self._trim, self._has_arrived, self._steps = dynamics, trim, has_arrived, steps
        self._generator = np.random.default_rng(0)

    def best_for(self, points: Floats, budget: Budget) -> list[Law]:
        """A few laws that each save some of the points, the best first."""
        count = len(self._trim.rest) + len(self._trim.input)
        mean, spread = np.zeros(count), np.full(count, _FIRST_SPREAD)
        elite: list[tuple[int, Floats, Law]] = []
        for _ in range(_GENERATIONS):
            shift = np.zeros((_BROOD, count))  # all the inputs' weights move together too
            shift[:, len(self._trim.rest) :] = self._generator.normal(size=(_BROOD, 1)) * spread.mean()
            drawn = np.clip(
                mean + spread * self._generator.normal(size=shift.shape) + shift, -_MOST_WEIGHT, _MOST_WEIGHT
            )
            brood = [(row, law) for row in drawn if (law := lqr_law(self._trim, self._dynamics.widths, row))]
            if budget.stop_reason or not brood:
                break
            scores = self._saved([law for _, law in brood], points, budget).sum(axis=1)
            elite += [(int(score), row, law) for score, (row, law) in zip(scores, brood, strict=True) if score]
            elite = sorted(elite, key=lambda entry: -entry[0])[:_ELITE]
            if len(elite) > 1:
                rows = np.array([row for _, row, _ in elite])
                mean, spread = rows.mean(axis=0), np.maximum((spread + rows.std(axis=0)) / 2, _LEAST_SPREAD)
        return [law for _, _, law in elite]

    def _saved(self, laws: list[Law], points: Floats, budget: Budget) -> Flags:
        saved = np.zeros(len(laws) * len(points), dtype=bool)
        runs, states = np.arange(len(saved)), np.tile(points, (len(laws), 1))
        for _ in range(self._steps):
            if not len(runs) or budget.stop_reason:
                break
            spend(2e-5 * len(laws) + 2e-8 * states.size)
            parts = np.split(states, np.searchsorted(runs, np.arange(1, len(laws)) * len(points)))
            inputs = np.vstack(
                [law.inputs_at(self._dynamics.model, part) for law, part in zip(laws, parts, strict=True)]
            )
            states = calm_step(self._dynamics, states, inputs)
            is_safe = self._dynamics.is_safe(states)
            runs, states = runs[is_safe], states[is_safe]
            has_arrived = self._has_arrived(states)
            saved[runs[has_arrived]] = True
            runs, states = runs[~has_arrived], states[~has_arrived]
        return saved.reshape(len(laws), len(points))
