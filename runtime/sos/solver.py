"""Looks for a polynomial whose set can be proved: by its own certificate, or else inside a paving."""

import math
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.sos.ball import BallTooSmall
from dsps.compiler.sos.bases import BasisTooLarge
from dsps.compiler.sos.program import DEFAULT_RATE, MARGIN, Formulation, Program
from dsps.runtime.budget import GIGABYTE
from dsps.runtime.errors import InputError, SolveError
from dsps.runtime.methods import Job
from dsps.runtime.sos import shrinking
from dsps.runtime.sos.answer import Answer
from dsps.runtime.sos.backends import choose_backend
from dsps.runtime.sos.checker import Certificate, Squares, check_certificate, check_inside_paving
from dsps.runtime.sos.polynomial import Polynomial
from dsps.runtime.sos.result import PolynomialResult, set_fields
from dsps.runtime.verdict import NotProved
from dsps.runtime.volumes import sampled_volume

_RATES = [Fraction(text) for text in ("0.2", "0.5", "0.75", "0.9", "0.97", "0.99", "0.997", "0.999", "0.9997")]
_SLACKS = (Fraction(1, 10_000), Fraction(1, 1000), Fraction(1, 100))
_WIDER_MARGINS = (30 * MARGIN, 1000 * MARGIN)
_CHEAP_WORK = 1e8
_TINY_SHARE = 2e-3
_SIMULATED = 2000


class _Proposal(NamedTuple):
    program: Program
    answer: Answer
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
        search = _Search(job)
    except BallTooSmall as refusal:
        raise InputError(str(refusal)) from None
    result = search.run()
    notices = [search.backend.notice] if search.backend.notice else []
    stopped_by = job.budget.stop_reason if search.was_cut_short else None
    if stopped_by and not result.volume:
        job.budget.require_time("a set was found")
    return replace(
        result,
        settings={**search.settings, **result.settings},
        warnings=[*notices, *result.warnings],
        stopped_by=stopped_by,
    )


