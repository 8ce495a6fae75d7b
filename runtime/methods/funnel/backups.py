"""Widens a set by more cores, by more backup controllers and by manoeuvres, each as far as a sample gains from it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores.convex import ConvexCore
from dsps.runtime.methods.funnel.cores.stopping import StoppingCore
from dsps.runtime.methods.funnel.first_cores import other_cores
from dsps.runtime.methods.funnel.lqr_search import LawSearch
from dsps.runtime.methods.funnel.operating_points import trim_of
from dsps.runtime.methods.funnel.searches.braking import manoeuvring
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel, Planning
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_MORE_LAWS, _MORE_TURNS, _MOST_CORES = 4, 6, 6
_LEAST_GAIN, _CHEAP_GAIN = 0.01, 0.003  # of the states proved so far: for a core or a law; and for a law that is dull
_SEARCHED_ENTRIES = 2**13  # of the sample
_NEAREST_MISSES = 192  # states that a search for a law simulates
_SORTING_SHARE, _CORES_SHARE, _PLANS_SHARE = 0.2, 0.35, 0.25  # of the time that is left
_LEAST_HORIZON, _MOST_SUBSTEPS = 16, 2**12
_NEAR_MISS = 0.05  # as a level: a trajectory that leaves by so little counts for a share of one that stays
_OBSTACLE_POINTS = 2**13
_AGREEMENT = 1e-3  # of levels, between simulations with fewer and with more substeps


def with_more_laws(dynamics: Dynamics, basin: CaptureBasin, points: Floats, budget: Budget) -> CaptureBasin:
    """Simulation proposes laws for the points that are not proved yet, and the funnel chooses among them."""
    growth = _Growth(dynamics, basin, points[: _SEARCHED_ENTRIES // len(basin.widths)], budget)
    growth.add_cores(budget.part(_CORES_SHARE * budget.seconds_left))
    for core in growth.basin.cores:
        if isinstance(core, StoppingCore):
            growth.add_best(list(manoeuvring(core)), _MORE_TURNS, _CHEAP_GAIN, budget)
    growth.add_designed(budget.part((1 - _PLANS_SHARE) * budget.seconds_left))
    return growth.with_manoeuvres(budget)


class _Growth:
    def __init__(self, dynamics: Dynamics, basin: CaptureBasin, points: Floats, budget: Budget) -> None:
        self._dynamics, self._first = dynamics, basin
        self.basin = replace(basin, planning=basin.planning or _planning(dynamics, basin, points))
        passage = self.basin.funnel.follow(
            points, points, budget.part(_SORTING_SHARE * budget.seconds_left), range(len(basin.laws))
        )
        self._proved, self._missed = int(passage.is_proved.sum()), points[(passage.steps >= 0) & ~passage.is_proved]
        self._steps = max(basin.steps, 6 * int(passage.steps[passage.is_proved].max(initial=0)))

    def _saved(self, wider: CaptureBasin, budget: Budget) -> Flags:
        """By its last law."""
        funnel = replace(wider, steps=max(self._steps, wider.steps)).funnel
        return funnel.follow(self._missed, self._missed, budget, range(len(wider.laws) - 1, len(wider.laws))).is_proved

    def _take(self, wider: CaptureBasin, saved: Flags, least_gain: float) -> bool:
        if saved.sum() <= least_gain * self._proved:
            return False
        self.basin, self._proved, self._missed = wider, self._proved + int(saved.sum()), self._missed[~saved]
        return True

    def add_cores(self, budget: Budget) -> None:
        for core in other_cores(self._dynamics, self.basin, budget) if len(self._missed) else ():
            if all(core.saved != other.saved for other in self.basin.cores):
                wider = self.basin.with_core(core)
                self._take(wider, self._saved(wider, budget), _LEAST_GAIN)
            if not len(self._missed) or len(self.basin.cores) >= _MOST_CORES:
                break

    def add_best(self, laws: Sequence[BackupLaw], most: int, least_gain: float, budget: Budget) -> bool:
        """Up to so many of them, each the one that saves most. Returns whether it added any."""
        before = self.basin
        saved = np.array([self._saved(before.with_law(law), budget) for law in laws]).reshape(
            len(laws), len(self._missed)
        )
        for _ in range(most if laws else 0):
            best = int(saved.sum(axis=1).argmax())
            if not self._take(self.basin.with_law(laws[best]), saved[best], least_gain):
                break
            saved = saved[:, ~saved[best]]
        return self.basin is not before

    def add_designed(self, budget: Budget) -> None:
        """LQR at other weights, about each core's operating point in turn, for as long as that gains."""
        waiting = [
            LawSearch(trim_of(self._dynamics, law, core.held_axes), self.basin.widths, law.holding is not None)
            for core in sorted(self.basin.cores, key=lambda core: isinstance(core, ConvexCore))
            if self.basin.planning and (law := core.law) and law.backup is None and not isinstance(core, StoppingCore)
        ]
        left = _MORE_LAWS + len(waiting) - 1
        while waiting and left and len(self._missed) and not budget.stop_reason:
            search, scores = waiting.pop(0), partial(self._scores, self._nearest_misses())
            found = search.best_for(scores, budget.part(budget.seconds_left / min(left + 1, 4)))
            if self.add_best(found[:2], 1, _LEAST_GAIN, budget):
                waiting, left = [*waiting, search], left - 1

    def _scores(self, points: Floats, laws: Sequence[BackupLaw]) -> Floats:
        basin = self.basin
        levels = Funnel(basin.model, [], basin.widths, 0, laws, None, basin.planning).simulated(points).levels
        return np.asarray(np.where(levels < 0, 1.0, 0.3 * np.exp(-np.abs(levels) / _NEAR_MISS)).sum(axis=0) - 0.1)

    def _nearest_misses(self) -> Floats:
        """Half of them nearly stay safe, and half are any."""
        order = np.argsort(self.basin.funnel.simulated(self._missed).levels.min(axis=1), kind="stable")
        half = _NEAREST_MISSES // 2
        return np.asarray(self._missed[np.r_[order[:half], np.sort(order[half:])[:half]]])

    def with_manoeuvres(self, budget: Budget) -> CaptureBasin:
        """A filter needs them to turn away from a border where its controllers would hold the plant, and not leave."""
        basin = replace(self.basin, steps=self._steps) if len(self.basin.laws) > len(self._first.laws) else self.basin
        if self._first.planning or not all(isinstance(core, ConvexCore) for core in basin.cores):
            return basin
        if basin.planning and len(self._missed):
            passage = basin.funnel.follow(self._missed, self._missed, budget)
            if passage.is_proved.sum() > 2 * _LEAST_GAIN * self._proved * (passage.steps >= 0).mean():
                return basin
        return replace(basin, planning=None) if len(basin.laws) > len(self._first.laws) else self._first


