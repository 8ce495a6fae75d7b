"""Looks for an escape, then for cores, and then sends cells of the initial set through the funnel."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region
from dsps.dsl import ModelError
from dsps.runtime.methods.candidate.verification import verify_condition
from dsps.runtime.methods.funnel.diagnosis import why_no_core
from dsps.runtime.methods.initial_set import report
from dsps.runtime.methods.initial_set.border import has_width, starts_are_safe
from dsps.runtime.methods.initial_set.cover import OpenCells
from dsps.runtime.methods.initial_set.members import InitialSet
from dsps.runtime.methods.initial_set.prover import Prover
from dsps.runtime.methods.initial_set.refutation import Refuter
from dsps.runtime.methods.initial_set.report import StartVerdict
from dsps.runtime.methods.initial_set.window import widened, with_window
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.pool.pool import Pool

DEFAULT_SECONDS = 60.0
# Shares of the time that is left, which a stage may take. Most end long before.
_EXACT, _WINDOW, _ESCAPES, _CORES, _STEPS, _LAWS, _INVARIANCE, _PAVING = 0.1, 0.05, 0.2, 0.45, 0.25, 0.4, 0.1, 0.4
_MOST_RESCUES = 4
# Once a state has failed for good, more cells only sharpen the report.
_REPORT_CELLS, _REPORT_SHARE = 4096, 0.1


def verify_starts(model: Model, initial: Region, budget: Budget, pool: Pool | None) -> StartVerdict:
    starts = InitialSet(model, initial)
    with announcing_compilation(budget), np.errstate(all="ignore"):
        sample, inquiry = starts.sample, None
        with budget.cutting_short():
            inquiry = _opened(model, starts, budget, pool)
            if (verdict := inquiry.verdict() if isinstance(inquiry, _Verification) else inquiry) is not None:
                return verdict
        if isinstance(inquiry, _Verification):
            return inquiry.so_far()
        return report.undecided(model, report.Part(1.0, starts.low, starts.high), sample[0], report.OUT_OF_TIME)


def _opened(model: Model, starts: InitialSet, budget: Budget, pool: Pool | None) -> "StartVerdict | _Verification":
    """A verdict, if a first look refutes."""
    initial, points = starts.region, starts.sample
    inclusion = starts_are_safe(model, initial, _stage(budget, "checking the starts", _EXACT))
    if inclusion.witness is not None:
        return report.unsafe_start(model, np.array(inclusion.witness, dtype=float))
    dynamics = Dynamics(with_window(model, points, _stage(budget, "simulating", _WINDOW)))
    refuter = Refuter(dynamics, starts)
    if (verdict := refuter.at_a_glance(points, _stage(budget, "searching for an escape", _ESCAPES))) is not None:
        return verdict
    are_safe = inclusion.proved_by is not None
    prover = Prover(dynamics, initial, are_safe, _stage(budget, "proving cores", _CORES), pool)
    if prover.basin.is_empty and not model.safe.has_box:  # a rest, or the disturbances' reach, may lie farther out
        wider = Dynamics(widened(dynamics.model, model))
        second = Prover(wider, initial, are_safe, _stage(budget, "proving cores", _CORES), pool)
        prover = prover if second.basin.is_empty else second
    return _Verification(model, starts, refuter, prover, budget)


def _stage(budget: Budget, words: str, share: float) -> Budget:
    budget.report(words)
    return budget.part(share * budget.seconds_left)


class _Verification:
    def __init__(self, model: Model, starts: InitialSet, refuter: Refuter, prover: Prover, budget: Budget) -> None:
        self._model, self._refuter, self._prover, self._budget = model, refuter, prover, budget
        self._initial, self._cover = starts.region, OpenCells(starts)
        self._sample, self._rescues = starts.sample, 0
        self._failure: Floats | None = None  # a start that nothing proves

    def verdict(self) -> StartVerdict | None:
        """If one is reached other than by cells."""
        cover, prover, budget, points = self._cover, self._prover, self._budget, self._sample
        if not prover.basin.is_empty:
            cover.try_whole(prover, budget)
        while not cover.is_proved and self._failure is None and self._can_refine(budget):
            if (verdict := self._rescue(points)) is not None:
                return verdict
            if self._failure is None and not prover.basin.is_empty:
                points = self._refine(budget)
        return None if cover.is_proved else self._last_tries()

    def so_far(self) -> StartVerdict:
        if self._cover.is_proved:
            return report.proved(self._prover.basin, self._cover.proved_cells)
        return report.undecided(self._model, self._cover.rest(), *self._example())

    def _can_refine(self, budget: Budget) -> bool:
        return self._cover.can_go_on and self._cover.fits(budget) and not budget.stop_reason

    def _refine(self, budget: Budget) -> Floats:
        """Returns some starts in the cells that failed."""
        self._cover.refine(self._prover, budget)
        if not self._cover.is_proved:
            budget.report("following cells", 1 - self._cover.rest().share)
        return self._cover.doubts()

    def _unproved(self, points: Floats) -> Floats:
        return points[~self._prover.follow(points, points, self._budget).is_proved]

    def _rescue(self, points: Floats) -> StartVerdict | None:
        """No cell about a start that fails can pass. So it is refuted, or the prover is made stronger."""
        remedies: list[Callable[[Floats], StartVerdict | None]] = [self._escape]
        if self._rescues < _MOST_RESCUES:
            once = [self._by_invariance, self._late_escape] if not self._rescues else []
            remedies += [self._add_steps, self._add_laws, *once, self._pave]
        if not len(failing := self._unproved(points)):
            return None
        self._rescues += 1
        for remedy in remedies:
            if (verdict := remedy(failing)) is not None:
                return verdict
            if not len(failing := self._unproved(failing)) or self._budget.stop_reason:
                return None
            if self._refuter.unchecked is not None:  # then no proof is likely
                break
        self._failure = failing
        return None

    def _escape(self, points: Floats) -> StartVerdict | None:
        return self._refuter.in_depth(points, _stage(self._budget, "searching for an escape", _ESCAPES))

    def _late_escape(self, points: Floats) -> StartVerdict | None:
        return self._refuter.late(points, _stage(self._budget, "searching for an escape", _ESCAPES))

    def _add_steps(self, points: Floats) -> None:
        self._prover.add_steps(points, _stage(self._budget, "following runs", _STEPS))

    def _add_laws(self, points: Floats) -> None:
        if self._prover.basin.laws:
            self._prover.add_laws(points, self._sample, _stage(self._budget, "designing backup laws", _LAWS))

    def _pave(self, points: Floats) -> None:
        may_go_on = True
        while may_go_on and len(self._unproved(points)):
            basin = self._prover.basin
            may_go_on = self._prover.add_paving(_stage(self._budget, "paving", _PAVING))
            if self._prover.basin is not basin:
                self._prover.add_steps(points, _stage(self._budget, "following runs", _STEPS / 4))

    def _by_invariance(self, _: Floats) -> StartVerdict | None:
        """It needs no rest, so it serves runs that drift for ever, or keep their distance."""
        model, regions = self._model, {}
        if self._prover.starts_are_safe:
            regions["the safe set"] = model.safe
        if has_width(self._initial):
            regions["the initial set"] = self._initial
        for name, region in regions.items():
            budget = _stage(self._budget, "trying invariance", _INVARIANCE)
            with suppress(ModelError):  # a control with no bounds
                is_plain = region.defined_when == ALWAYS and not budget.stop_reason
                if is_plain and (invariance := verify_condition(model, region.condition, budget)):
                    return report.proved_by_invariance(model, name, invariance)
        return None

    def _last_tries(self) -> StartVerdict | None:
        """Narrows down the part that fails, and searches it for escapes."""
        cover = self._cover
        budget, last = self._budget.part(_REPORT_SHARE * self._budget.seconds_left), cover.judged_cells + _REPORT_CELLS
        found = [cover.doubts()]
        while not self._prover.basin.is_empty and cover.judged_cells < last and self._can_refine(budget):
            found.append(self._refine(budget))
        suspects = self._unproved(np.vstack(found))
        return self._escape(suspects) if len(suspects) and not self._budget.stop_reason else None

    def _example(self) -> tuple[Floats, str]:
        """And why it is not proved."""
        prover, cover = self._prover, self._cover
        if self._refuter.unchecked is not None:
            return self._refuter.unchecked, report.UNCHECKED
        if self._failure is None:
            why = report.TOO_MANY_CELLS if cover.can_go_on else report.TOO_FINE
            return cover.example(), report.OUT_OF_TIME if self._budget.stop_reason else why
        example = self._failure[:1]
        if prover.basin.is_empty and prover.cause:
            return example[0], why_no_core(prover.dynamics, prover.cause, self._budget.part(0, grace=1))
        with (budget := self._budget.part(0, grace=1)).cutting_short():
            passage = prover.follow(example, example, budget)
            return example[0], report.why_unproved(prover.basin, int(passage.steps[0]), prover.lingers(passage)[0])
        return example[0], report.OUT_OF_TIME
