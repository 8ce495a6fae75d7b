"""Starts a set from simulation or about a rest, grows it, and does so again at each degree that is quick enough."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.scaling import Scaling, short_above
from dsps.compiler.targets.sos.bases import BasisTooLarge
from dsps.compiler.targets.sos.claims import within_window
from dsps.runtime.checkers.sos.certificate import LocalCertificate, check_local_certificate
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.sos import interior_point
from dsps.runtime.methods.sos.local.equilibrium_subspace import (
    SplitCoordinates,
    SubspacePrograms,
    central_rest,
    holdings,
)
from dsps.runtime.methods.sos.local.fitting import Fitted, ball, fitted
from dsps.runtime.methods.sos.local.growth import Stage, certificate_of, fenced, first_stage, next_stage
from dsps.runtime.methods.sos.local.point_clouds import box_about, box_within
from dsps.runtime.methods.sos.local.programs import LocalPrograms
from dsps.runtime.methods.sos.local.simulation import SampledBasin, Simulation
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_EFFORT = 45.0  # seconds, as `LocalPrograms.round_seconds` reckons them
_FIRST_LEAP = 4  # this degree gains so much on an ellipsoid that one round of it is worth having
_LEAST_ROUNDS = 3  # for which a higher degree is worth starting
_ASKED_ROUNDS = 6  # that a degree gets if the user names it
_LOWER_SHARE = 0.25  # of the effort left, for a degree that is not the last
_MOST_DEGREE, _LAST_HOPE = 10, 6  # with no set by the second, higher degrees are not tried
_GROWING_SHARE = 0.75  # of the time left; the rest is kept for the proof
_MARGIN = 1e-3  # where u is of size 1, and steps are as long as the set is wide
_LEAST_LOSS, _MOST_LOSS = 1e-6, 0.3  # in a step near a rest: less cannot be told from none, and more is not needed
_LOSS_IN_MARGINS = 20  # at least
_DECAY = 100  # margins by which the first constant rate is below 1
_LEAST_DECAY = 2  # u >= -1 must fall by one margin at a rest, and any more would rule out slow ones
_RAISE = 0.15  # of a guess, which drops the border where it is wrong
_ZOOMS = 0.4 ** np.arange(6)  # of the basin's extent, for a ball about a rest
_GOOD_START = 0.6  # of its guess's volume
_SMALL_GAIN, _PATIENCE = 0.01, 2  # so many rounds in which the logarithm of the volume gains less end a degree
_NEARLY_ALL = 0.95
_DRIFT = 0.1  # of a radius: a box that is further than this from the best one is replaced
_PROOF_TRIES = 3

Maker = Callable[[Scaling, Fraction], LocalPrograms]  # from a box and a margin


class LocalSet(NamedTuple):
    u: Polynomial
    certificate: LocalCertificate
    degree: int


class LocalSearch:
    def __init__(self, job: Job, survey: Simulation, budget: Budget) -> None:
        self._job, self._survey, self._budget = job, survey, budget
        self._growing = budget.part(budget.seconds_left * _GROWING_SHARE)
        self._model, self._effort = within_window(job.model), _EFFORT
        self._best: Stage | None = None  # proved
        self._found: LocalSet | None = None
        self.stopped_by: str | None = None

    def run(self) -> LocalSet | None:
        """Each set that it returns has passed the checker."""
        with np.errstate(all="ignore"):
            if basin := self._survey.basin:
                box = box_about(basin.members, self._job.dynamics)
                margin = short_above(Fraction(_MARGIN * self._survey.pace(basin.members, box)), 1)
                self._each_way(basin, box, margin)
        return self._found

    def _must_stop(self) -> bool:
        self.stopped_by = self._growing.stop_reason
        return self.stopped_by is not None

    def _each_way(self, basin: SampledBasin, box: Scaling, margin: Fraction) -> None:
        """Where a mode's rests are held and none is stable, a margin seldom exists, so it is sought last."""
        held = list(holdings(self._model))
        may_have_margin = not held or self._survey.has_stable_rest
        if may_have_margin:
            self._by_degrees(basin, box, margin)
        self._about_held_rests(held, box, margin)
        if not may_have_margin and not self._found:
            self._by_degrees(basin, box, margin)

    def _about_held_rests(self, held: list[SplitCoordinates], box: Scaling, margin: Fraction) -> None:
        for holding in held:
            if (rest := central_rest(holding, self._job.dynamics)) is not None:
                make = partial(SubspacePrograms, self._model, holding=holding)
                self._prove(self._grown(self._about(rest, make, box, margin), make, self._effort / 2))

    def _by_degrees(self, basin: SampledBasin, box: Scaling, margin: Fraction) -> None:
        asked = self._job.settings.get("degree")
        ladder = list(self._affordable(box, margin, asked))
        for make, programs in ladder:
            is_last = programs is ladder[-1][1]
            if is_last and asked:
                self._effort = max(self._effort, _ASKED_ROUNDS * programs.round_seconds)
            if not self._is_worth_trying(programs, basin) or self._must_stop():
                break
            reserve = 0.0 if is_last else self._effort * (1 - _LOWER_SHARE)
            starts = [self._best, *self._from_guess(programs, basin, reserve)]
            if programs.degree == 2 and not any(start and start.is_feasible for start in starts):
                starts += [self._about(rest, make, box, margin) for rest in self._survey.rests]
            start = max(filter(None, starts), key=lambda stage: (stage.is_feasible, stage.log_volume), default=None)
            self._prove(self._grown(start, make, reserve))

    def _is_worth_trying(self, programs: LocalPrograms, basin: SampledBasin) -> bool:
        if not self._best:
            return programs.degree <= _LAST_HOPE and self._effort > 0
        has_effort = programs.degree <= _FIRST_LEAP or self._effort >= _LEAST_ROUNDS * programs.round_seconds
        return has_effort and self._best.log_volume < basin.log_volume + math.log(_NEARLY_ALL)

    def _affordable(self, box: Scaling, margin: Fraction, asked: int | None) -> Iterator[tuple[Maker, LocalPrograms]]:
        multipliers = self._job.settings.get("multiplier_degree")
        for degree in range(2, (asked or _MOST_DEGREE) + 1, 2):

            def make(box: Scaling, margin: Fraction, degree: int = degree) -> LocalPrograms:
                return LocalPrograms(self._model, box, degree, multipliers, margin)

            try:
                programs = make(box, margin)
            except BasisTooLarge:
                return
            is_slow = not asked and programs.round_seconds > _EFFORT
            if is_slow or interior_point.memory_needed(programs.largest) > self._budget.memory:
                return
            yield make, programs

    def _from_guess(self, programs: LocalPrograms, basin: SampledBasin, reserve: float) -> list[Stage]:
        """With the guess's own multipliers, which is best where it is nearly right; and else with a constant rate."""
        if not (guess := self._guess(programs, basin)):
            return []
        stage = self._move(programs, partial(next_stage, programs, guess))
        is_good = stage and stage.is_feasible and (stage.u.values(guess.members) <= 0).mean() > _GOOD_START
        if is_good or self._effort - reserve < programs.round_seconds:
            return [stage] if stage else []
        other = self._move(programs, partial(first_stage, programs, guess, 1 - _DECAY * programs.margin))
        return list(filter(None, (stage, other)))

    def _guess(self, programs: LocalPrograms, basin: SampledBasin) -> Fitted | None:
        self._budget.report(f"fitting a polynomial of degree {programs.degree}")
        with suppress(SolveError, np.linalg.LinAlgError):
            whole = fitted(self._survey, basin, programs.scaling, programs.monomials)
            guess = whole and whole.within(whole.u.raised_by(_RAISE))
            return guess and fenced(programs, guess, self._growing)
        return None

    def _about(self, rest: Floats, make: Maker, box: Scaling, margin: Fraction) -> Stage | None:
        """Within the largest of some balls in which one quadratic falls at every step."""
        for own_margin, rate in _first_rates(self._survey.contraction(rest, box), margin):
            for zoom in _ZOOMS:
                if self._effort <= 0 or self._must_stop():
                    return None
                radius = zoom * np.array(box.radius, dtype=float)
                programs = make(box_within(rest, radius, self._job.dynamics), own_margin)
                guess = ball(rest, radius, programs.scaling, programs.monomials)
                if (stage := self._move(programs, partial(first_stage, programs, guess, rate))) and stage.is_feasible:
                    return stage
        return None

    def _grown(self, stage: Stage | None, make: Maker, reserve: float) -> list[Stage]:
        """The stages on the way, until the gains are small or only the reserve of effort is left."""
        stages: list[Stage] = []
        idle, programs = 0, None
        while stage and idle < _PATIENCE:
            stages.append(stage)
            box = box_about(stage.members, self._job.dynamics)
            if programs is None or _has_drifted(programs.scaling, box):
                programs = make(box, stage.programs.margin)
            if self._effort - reserve < programs.round_seconds:
                break
            stage = self._move(programs, partial(next_stage, programs, stage))
            record = max((_volume(one) for one in stages if one.is_feasible), default=-math.inf)
            idle = 0 if stage and stage.is_feasible and stage.log_volume > record + _SMALL_GAIN else idle + 1
        return [*stages, stage] if stage and idle >= _PATIENCE else stages

    def _move(self, programs: LocalPrograms, move: Callable[[Budget], Stage | None]) -> Stage | None:
        self._effort -= programs.round_seconds
        stage = None
        with suppress(SolveError, np.linalg.LinAlgError):
            stage = None if self._must_stop() else move(self._growing)
        return None if self._must_stop() else stage  # a solver that was stopped gives what it has, however poor

    def _prove(self, stages: list[Stage]) -> None:
        """Keeps the largest that passes the checker. Each further try goes twice as far down the list."""
        better = [stage for stage in stages if stage.is_feasible and stage.log_volume > _volume(self._best)]
        better.sort(key=_volume, reverse=True)
        for stage in (better[place] for tried in range(_PROOF_TRIES) if (place := 2**tried - 1) < len(better)):
            if self._budget.stop_reason:
                self.stopped_by = self._budget.stop_reason
                return
            self._effort -= stage.programs.round_seconds / 2
            with suppress(SolveError, NotProved):
                certificate = certificate_of(stage, self._budget)
                self._budget.report("checking the certificate")
                check_local_certificate(self._job.model, stage.u, certificate)
                self._best, self._found = stage, LocalSet(stage.u, certificate, stage.programs.degree)
                return


def _first_rates(contraction: float, margin: Fraction) -> list[tuple[Fraction, Fraction]]:
    """Margins, each with a constant rate. A disturbance needs one near the rest's own, and switching may need more."""
    if contraction > 1 - _LEAST_LOSS:
        return [(margin, 1 - _LEAST_DECAY * margin)]
    loss = short_above(Fraction(min(1 - contraction, _MOST_LOSS)), 2)
    margin = min(margin, loss / _LOSS_IN_MARGINS)
    return [(margin, 1 - loss), (margin, 1 - _LEAST_DECAY * margin)]


def _volume(stage: Stage | None) -> float:
    return stage.log_volume if stage else -math.inf


def _has_drifted(box: Scaling, wanted: Scaling) -> bool:
    (centre, radius), (other_centre, other_radius) = np.array(box, dtype=float), np.array(wanted, dtype=float)
    return bool((np.abs(centre - other_centre) + np.abs(radius - other_radius) > _DRIFT * radius).any())
