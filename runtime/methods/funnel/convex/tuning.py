"""Chooses the ranges. Wide ones make much noise and narrow ones cut the core, so the best lie between."""

import math
from collections.abc import Callable

import numpy as np

from dsps.runtime.checkers.cores.forms import Rows
from dsps.runtime.checkers.cores.system import LocalModel, Slabs, System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex.equilibria import LEAST_DECAY
from dsps.runtime.methods.funnel.convex.ranges import Draft, ShapeGuess, Widths
from dsps.runtime.methods.funnel.convex.ray_estimate import (
    EDGE,
    INFEASIBLE,
    RayEstimate,
    central,
    decay_of,
    is_finite,
    mean_step,
    sampled_powers,
)
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_NARROWEST = 1e-7  # of the guess: the model is then as good as linear
_LOST_IN_NOISE = 0.03  # of the noise's reach: a narrower width changes nothing
_WIDEST, _NARROWING = 1.1, 0.5
_FACTORS = (1.6, 1.25, 1.1)  # by which one width is tried, in turn
_GAIN = 0.01  # of the volume, for a change to count
_MOST_KINKS = 3  # each may double the cells

Score = Callable[[System], float]


def first_guess(setting: LocalModel, crosses_kinks: bool) -> ShapeGuess | None:
    """The largest set of the linearised model. None if that is unstable."""
    size, corners = len(setting.scale), np.vstack([np.diag(setting.scale), -np.diag(setting.scale)])
    _, system, _, kinks = Draft.of(setting, ShapeGuess(corners, corners[:0], crosses_kinks), Widths(_NARROWEST))
    step = mean_step(system)
    if not is_finite(system) or decay_of(step.matrix) < LEAST_DECAY:
        return None
    owners = [(system.needs, system.ranged), *((branch.needs, branch.ranged) for branch in central(system).branches)]
    parts = [Rows(normals[ranged:], offsets[ranged:]) for (normals, offsets), ranged in owners]
    rows = Rows.joined([Rows.cube(size, EDGE), *parts])
    powers, strides = sampled_powers(step.matrix)
    normals = (rows.normals / rows.offsets[:, None])[rows.offsets > 0]
    estimate = RayEstimate((normals @ powers).reshape(-1, size), 1.0)
    reach = (powers @ step.noise * strides[:, None, None]).transpose(0, 2, 1).reshape(-1, size)
    border = estimate.ends(estimate.fitted_rays()) * setting.scale
    return ShapeGuess(border, reach * setting.scale, crosses_kinks, _nearest(kinks, border))


def _nearest(kinks: list[Slabs], border: Floats) -> tuple[Slabs, ...]:
    distances = [abs(levels[0]) / np.abs(border @ normal).max() for normal, levels in kinks]
    distinct: dict[bytes, Slabs] = {}
    for index in np.argsort(distances, kind="stable")[: np.count_nonzero(np.less(distances, 1))]:
        plane = np.r_[kinks[index]]
        distinct.setdefault((np.round(plane / plane[np.abs(plane).argmax()], 9) + 0.0).tobytes(), kinks[index])
    return tuple(distinct.values())[:_MOST_KINKS]


class Tuner:
    """Keeps the best widths so far."""

    def __init__(self, setting: LocalModel, guess: ShapeGuess, score: Score, budget: Budget) -> None:
        self._setting, self._guess, self._score, self._budget = setting, guess, score, budget
        self.widths, self._best, self._tries = Widths(_WIDEST), -math.inf, 0

    @property
    def is_feasible(self) -> bool:
        return self._best > INFEASIBLE

    def scan(self) -> None:
        """Narrows all the ranges together, until that loses volume."""
        widths = Widths(_WIDEST)
        noise = np.abs(self._guess.reach).sum(axis=0) / np.abs(self._guess.border).max(axis=0)
        while widths.overall > max(_NARROWEST, _LOST_IN_NOISE * noise.min()) and not self._budget.stop_reason:
            if not self._improves(widths) and self.is_feasible:
                return
            widths = widths.times(_NARROWING)

    def refine(self, most_tries: int, budget: Budget) -> None:
        """All together, and one group at a time."""
        last = self._tries + most_tries
        for factor in _FACTORS if self._guess.directions and self._best > -math.inf else ():
            for group in [None, *range(len(self._guess.directions))] * 2:
                for change in (factor, 1 / factor):
                    before = self.widths
                    while self._tries < last and not budget.stop_reason:
                        if not self._improves(self.widths.times(change, group)):
                            break
                    if self.widths is not before:
                        break

    def _improves(self, widths: Widths) -> bool:
        self._tries += 1
        try:
            score = self._score(Draft.of(self._setting, self._guess, widths).system)
        except NotProved:
            return False
        if not score > self._best + _GAIN:
            return False
        self.widths, self._best = widths, score
        return True
