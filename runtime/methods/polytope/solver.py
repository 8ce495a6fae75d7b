"""Chooses how to look for polytopes."""

from dsps.compiler.targets.affine import affine_system
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.findings import Findings, result_of
from dsps.runtime.methods.polytope.measuring import with_reach, with_union_volume
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.methods.polytope.search.causes import unstable_eigenvalue
from dsps.runtime.methods.polytope.search.covering import Survey, cover
from dsps.runtime.methods.polytope.search.iteration import Iterate, Limits
from dsps.runtime.methods.polytope.search.margins import DEFAULT_SECONDS, MARGINS, proved, search, stage_seconds
from dsps.runtime.methods.polytope.search.outer import exact_iterate
from dsps.runtime.methods.polytope.search.snug import Start, snug
from dsps.runtime.methods.polytope.search.starts import circumscribed
from dsps.runtime.support.budget import Budget

_MOST_FACETS = 20_000
_BYTES_PER_ENTRY = 4000  # of a facet, with its preimages and multipliers
_LEAST_MARGIN = 1e-9
# Shares of the time left. An exact iteration that branches out seldom ends, and must give way to one with a margin.
_EXACT_SHARE, _BRANCHING_SHARE, _OUTER_SHARE, _COVERING_SHARE = 0.6, 0.15, 0.25, 0.7
_OUTER_SECONDS, _COVERING_SECONDS = 3.0, 30.0
_OUTER_FACETS, _OUTER_STEPS = 600, 1000


def solve(job: Job) -> PolytopeResult:
    job = job._replace(budget=job.budget.part(job.settings.get("time_limit", DEFAULT_SECONDS)))
    system = affine_system(job.model)
    start = snug(job.model, Start(system, circumscribed(job.model, system)), job.budget)
    if system.has_guards:
        return _covered(job, start, None)
    eigenvalue = unstable_eigenvalue(system)
    limits = _outer_limits(job) if eigenvalue or system.curved else _exact_limits(job, start)
    start, exact = exact_iterate(job.model, start, limits)
    if eigenvalue or exact.outcome == "thin":
        return result_of(job, Findings(start, [], exact, eigenvalue=eigenvalue))
    if system.curved:
        return _covered(job, start, exact)
    return result_of(job, _one_polytope(job, start, exact))


def _limits(job: Job, start: Start, budget: Budget) -> Limits:
    fitting = int(job.budget.memory / (_BYTES_PER_ENTRY * start.system.size))
    if fitting < _MOST_FACETS:
        return Limits(budget, fitting, when_full="memory_limit")
    return Limits(budget, _MOST_FACETS)


def _exact_limits(job: Job, start: Start) -> Limits:
    branches_out = bool(start.system.inputs) or sum(len(branch.maps) for branch in start.system.branches) > 1
    share = _BRANCHING_SHARE if branches_out else _EXACT_SHARE
    return _limits(job, start, job.budget.part(job.budget.seconds_left * share))


def _outer_limits(job: Job) -> Limits:
    """For where the exact iteration can give only an outer bound."""
    seconds = min(job.budget.seconds_left * _OUTER_SHARE, stage_seconds(job, _OUTER_SECONDS))
    return Limits(job.budget.part(seconds), _OUTER_FACETS, _OUTER_STEPS)


def _one_polytope(job: Job, start: Start, exact: Iterate) -> Findings:
    system, limits = start.system, _limits(job, start, job.budget)
    # With controls, a margin also keeps a closed loop in floating point off the very border.
    if not system.inputs and (found := proved(job, system, exact)):
        return Findings(start, [found], exact)
    if exact.outcome == "closed" and (found := search(job, system, start.rows, [_LEAST_MARGIN], limits).best):
        return Findings(start, [found], exact, has_least_margin=True)
    found, stopped_by = search(job, system, start.rows, MARGINS, limits)
    return Findings(start, [found] if found else [], exact, stopped_by)


def _covered(job: Job, start: Start, exact: Iterate | None) -> PolytopeResult:
    job.budget.report("simulating")
    survey = Survey(job, start)
    seconds = min(job.budget.seconds_left * _COVERING_SHARE, stage_seconds(job, _COVERING_SECONDS))
    pieces, stopped_by = cover(job, start, survey, job.budget.part(seconds))
    kept = pieces[:1] if start.system.inputs else pieces
    result = result_of(job, Findings(start, kept, exact, stopped_by, had_no_survivor=not len(survey.starts)))
    return with_reach(job, start, survey, with_union_volume(job, start, kept, result))
