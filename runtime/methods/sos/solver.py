"""Looks for a polynomial whose set can be proved: over the whole safe set, near the set alone, or inside a paving."""

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.targets.sos.ball import BallTooSmall
from dsps.compiler.targets.sos.bases import BasisTooLarge
from dsps.compiler.targets.sos.program import DEFAULT_RATE, MARGIN, Formulation, SosProgram
from dsps.runtime.checkers.sos.certificate import Certificate, LocalCertificate, check_certificate, check_inside_paving
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.sos import shrinking
from dsps.runtime.methods.sos.backends import choose_backend
from dsps.runtime.methods.sos.local.search import LocalSearch
from dsps.runtime.methods.sos.local.simulation import Simulation
from dsps.runtime.methods.sos.result import PolynomialResult, set_fields
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.numerics.volumes import sampled_volume
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import InputError, SolveError

_RATES = [Fraction(text) for text in ("0.2", "0.5", "0.75", "0.9", "0.97", "0.99", "0.997", "0.999", "0.9997")]
_SLACKS = (Fraction(1, 10_000), Fraction(1, 1000), Fraction(1, 100))
_WIDER_MARGINS = (30 * MARGIN, 1000 * MARGIN)
_CHEAP_WORK = 1e8
_HOPELESS_ERROR = 1.0  # the program is beyond the solver's precision, at any rate
_TINY_SHARE = 2e-3
_ENOUGH = 0.9  # of the states that seem to stay safe; with so many, no other way is tried
_CLEAR_GAIN = 1.05
_LOCAL_SHARE = 0.7  # of the time left, where a paving may yet be needed
_SIMULATED = 2000
_SEARCH_SHARE = 0.9  # of the time left; the rest is kept for proving what was found
_OVERTIME = 1.0  # seconds, for all the stages together that turn a proposal into a result
_MULTIPLIERS = {"multiplier_degree", "safe_multiplier_degree"}


class _Proposal(NamedTuple):
    program: SosProgram
    answer: SdpSolution
    polynomial: Polynomial
    share: float  # of the safe set

    @property
    def has_margin(self) -> bool:
        return self.answer.shortfall < MARGIN / 2 and self.answer.error < 1e-3

    @property
    def merit(self) -> tuple[bool, float]:
        return self.has_margin, self.share if self.has_margin else -self.answer.shortfall - self.answer.error


def solve(job: Job) -> PolynomialResult:
    job.budget.report("finding the ball")
    try:
        search = _SosSearch(job)
    except BallTooSmall as refusal:
        raise InputError(str(refusal)) from None
    result = search.run()
    notices = [search.backend.notice] if search.backend.notice else []
    if not result.volume and not result.volume_error and search.stopped_by in ("time_limit", "interrupt"):
        job.budget.require_time("a set was found")
    return replace(
        result,
        settings={**search.settings, **result.settings},
        warnings=[*notices, *result.warnings],
        notes=[*result.notes, *search.notes, *messages.more_room(search.stopped_by)],
        stopped_by=search.stopped_by,
    )