class _Search:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._formulation = Formulation(job.model, job.settings)
        self.backend = choose_backend(job.settings.get("solver"))
        self._degree = job.settings.get("degree") or self._fitting_degree(self._formulation.default_degree()) or 2
        if not self._fits(self._degree):
            fitting = self._fitting_degree(self._degree)
            advice = (
                f"degree = {fitting} would fit"
                if fitting
                else "no degree would; lower the multipliers' degrees, or try another method"
            )
            raise SolveError(
                f"the program of degree {self._degree} is too large for {job.budget.memory / GIGABYTE:.3g} GB; {advice}"
            )
        self._points = job.dynamics.safe_points(2**14)
        self.was_cut_short = False
        self.settings = {
            "degree": self._degree,
            "form": "paper" if self._formulation.is_paper else "robust",
            "solver": self.backend.name,
        }

    def run(self) -> PolynomialResult:
        if self._formulation.is_paper:
            self.settings |= {
                "ball": float(self._formulation.ball.size),
                "alpha": float(self._formulation.alpha or 1),
            }
            return self._without_margin([self._propose(self._degree)])
        tried = self._try_rates()
        for rate, proposal in sorted(tried.items(), key=lambda item: item[1].merit, reverse=True)[:2]:
            if proposal.has_margin and (result := self._certified(proposal, rate)):
                return result
        proposals = []
        for slack in _SLACKS if len(self._job.model.states) <= shrinking.MOST_STATES else _SLACKS[:1]:
            if not self._must_stop():
                with suppress(SolveError):
                    proposals.append(self._propose(self._degree, Fraction(1), slack))
        return self._without_margin([*proposals, *(p for p in tried.values() if p.has_margin)])

    def _fits(self, degree: int) -> bool:
        try:
            return self.backend.memory_needed(self._formulation.program(degree)) <= self._job.budget.memory
        except BasisTooLarge:
            return False

    def _fitting_degree(self, most: int) -> int | None:
        return next((degree for degree in range(most - most % 2, 0, -2) if self._fits(degree)), None)

    def _must_stop(self) -> bool:
        self.was_cut_short |= self._job.budget.stop_reason is not None
        return self.was_cut_short

    def _propose(self, degree: int, rate: Fraction | None = None, slack: Fraction | None = None) -> _Proposal:
        self._job.budget.require_time("a set was found")
        return self._solved(self._formulation.program(degree, rate, slack))

    def _solved(self, program: Program) -> _Proposal:
        answer = self.backend.solve(program, self._job.budget)
        self._must_stop()
        polynomial = Polynomial.rounded(program.monomials, answer.coefficients, self._formulation.scaling)
        return _Proposal(program, answer, polynomial, self._share(polynomial))

    def _share(self, polynomial: Polynomial) -> float:
        return float(np.mean(polynomial.values(self._points) <= 0))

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
        finer = self._climb(
            self._degree, best if tried[best].has_margin else DEFAULT_RATE, 0 if tried[best].has_margin else 1
        )
        return {
            rate: max(filter(None, (tried.get(rate), finer.get(rate))), key=lambda p: p.merit) for rate in tried | finer
        }

    def _climb(self, degree: int, start: Fraction, most_steps: int) -> dict[Fraction, _Proposal]:
        """Walks each way from `start` while that helps. Once upward, it walks on until there is a margin."""
        tried = {start: self._propose(degree, start)}
        place = _RATES.index(start)
        for rates in (_RATES[place + 1 :], _RATES[:place][::-1]):
            for rate in rates[:most_steps]:
                best = max(proposal.merit for proposal in tried.values())
                if self._must_stop() or best > (True, 0.995):
                    return tried
                with suppress(SolveError):
                    tried[rate] = self._propose(degree, rate)
                if best[0] and (rate not in tried or tried[rate].merit <= best):
                    break
        return tried

    def _certified(self, proposal: _Proposal, rate: Fraction) -> PolynomialResult | None:
        """If the solver was too loose for the margin, it tries again with a wider one."""
        for wider in (*_WIDER_MARGINS, None):
            self._job.budget.report("checking the certificate")
            squares = [
                [Squares(block.basis, factor) for block, factor in zip(constraint.blocks, factors, strict=True)]
                for constraint, factors in zip(proposal.program.constraints, proposal.answer.factors, strict=True)
            ]
            certificate = Certificate(rate, self._formulation.ball, squares)
            with suppress(NotProved):
                check_certificate(self._job.model, proposal.polynomial, certificate)
                return self._result(proposal.polynomial, "proved", certificate, settings={"alpha": float(rate)})
            if wider is None or self._must_stop():
                break
            constraints = tuple(replace(constraint, margin=wider) for constraint in proposal.program.constraints)
            proposal = self._solved(replace(proposal.program, constraints=constraints))
        return None

    def _without_margin(self, proposals: list[_Proposal]) -> PolynomialResult:
        polynomials = [proposal.polynomial for proposal in proposals if proposal.share]
        if polynomials and len(self._job.model.states) <= shrinking.MOST_STATES:
            paving = shrinking.Paving(self._job)
            if not self._formulation.is_paper and paving.outer_volume < _TINY_SHARE * self._job.safe_volume.value:
                return self._empty(f"Boxes prove that the maximal set's volume is at most {paving.outer_volume:.3g}.")
            self._job.budget.report("fitting the set into the paving")
            before, after = max(((p, paving.shrunk(p)) for p in polynomials), key=lambda pair: self._share(pair[1]))
            if self._share(after):
                with suppress(NotProved):
                    check_inside_paving(self._job.model, after, paving.boxes)
                    note = (
                        "The set is proved safe because it lies inside a proved paving; it is not shown to "
                        "be invariant "
                        f"itself. It was shrunk by {1 - self._share(after) / self._share(before):.1%} to fit."
                    )
                    return self._result(after, "proved", paving=paving.boxes, notes=[note])
        return self._simulated(polynomials[0]) if polynomials else self._empty()

    def _simulated(self, polynomial: Polynomial) -> PolynomialResult:
        from dsps.runtime.jit import (
            announcing_compilation,  # only here, since numba takes half a second to load
        )
        from dsps.runtime.simulation.open_loop import LONG_HORIZON, EscapeSearch

        self._job.budget.report("searching for escapes")
        values = polynomial.values(self._points)
        inside, order = self._points[values <= 0], np.argsort(-values[values <= 0])
        starts = np.vstack([inside[order[: _SIMULATED // 2]], inside[: _SIMULATED // 2]])
        with announcing_compilation(self._job.budget):
            search = EscapeSearch(self._job.dynamics, budget := self._job.budget.part(math.inf, grace=2.0))
            escaped = search.escapes(starts)
            if escaped.any():
                path = EscapeSearch(self._job.dynamics).worst_from(starts[escaped][-1])
                warning = (
                    f"The solver's set is not safe: {escaped.sum()} of {len(starts)} sampled states escape. Do "
                    "not use it; try --method pave or polytope."
                )
                return self._result(polynomial, "refuted", counterexample=path.to_dict(), warnings=[warning])
        if budget.stop_reason:
            self._job.budget.require_time("the solver's set could be checked")
        warning = (
            f"The set is not proved: no certificate has a margin. None of {len(starts)} sampled states escaped in "
            f"{LONG_HORIZON:,} steps."
        )
        return self._result(polynomial, "numerical", warnings=[warning])

    def _empty(self, cause: str | None = None) -> PolynomialResult:
        polynomial = Polynomial({(0,) * len(self._job.model.states): Fraction(1)}, self._formulation.scaling)
        advice = "form = robust" if self._formulation.is_paper else f"a higher `degree` than {self._degree}"
        warning = (
            f"The set is empty, which does not show that the maximal set is. Try {advice}, or --method pave or "
            "polytope."
        )
        warning = f"The set is empty. {cause} `dsps simulate` shows how a state escapes." if cause else warning
        return PolynomialResult(
            model=self._job.model,
            guarantee="proved",
            volume=0.0,
            warnings=[warning],
            **set_fields(polynomial),
        )

    def _result(
        self, polynomial: Polynomial, guarantee: Any, certificate: Certificate | None = None, **more: Any
    ) -> PolynomialResult:
        if not self._share(polynomial):
            return self._empty()
        job, tries = self._job, 2**17 if len(self._job.model.states) < 4 else 2**19
        volume, error = sampled_volume(lambda at: polynomial.values(at) <= 0, job.dynamics, job.safe_volume, tries)
        fields = set_fields(polynomial, certificate) | more
        return PolynomialResult(model=self._job.model, guarantee=guarantee, volume=volume, volume_error=error, **fields)
