"""The search for a core about one rest."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.checkers.cores import check_core, shape_of
from dsps.runtime.checkers.cores.system import Setting, Slabs, System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.cores.ellipsoids import ellipsoid_of, ellipsoid_score
from dsps.runtime.methods.funnel.cores.measuring import volume_of
from dsps.runtime.methods.funnel.cores.outlook import Outlook, needs_of
from dsps.runtime.methods.funnel.cores.polytopes import TooManyFacets, polytope_of
from dsps.runtime.methods.funnel.cores.ranging import Draft, Guess, Widths
from dsps.runtime.methods.funnel.cores.tuning import Score, Tuner
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_TRIES = 120  # of widths, at full effort
_MOST_FACETS = 2500
_RETREATS = (1.0, 0.75, 0.5, 0.2)  # of the widths, since the outlook is hopeful
_SPARE_CUBE = 8  # times the core's extent along rays, which miss its corners
_TUNING_SHARE, _POLYTOPE_SHARE, _MEASURING_SHARE = 0.3, 0.7, 0.05  # of the time that is left


class Found(NamedTuple):
    saved: dict[str, Any]
    volume: Volume


def power_of_two_above(sizes: Floats) -> Floats:
    return np.asarray(np.ldexp(1.0, np.frexp(sizes)[1]))


class Site:
    def __init__(self, setting: Setting, guess: Guess, budget: Budget, effort: float) -> None:
        self._setting, self._guess, self._budget, self._effort = setting, guess, budget, effort

    def core(self) -> Found | None:
        """A polytope; or an ellipsoid, if the facets are too many for their limit or for the time."""
        try:
            return self.polytope()
        except (TooManyFacets, SolveError):
            return self.ellipsoid()

    def polytope(self, slabs: Sequence[Slabs] = ()) -> Found | None:
        budget, setting = self._share(_POLYTOPE_SHARE), self._with(self._setting.scale, slabs)
        rays = self._guess.border / setting.scale

        def score(system: System) -> float:
            return Outlook.of(system, needs_of(system)).score(rays)

        if (widths := self._tuned(setting, score)) is None:
            return None
        system = Draft.of(setting, self._guess, widths).system
        outlook = Outlook.of(system, needs_of(system))
        setting = self._fitted(setting, outlook.ends(outlook.fitted_rays()))
        for retreat in _RETREATS if self._guess.directions else _RETREATS[:1]:
            draft = Draft.of(setting, self._guess, widths.times(retreat))
            if found := self._checked(partial(polytope_of, draft, _MOST_FACETS, budget)):
                return found
        return None

    def ellipsoid(self) -> Found | None:
        border = self._guess.border / self._setting.scale
        if (widths := self._tuned(self._setting, partial(ellipsoid_score, border))) is None:
            return None
        return self._checked(partial(ellipsoid_of, Draft.of(self._setting, self._guess, widths), border))

    def _tuned(self, setting: Setting, score: Score) -> Widths | None:
        tuner = Tuner(setting, self._guess, score, self._budget)
        tuner.scan()
        tuner.refine(round(_TRIES * (self._effort if tuner.is_feasible else 1)), self._share(_TUNING_SHARE))
        return tuner.widths if tuner.is_feasible else None

    def _fitted(self, setting: Setting, border: Floats) -> Setting:
        """With a cube that is not far larger than the core, since the programs' tolerances are shares of it."""
        shares = power_of_two_above(_SPARE_CUBE * np.abs(border).max(axis=0))
        return self._with(setting.scale * np.minimum(shares, 1), setting.slabs)

    def _with(self, scale: Floats, slabs: Sequence[Slabs]) -> Setting:
        return Setting(self._setting.model, self._setting.rest, scale, self._setting.modes, slabs)

    def _checked(self, build: Callable[[], dict[str, Any]]) -> Found | None:
        try:
            check_core(self._setting.model, saved := build())
        except TooManyFacets:
            raise
        except NotProved:
            return None
        return Found(saved, volume_of(shape_of(saved, len(self._setting.rest)), self._share(_MEASURING_SHARE)))

    def _share(self, share: float) -> Budget:
        return self._budget.part(share * self._budget.seconds_left)