def _planning(dynamics: Dynamics, basin: CaptureBasin, points: Floats) -> Planning | None:
    """Fine enough to agree with a finer simulation, and long enough to see most escapes. None if none is."""
    points, depths = points[:_NEAREST_MISSES], _depths(dynamics).tolist()

    def simulated(horizon: int, substeps: int) -> tuple[Floats, Floats]:
        planning = Planning(horizon, substeps, depths)
        return Funnel(basin.model, [], basin.widths, 0, basin.laws, None, planning).simulated(points)

    substeps = 1
    while basin.model.flows:
        coarse, fine = (simulated(_LEAST_HORIZON, each)[0] for each in (substeps, 4 * substeps))
        errors = np.abs(coarse - fine)[fine < 0.5]
        if len(errors) and np.quantile(errors, 0.9) < _AGREEMENT:
            break
        if (substeps := 2 * substeps) > _MOST_SUBSTEPS:
            return None
    levels, steps = simulated(basin.steps, substeps)
    latest = np.quantile(steps[levels > 0], 0.97) if (levels > 0).any() else 0
    return Planning(int(1.5 * latest) + _LEAST_HORIZON, substeps, depths)


def _depths(dynamics: Dynamics) -> Floats:
    """A small obstacle is measured by its own depth, since to pass right through it is no near miss."""
    safe, points = dynamics.model.safe, spread_points(dynamics.low, dynamics.high, _OBSTACLE_POINTS)
    boxes = Boxes(safe.symbols, points, points)
    heights = np.array([np.nanmax(boxes.natural(each.expr).low, initial=0) for each in safe.constraints])
    return np.asarray(np.where(heights > 0, np.minimum(heights, dynamics.depths), dynamics.depths))
