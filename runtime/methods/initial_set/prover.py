"""Proves cells of the initial set, with cores, laws, steps and a paving that are added as its states need them."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region
from dsps.dsl import ModelError
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.backups import with_more_laws
from dsps.runtime.methods.funnel.sampling import LINGERING
from dsps.runtime.methods.funnel.solver import first_basin
from dsps.runtime.methods.initial_set.batches import passage_of
from dsps.runtime.methods.initial_set.border import next_states_are_safe
from dsps.runtime.methods.initial_set.stepping import images
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave import solver as pave
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import TubeResults
from dsps.runtime.numerics.volumes import safe_volume
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.pool.pool import Pool

_GROWTH, _MOST_STEPS, _STEP_ROOM = 8, 2**23, 2  # the limit is so many times the longest funnel of a point
_EXACT_SHARE = 0.25  # of the time left
_LINGERERS = 2  # states
_PAVED_STATES, _GAPS = 3, (0.05, 0.005, 0.0005)
_PROVED_EXAMPLES = 16  # they tell the search for laws how long runs take


class Prover:
    def __init__(
        self, dynamics: Dynamics, initial: Region, starts_are_safe: bool, budget: Budget, pool: Pool | None
    ) -> None:
        self._pool = pool
        self.dynamics, self._initial, self.starts_are_safe = dynamics, initial, starts_are_safe
        self._gaps = list(_GAPS) if len(dynamics.widths) <= _PAVED_STATES else []
        self._paved_volume = 0.0
        self._closed: dict[int, Model] = {}
        self._is_next_safe: bool | None = None
        self.basin, self.cause = first_basin(Job(dynamics.model, {}, budget, dynamics, Volume(0.0)), budget)

    def follow(self, low: Floats, high: Floats, budget: Budget) -> TubeResults:
        """A cell is proved if its initial states are. It may hold other states, even unsafe ones."""
        passage = passage_of(self.basin, low, high, budget, self._pool)
        for depth in (1, 2) if self.starts_are_safe and not self.basin.is_empty else ():
            for model in self._closed_models():
                rows = np.flatnonzero(~passage.is_proved & (passage.steps >= 0) & (passage.steps < depth))
                if len(rows) and not budget.stop_reason and (depth == 1 or self._next_states_are_safe(budget)):
                    later = self._follow_later(model, low[rows], high[rows], depth, budget)
                    passage.laws[rows], passage.steps[rows] = later.laws, later.steps
        return passage

    def lingers(self, passage: TubeResults) -> Flags:
        return ~passage.is_proved & (passage.steps > LINGERING * self.basin.steps)

    def add_steps(self, points: Floats, budget: Budget) -> None:
        """A funnel cannot be stopped midway, so the steps rise only while there is time for one."""
        basin, passage = self.basin, self.follow(points, points, budget)
        longest = int(passage.steps[passage.is_proved].max(initial=0))
        points = points[self.lingers(passage)][:_LINGERERS]
        while len(points) and self.basin.steps < _MOST_STEPS and not budget.stop_reason:
            self.basin, trial = replace(basin, steps=_GROWTH * self.basin.steps), budget.part(math.inf)
            passage = self.follow(points, points, trial)
            longest = int(passage.steps[passage.is_proved].max(initial=longest))
            points = points[self.lingers(passage)]
            if not trial.affords(_GROWTH * trial.spent):
                break
        self.basin = basin if _STEP_ROOM * longest <= basin.steps else replace(basin, steps=_STEP_ROOM * longest)

    def add_laws(self, failing: Floats, others: Floats, budget: Budget) -> None:
        proved = others[self.follow(others, others, budget).is_proved][:_PROVED_EXAMPLES]
        dynamics = self.basin.dynamics_like(self.dynamics)
        self.basin = with_more_laws(dynamics, self.basin, np.vstack([proved, failing]), budget)

    def add_paving(self, budget: Budget) -> bool:
        """It holds runs that never come to rest. Each is finer than the last; False if none is left to try."""
        if not self._gaps or budget.stop_reason or self.basin.return_steps:
            return False
        dynamics, gap = self.dynamics, self._gaps.pop(0)
        with suppress(SolveError, ModelError):
            dynamics.model.require_box("a paving")
            paving = pave.solve(Job(dynamics.model, {"gap": gap}, budget, dynamics, safe_volume(dynamics, budget)))
            if len(paving.inner) and paving.volume > self._paved_volume:
                self.basin, self._paved_volume = replace(self.basin, paving=paving.inner), paving.volume
            return not paving.stopped_by
        return False

    def _closed_models(self) -> list[Model]:
        model = self.basin.model
        if not model.controls:
            return [model]
        for index, law in enumerate(self.basin.laws):
            if index not in self._closed and law.backup is None:  # only the funnel checks that a user's is allowed
                with suppress(NotProved):
                    self._closed[index] = law.closing(model)
        return list(self._closed.values())

    def _next_states_are_safe(self, budget: Budget) -> bool:
        if self._is_next_safe is None:
            self._is_next_safe = next_states_are_safe(
                self.basin.model, self._initial, budget.part(_EXACT_SHARE * budget.seconds_left)
            )
        return self._is_next_safe

    def _follow_later(self, model: Model, low: Floats, high: Floats, depth: int, budget: Budget) -> TubeResults:
        """The states before step `depth` are proved safe exactly, so the funnel may begin at boxes about the next."""
        laws, owners = np.zeros(len(low), np.int64), np.arange(len(low))
        for _ in range(depth):
            is_sound, parents, low, high = images(model, low, high)
            laws[owners[~is_sound]], owners = -1, owners[parents]
        passage, steps = passage_of(self.basin, low, high, budget, self._pool), np.zeros(len(laws), np.int64)
        laws[owners[~passage.is_proved]] = -1
        np.maximum.at(steps, owners, passage.steps + depth)
        return TubeResults(laws, steps)