class _SosSearch:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._formulation = Formulation(job.model, job.settings)
        self.backend = choose_backend(job.settings.get("solver"))
        wanted = job.settings.get("degree") or self._formulation.default_degree()
        self._degree = job.settings.get("degree") or self._fitting_degree(wanted) or 2
        if not self._fits(self._degree):
            fitting, has_multipliers = self._fitting_degree(self._degree), bool(_MULTIPLIERS & job.settings.keys())
            raise SolveError(
                messages.program_too_large(job.model, self._degree, job.budget.memory, fitting, has_multipliers)
            )
        self._points = job.dynamics.safe_points(2**14)
        self._searching = job.budget.part(job.budget.seconds_left * _SEARCH_SHARE)
        self.stopped_by: str | None = None
        self.notes = [messages.lowered_degree(wanted, self._degree)] if self._degree < wanted - wanted % 2 else []
        self.settings = {"degree": self._degree, "form": self._formulation.form, "solver": self.backend.name}

    def run(self) -> PolynomialResult:
        if self._formulation.is_paper:
            self.settings |= {"ball": float(self._formulation.ball.size), "alpha": float(self._formulation.alpha or 1)}
            return self._without_margin([self._propose(self._degree)])
        try:
            tried = self._try_rates()
        except SolveError:  # as where a step leads so far that the program is beyond the doubles
            if local := self._local():
                return local
            raise
        whole = self._best_certified(tried)
        local = None if whole and self._is_nearly_maximal(whole) else self._local()
        if whole:
            return local if local and local.volume > whole.volume else whole
        if local and not self._may_gain_by_paving(local):
            return local
        slacks = _SLACKS if len(self._job.model.states) <= shrinking.MOST_STATES else _SLACKS[:1]
        attempts = filter(None, (self._attempt(self._degree, Fraction(1), slack) for slack in slacks))
        proposals = [*attempts, *(proposal for proposal in tried.values() if proposal.has_margin)]
        return self._larger_in_paving(local, proposals) if local else self._without_margin(proposals)

    def _best_certified(self, tried: dict[Fraction, _Proposal]) -> PolynomialResult | None:
        for rate, proposal in sorted(tried.items(), key=lambda item: item[1].merit, reverse=True)[:2]:
            if proposal.has_margin and (result := self._certified(proposal, rate)):
                return result
            if self._job.budget.stop_reason:
                break
        return None

    @cached_property
    def _survey(self) -> Simulation:
        return Simulation(self._job.dynamics, self._searching)

    def _is_nearly_maximal(self, result: PolynomialResult) -> bool:
        if result.volume >= _ENOUGH * self._job.safe_volume.value or self._formulation.alpha:
            return True
        basin = self._survey.basin
        return bool(basin and result.volume and math.log(result.volume / _ENOUGH) >= basin.log_volume)

    def _local(self) -> PolynomialResult | None:
        """A given `alpha` asks for that constant rate, and so not for this."""
        if self._formulation.alpha or not self._job.safe_volume.value or self._must_stop():
            return None
        may_pave = len(self._job.model.states) <= shrinking.MOST_STATES
        budget = self._searching.part(self._searching.seconds_left * (_LOCAL_SHARE if may_pave else 1))
        search = LocalSearch(self._job, self._survey, budget)
        found = search.run()
        self.stopped_by = self._searching.stop_reason or self.stopped_by or search.stopped_by
        if not found:
            return None
        self.notes = []  # they are about the other program's degree
        settings = {"degree": found.degree, "solver": "sampled"}
        return self._measured(found.u, "proved", found.certificate, settings=settings, notes=[messages.LOCAL_SET])

    def _may_gain_by_paving(self, local: PolynomialResult) -> bool:
        return len(self._job.model.states) <= shrinking.MOST_STATES and not self._is_nearly_maximal(local)

    def _larger_in_paving(self, local: PolynomialResult, proposals: list[_Proposal]) -> PolynomialResult:
        """A set that is only safe must be clearly larger than one that is invariant."""
        least = local.volume * _CLEAR_GAIN
        polynomials = [p.polynomial for p in proposals if p.share * self._job.safe_volume.value > least]
        if not polynomials or self._must_stop():
            return local
        paving = shrinking.Paving(self._job)
        paved = self._inside_paving(polynomials, paving)
        if not paved or paved.volume <= least:
            return local
        self.stopped_by = self.stopped_by or paving.stopped_by
        return paved

    def _fits(self, degree: int) -> bool:
        try:
            return self.backend.memory_needed(self._formulation.program(degree)) <= self._job.budget.memory
        except BasisTooLarge:
            return False

    def _fitting_degree(self, most: int) -> int | None:
        return next((degree for degree in range(most - most % 2, 0, -2) if self._fits(degree)), None)

    @cached_property
    def _finishing(self) -> Budget:
        return self._job.budget.part(math.inf, _OVERTIME)

    def _must_stop(self) -> bool:
        self.stopped_by = self._searching.stop_reason or self.stopped_by
        return self._searching.stop_reason is not None

    def _attempt(self, degree: int, rate: Fraction, slack: Fraction | None = None) -> _Proposal | None:
        """A proposal that the search can do without."""
        if self._must_stop():
            return None
        try:
            return self._propose(degree, rate, slack)
        except SolveError:
            self._gave_up()
            return None

    def _gave_up(self) -> None:
        self.stopped_by = self._searching.stop_reason or self.stopped_by or "solver"

    def _propose(self, degree: int, rate: Fraction | None = None, slack: Fraction | None = None) -> _Proposal:
        self._searching.require_time("a set was found")
        return self._solved(self._formulation.program(degree, rate, slack))

    def _solved(self, program: SosProgram) -> _Proposal:
        answer = self.backend.solve(program, self._searching)
        self._must_stop()
        polynomial = Polynomial.rounded(program.monomials, answer.coefficients, self._formulation.scaling)
        return _Proposal(program, answer, polynomial, self._share(polynomial))

    def _share(self, polynomial: Polynomial) -> float:
        return int(np.count_nonzero(polynomial.values(self._points) <= 0)) / max(len(self._points), 1)

    def _try_rates(self) -> dict[Fraction, _Proposal]:
        """The best rate depends on how fast the system contracts. A cheap degree finds it first."""
        if alpha := self._formulation.alpha:
            return {alpha: self._propose(self._degree, alpha)}
        scout = self._degree
        while scout > 2 and self._formulation.program(scout).work > _CHEAP_WORK / (
            1 if self.backend.name == "sampled" else 20
        ):
            scout -= 2
        tried = self._climb(scout, DEFAULT_RATE, len(_RATES))
        if scout == self._degree or self._must_stop():
            return tried
        best = max(tried, key=lambda rate: tried[rate].merit)
        start, most_steps = (best, 0) if tried[best].has_margin else (DEFAULT_RATE, 1)
        try:
            finer = self._climb(self._degree, start, most_steps)
        except SolveError:
            self._gave_up()
            return tried
        return {
            rate: max(filter(None, (tried.get(rate), finer.get(rate))), key=lambda p: p.merit) for rate in tried | finer
        }

    def _climb(self, degree: int, start: Fraction, most_steps: int) -> dict[Fraction, _Proposal]:
        """Walks each way from `start` while that helps. Once upward, it walks on until there is a margin."""
        tried = {start: self._propose(degree, start)}
        if tried[start].answer.error > _HOPELESS_ERROR:
            return tried
        place = _RATES.index(start)
        for rates in (_RATES[place + 1 :], _RATES[:place][::-1]):
            for rate in rates[:most_steps]:
                best = max(proposal.merit for proposal in tried.values())
                if best > (True, 0.995) or self._must_stop():
                    return tried
                if proposal := self._attempt(degree, rate):
                    tried[rate] = proposal
                if best[0] and (rate not in tried or tried[rate].merit <= best):
                    break
        return tried

    def _certified(self, proposal: _Proposal, rate: Fraction) -> PolynomialResult | None:
        """If the solver was too loose for the margin, it tries again with a wider one."""
        for wider in (*_WIDER_MARGINS, None):
            self._job.budget.report("checking the certificate")
            certificate = Certificate(rate, self._formulation.ball, proposal.answer.squares(proposal.program))
            with suppress(NotProved):
                check_certificate(self._job.model, proposal.polynomial, certificate)
                return self._result(proposal.polynomial, "proved", certificate, settings={"alpha": float(rate)})
            if wider is None or self._must_stop():
                break
            constraints = tuple(replace(constraint, margin=wider) for constraint in proposal.program.constraints)
            try:
                proposal = self._solved(replace(proposal.program, constraints=constraints))
            except SolveError:
                self._gave_up()
                break
        return None

    def _without_margin(self, proposals: list[_Proposal]) -> PolynomialResult:
        polynomials = [proposal.polynomial for proposal in proposals if proposal.share]
        if polynomials and len(self._job.model.states) <= shrinking.MOST_STATES:
            paving = shrinking.Paving(self._job)
            self.stopped_by = self.stopped_by or paving.stopped_by
            if not self._formulation.is_paper and paving.outer_volume < _TINY_SHARE * self._job.safe_volume.value:
                return self._empty(
                    messages.within_window(self._job.model, messages.no_room_for_polynomial(paving.outer_volume))
                )
            if result := self._inside_paving(polynomials, paving):
                return result
        return self._simulated(polynomials[0]) if polynomials else self._empty()

    def _inside_paving(self, polynomials: list[Polynomial], paving: shrinking.Paving) -> PolynomialResult | None:
        self._job.budget.report("fitting the set into the paving")
        pairs = [(polynomial, paving.shrunk(polynomial, self._finishing)) for polynomial in polynomials]
        self.stopped_by = self._finishing.stop_reason or self.stopped_by
        before, after = max(pairs, key=lambda pair: self._share(pair[1]))
        if not self._share(after):
            return None
        try:
            check_inside_paving(self._job.model, after, paving.boxes)
        except NotProved:
            return None
        note = messages.inside_paving(1 - self._share(after) / self._share(before))
        return self._result(after, "proved", paving=paving.boxes, notes=[note])

    def _simulated(self, polynomial: Polynomial) -> PolynomialResult:
        from dsps.runtime.numerics.jit import announcing_compilation
        from dsps.runtime.simulation.open_loop import LONG_HORIZON, EscapeSearch

        self._job.budget.report("searching for escapes")
        values = polynomial.values(self._points)
        inside, order = self._points[values <= 0], np.argsort(-values[values <= 0])
        starts = np.vstack([inside[order[: _SIMULATED // 2]], inside[: _SIMULATED // 2]])
        with announcing_compilation(self._finishing):
            escaped = EscapeSearch(self._job.dynamics, self._finishing).escapes(starts)
            if escaped.any():
                path = EscapeSearch(self._job.dynamics).worst_from(starts[escaped][-1])
                warning = messages.refuted(int(escaped.sum()), len(starts))
                return self._result(polynomial, "refuted", counterexample=path.to_dict(), warnings=[warning])
        self._finishing.require_time("the solver's set could be checked")
        return self._result(polynomial, "numerical", warnings=[messages.only_numerical(len(starts), LONG_HORIZON)])

    def _empty(self, warning: str | None = None) -> PolynomialResult:
        polynomial = Polynomial({(0,) * len(self._job.model.states): Fraction(1)}, self._formulation.scaling)
        if not warning:
            higher = self._degree + 2
            is_worth_naming = not self.stopped_by and self._fits(higher)
            warning = messages.no_polynomial(self._formulation.is_paper, higher if is_worth_naming else None)
        return PolynomialResult(
            model=self._job.model, guarantee="proved", volume=0.0, warnings=[warning], **set_fields(polynomial)
        )

    def _result(
        self, polynomial: Polynomial, guarantee: Any, certificate: Certificate | None = None, **more: Any
    ) -> PolynomialResult:
        return self._measured(polynomial, guarantee, certificate, **more) if self._share(polynomial) else self._empty()

    def _measured(
        self, polynomial: Polynomial, guarantee: Any, certificate: Certificate | LocalCertificate | None, **more: Any
    ) -> PolynomialResult:
        job, tries = self._job, 2**17 if len(self._job.model.states) < 4 else 2**19
        volume, error = sampled_volume(
            lambda at: polynomial.values(at) <= 0,
            job.dynamics,
            job.safe_volume,
            tries,
            job.budget,
            level=polynomial.values,
        )
        fields = set_fields(polynomial, certificate) | more
        return PolynomialResult(model=self._job.model, guarantee=guarantee, volume=volume, volume_error=error, **fields)
