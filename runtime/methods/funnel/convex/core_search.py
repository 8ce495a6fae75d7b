"""The search for a core about one rest."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.checkers.cores import check_core, converges, shape_of
from dsps.runtime.checkers.cores.system import LocalModel, System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex.ellipsoids import ellipsoid_of, ellipsoid_score
from dsps.runtime.methods.funnel.convex.polytopes import Coarseness, TooManyFacets, polytope_of
from dsps.runtime.methods.funnel.convex.ranges import Draft, ShapeGuess, Widths
from dsps.runtime.methods.funnel.convex.ray_estimate import RayEstimate
from dsps.runtime.methods.funnel.convex.tuning import Score, Tuner
from dsps.runtime.methods.funnel.convex.volumes import volume_of
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_TRIES = 120  # of widths, at full effort
_DEAR_STATES = 11  # from there on a try costs so much that fewer are made
_GRAINS = (Coarseness(2400, bend=0.08, overcut=0.03), Coarseness(1500, bend=0.2, overcut=0.06))
_RETREATS = (1.0, 0.85, 0.6, 0.25)  # of the tuned widths, since the ray estimate is hopeful
_BLIND_WIDTHS = (1.1, 0.3, 0.05)  # under guards, which the ray estimate does not follow
_SPARE_CUBE = 8  # times the core's extent along rays, which miss its corners
_MOST_STATES_GROWN = 6  # with more, a sector makes too many facets
_SECTOR_GAIN = 0.05  # in the ray estimate's score, for a sector to be worth its facets
_TUNING_SHARE, _POLYTOPE_SHARE, _MEASURING_SHARE = 0.3, 0.7, 0.05  # of the time that is left


class FoundCore(NamedTuple):
    saved: dict[str, Any]
    volume: Volume


def power_of_two_above(sizes: Floats) -> Floats:
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))


class CoreSearch:
    def __init__(self, setting: LocalModel, guess: ShapeGuess, budget: Budget, effort: float) -> None:
        self._setting, self._guess, self._budget, self._effort = setting, guess, budget, effort
        self._rays = guess.border / setting.scale

    def core(self) -> FoundCore | None:
        """A polytope; or an ellipsoid, if the facets are too many for their limit or for the time."""
        budget = self._share(_POLYTOPE_SHARE)
        widths = self._tuned(self._setting, self._score)
        try:
            found = self._polytope(self._setting, widths, budget) or self._across_kinks(budget)
        except (TooManyFacets, SolveError):
            return self.ellipsoid()
        if found and widths and self._effort >= 1 and len(self._setting.rest) <= _MOST_STATES_GROWN:
            with suppress(TooManyFacets, SolveError):
                return self._better(found, self._with_a_sector(widths, budget))
        return found

    def ellipsoid(self) -> FoundCore | None:
        if (widths := self._tuned(self._setting, partial(ellipsoid_score, self._rays))) is None:
            return None
        return self._checked(partial(ellipsoid_of, Draft.of(self._setting, self._guess, widths), self._rays))

    def _across_kinks(self, budget: Budget) -> FoundCore | None:
        """With a cell on each side, a kink makes no noise."""
        if not (slabs := self._guess.kinks):
            return None
        setting = self._setting.changed(slabs=slabs)
        return self._polytope(setting, self._tuned(setting, self._score), budget)

    def _with_a_sector(self, widths: Widths, budget: Budget) -> FoundCore | None:
        """For the one product whose remainder does most harm."""
        system = Draft.of(self._setting, self._guess, widths).system
        if len(system.branches) > 1:
            return None
        best, least = None, self._score(system) + _SECTOR_GAIN
        for number in range(system.branches[0].abstraction.sector_count):
            budget.require_time("a core was grown")
            setting = self._setting.changed(sectors=(number,))
            if (score := self._score(Draft.of(setting, self._guess, widths).system)) > least:
                best, least = setting, score
        return self._polytope(best, self._tuned(best, self._score), budget) if best else None

    def _better(self, found: FoundCore, grown: FoundCore | None) -> FoundCore:
        """Volume is not bought with the proof of convergence."""
        if not grown or grown.volume.value <= found.volume.value:
            return found
        model = self._setting.model
        return grown if converges(model, grown.saved) or not converges(model, found.saved) else found

    def _polytope(self, setting: LocalModel, tuned: Widths | None, budget: Budget) -> FoundCore | None:
        fitted = self._fitted(setting, tuned) if tuned else setting
        drafts = [(fitted, tuned.times(retreat)) for retreat in _RETREATS] if tuned else []
        if setting.layout.slabs or len(setting.modes) > 1:
            drafts += [(setting, Widths(width)) for width in _BLIND_WIDTHS]
        for own, widths in drafts if self._guess.directions else drafts[:1]:
            if found := self._iterated(Draft.of(own, self._guess, widths), budget):
                return found
        return None

    def _iterated(self, draft: Draft, budget: Budget) -> FoundCore | None:
        build, (fine, coarse) = partial(polytope_of, draft, self._guess.border / draft.setting.scale), _GRAINS
        try:
            return self._checked(partial(build, fine, budget))
        except TooManyFacets:
            if found := self._checked(partial(build, coarse, budget)):
                return found
            raise

    def _score(self, system: System) -> float:
        return RayEstimate.of(system).score(self._rays)

    def _tuned(self, setting: LocalModel, score: Score) -> Widths | None:
        tuner = Tuner(setting, self._guess, score, self._budget)
        tuner.scan()
        tries = _TRIES * min(1, (_DEAR_STATES / len(setting.rest)) ** 3)
        tuner.refine(round(tries * (self._effort if tuner.is_feasible else 1)), self._share(_TUNING_SHARE))
        return tuner.widths if tuner.is_feasible else None

    def _fitted(self, setting: LocalModel, widths: Widths) -> LocalModel:
        """With a cube that is not far larger than the core, since the programs' tolerances are shares of it."""
        estimate = RayEstimate.of(Draft.of(setting, self._guess, widths).system)
        shares = power_of_two_above(_SPARE_CUBE * np.abs(estimate.ends(estimate.fitted_rays())).max(axis=0))
        return setting.changed(scale=setting.scale * np.minimum(shares, 1))

    def _checked(self, build: Callable[[], dict[str, Any]]) -> FoundCore | None:
        try:
            check_core(self._setting.model, saved := build())
        except TooManyFacets:
            raise
        except NotProved:
            return None
        return FoundCore(saved, volume_of(shape_of(saved, len(self._setting.rest)), self._share(_MEASURING_SHARE)))

    def _share(self, share: float) -> Budget:
        return self._budget.part(share * self._budget.seconds_left)
