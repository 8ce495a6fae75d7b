"""Chooses how to look for polytopes, and says what was found."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from dsps.compiler.affine import AffineSystem, Row, affine_system
from dsps.runtime.budget import Budget
from dsps.runtime.methods import Job
from dsps.runtime.polytope import geometry
from dsps.runtime.polytope.covering import Survey, cover
from dsps.runtime.polytope.iteration import Iterate, Limits, iterate
from dsps.runtime.polytope.multipliers import emptiness
from dsps.runtime.polytope.result import PolytopeResult, saved_piece, saved_rows
from dsps.runtime.polytope.rows import from_scaled, matrix_of, size_bits
from dsps.runtime.polytope.search import MARGINS, Proved, proved, search
from dsps.runtime.polytope.starts import circumscribed
from dsps.runtime.volumes import Volume, sampled_volume

_DEFAULT_SECONDS = 120.0  # an iteration that does not end must give way to one with a margin
_COVERING_SECONDS = 30.0
_DEFAULT_REACH = 600
_ROUNDING = Fraction(1, 10**12)


def solve(job: Job) -> PolytopeResult:
    system = affine_system(job.model)
    budget = job.budget.part(job.settings.get("time_limit", _DEFAULT_SECONDS))
    facets = int(min(20_000, job.budget.memory / (4000 * system.size)))
    if system.has_guards:
        return _covered(job, system, budget, None)
    growth = _growth(system)
    branches_out = bool(system.inputs) or sum(len(branch.maps) for branch in system.branches) > 1
    limits = Limits(budget.part(budget.seconds_left * (0.15 if branches_out else 0.6)), facets)
    if growth > 1 or system.curved:  # only an outer bound is to be had
        limits = Limits(budget.part(min(budget.seconds_left / 4, 3.0)), 600, 1000)
    exact = iterate(system, circumscribed(job.model, system), 0.0, limits)
    if exact.outcome == "thin" or growth > 1:
        return _result(job, system, [], exact, [_why_empty(system, exact, growth)])
    if system.curved:
        return _covered(job, system, budget, exact)
    # With controls, a margin also keeps a closed loop in floating point off the very border.
    found = None if system.inputs else proved(job, system, exact)
    if not found and exact.outcome == "closed":
        found = search(job, system, system.safe, [1e-9], Limits(budget, facets))
    found = found or search(job, system, system.safe, MARGINS, Limits(budget, facets))
    return _result(job, system, [found] if found else [], exact)


def _covered(job: Job, system: AffineSystem, budget: Budget, exact: Iterate | None) -> PolytopeResult:
    job.budget.report("simulating")
    survey = Survey(job, system)
    pieces = cover(job, system, survey, budget.part(min(budget.seconds_left * 0.7, _COVERING_SECONDS)))
    remarks = [] if len(survey.starts) else ["The set is empty: every simulated run left the safe set."]
    result = _result(job, system, pieces[:1] if system.inputs else pieces, exact, remarks)
    steps = job.settings.get("reach", _DEFAULT_REACH if system.has_guards or system.states > 3 else 0)
    if not pieces or not steps or system.inputs or job.budget.stop_reason:
        return result
    if result._in_polytopes(from_scaled(system, survey.starts)).mean() > 0.995:
        return result
    job.budget.report("measuring the backward reach")
    wider = replace(result, reach_steps=steps, settings={"reach": steps})
    count = int(np.clip(2**13 * np.prod(job.dynamics.widths) / max(job.safe_volume.value, 1e-300), 2**14, 2**18))
    volume, error = sampled_volume(wider._contains, job.dynamics, job.safe_volume, count, job.budget)
    if volume - (error or 0) <= result.volume:
        return result
    note = (
        f"The set is the polytopes (volume {result.volume:.4g}) and every state proved to enter them safely within "
        f"{steps} steps. `contains` and `query` test all of it, and exports hold the polytopes; reach = 0 "
        "leaves the rest out."
    )
    return replace(wider, volume=volume, volume_error=error, notes=[note])


def _result(
    job: Job,
    system: AffineSystem,
    found: Sequence[Proved],
    exact: Iterate | None,
    warnings: Sequence[str] = (),
) -> PolytopeResult:
    if not found and not warnings:
        job.budget.require_time("a polytope was proved")
        warnings = [
            "No invariant polytope could be proved, which does not show that there is no invariant set. Try "
            "--method pave or sos."
        ]
    job.budget.report("measuring the volume")
    measured = sorted(((geometry.volume(p.piece.facets, system), p) for p in found), key=lambda pair: -pair[0].value)
    volume = measured[0][0] if measured else Volume(0.0)
    # Under guards a cut may hold in one mode only, and so says nothing of the maximal set.
    loss = (
        _loss(found[0].piece.facets)
        if len(found) == 1 and (exact or set(found[0].piece.facets) <= set(system.safe))
        else None
    )
    is_maximal = loss is not None and loss < _ROUNDING
    outer = _relaxed(found[0].piece.facets if is_maximal else exact.piece.facets if exact else ())
    outer_volume = volume.value if is_maximal else _outer_volume(job, system, outer, volume)
    notes = []
    if is_maximal:
        notes.append(
            "This is the maximal set" + (f", to within {float(loss):.0e} of the safe set's width." if loss else ".")
        )
    elif found and exact and not system.curved:
        cause = "The controller needs room for rounding" if system.inputs else "The exact iteration does not end"
        notes.append(f"{cause}, so this polytope lies a little inside the maximal set.")
    result = PolytopeResult(
        model=job.model,
        guarantee="proved",
        volume=volume.value,
        volume_error=volume.error,
        outer_volume=outer_volume,
        pieces=[saved_piece(*piece) for _, piece in measured],
        outer_rows=saved_rows(outer),
        scaling=[list(map(str, part)) for part in system.scaling],
        maximal=is_maximal or (not found and outer_volume == 0),
        polytope_volume=volume.value,
        warnings=list(warnings),
        notes=notes,
        stopped_by=None if is_maximal else job.budget.stop_reason,
    )
    if len(found) > 1:
        union = sampled_volume(
            result._in_polytopes, job.dynamics, job.safe_volume, 2**18 if system.states < 4 else 2**20
        )
        if union.value > volume.value:
            return replace(result, volume=union.value, volume_error=union.error, polytope_volume=union.value)
    return result


def _growth(system: AffineSystem) -> float:
    """The largest eigenvalue of a step that nothing can counter, if it is clearly above 1."""
    if system.inputs:
        return 0.0
    spectra = (
        np.linalg.eigvals(matrix_of(step, system.states)[:, :-1]) for branch in system.branches for step in branch.maps
    )
    largest = max(float(np.abs(spectrum).max()) for spectrum in spectra)
    return largest if largest > 1 + 1e-6 else 0.0


def _why_empty(system: AffineSystem, exact: Iterate, growth: float) -> str:
    if growth:
        return (
            f"The set is empty: the model is unstable, with an eigenvalue of size {growth:.6g}, so no invariant "
            "set has an interior."
        )
    steps = f"within {exact.steps} step{'s' * (exact.steps != 1)}"
    if any(step.noise for branch in system.branches for step in branch.maps):
        limits = "safe set and these controls" if system.inputs else "safe set"
        return (
            f"The set is empty: the disturbances are too large for this {limits}, and drive almost every state "
            f"out {steps}."
        )
    return (
        f"The set is empty: almost every state leaves the safe set {steps}, under some sequence of modes and "
        "disturbances."
    )


def _loss(facets: Sequence[Row]) -> Fraction | None:
    """How far the maximal set may reach past the facets."""
    if any(row.outer is None for row in facets):
        return None
    return max(Fraction((row.outer or 0) - row.offset, 1 << size_bits(row)) for row in facets)


def _relaxed(facets: Sequence[Row]) -> list[Row]:
    return [Row(row.normal, row.outer) for row in facets if row.outer is not None]


def _outer_volume(job: Job, system: AffineSystem, outer: list[Row], inner: Volume) -> float | None:
    if not outer:
        return None
    if emptiness(outer, (), system.size) is not None:
        return 0.0
    bounds = [value + (error or 0) for value, error in (geometry.volume(outer, system), job.safe_volume)]
    return max(min(bounds), inner.value, float(np.prod(job.dynamics.widths)) * 1e-9)
