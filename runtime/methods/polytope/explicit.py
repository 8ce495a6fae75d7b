"""Chooses how to look for polytopes."""

from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine import Row, affine_system
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import relaxed
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.findings import Findings, result_of
from dsps.runtime.methods.polytope.programs.extent import restated
from dsps.runtime.methods.polytope.programs.lp import deepest_point
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.methods.polytope.search.covering import SafeSamples, cover
from dsps.runtime.methods.polytope.search.first_iterates import circumscribed
from dsps.runtime.methods.polytope.search.floating import chains, drift, hulls
from dsps.runtime.methods.polytope.search.infeasibility import unstable_eigenvalue
from dsps.runtime.methods.polytope.search.iteration import LEAST_MARGIN, Iterate, Limits, iterate
from dsps.runtime.methods.polytope.search.marginal import attempts as resting
from dsps.runtime.methods.polytope.search.marginal.equilibria import constant_axes
from dsps.runtime.methods.polytope.search.marginal.scaling import frame_of
from dsps.runtime.methods.polytope.search.margins import DEFAULT_SECONDS, MARGINS, proved, search, stage_seconds
from dsps.runtime.methods.polytope.search.outer import exact_iterate, extended, fitted_to, is_proved_empty
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate, rescaled
from dsps.runtime.methods.polytope.search.state_bounds import confinement
from dsps.runtime.methods.polytope.search.unbounded import invented_start, proved_start
from dsps.runtime.methods.polytope.volumes import with_reach, with_union_volume
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.budget import Budget

_MOST_FACETS = 20_000
_BYTES_PER_ENTRY = 4000  # of a facet, with its preimages and multipliers

# Shares of the time left. An exact iteration that branches out seldom ends, and must give way to one with a margin.
_EXACT_SHARE, _BRANCHING_SHARE, _OUTER_SHARE, _COVERING_SHARE = 0.6, 0.15, 0.25, 0.7
_BOUNDING_SHARE, _OPEN_SHARE = 0.25, 0.5  # with no box; the rest is for a search within invented bounds
_OUTER_SECONDS, _OPEN_SECONDS, _COVERING_SECONDS = 3.0, 10.0, 30.0
_OUTER_FACETS, _OUTER_STEPS = 600, 1000
_HULL_STEPS = 30_000
# Once the least margin has made too many facets. Thousands of steps add a margin up, so a narrower one is worth a wait.
_HULL_MARGINS, _HULL_SECONDS = (3e-2, 3e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6), 45.0
_SMALL = 0.02  # an inner radius, in the working scale, at which a closer scale is worth a second iteration
_BRIEF_STEPS, _BRIEF_SECONDS = 50, 2.0  # to find fewer steps than a drift's bound


def solve(job: Job) -> PolytopeResult:
    job = job._replace(budget=job.budget.by_default(job.settings.get("time_limit", DEFAULT_SECONDS)))
    if is_bounded(limits_of((job.model.safe, *job.model.controls))):
        system = affine_system(job.model)
        return _from_start(job, FirstIterate(system, circumscribed(job.model, system)))
    return _without_box(job)


def _without_box(job: Job) -> PolytopeResult:
    """With the bounds that can be proved. Only if that gives nothing are some invented."""
    job.budget.report("bounding the maximal set")
    bounds = confinement(job.model, job.budget.part(job.budget.seconds_left * _BOUNDING_SHARE))
    start = proved_start(job.model, bounds)
    if start and not start.system.open_sides:
        return _from_start(job, start)
    first = _open(job._replace(budget=job.budget.part(job.budget.seconds_left * _OPEN_SHARE)), start) if start else None
    if first and (first.pieces or first.maximal):
        return first
    result = _cut(job, invented_start(job.model, bounds))
    return first if first and not result.pieces else result


def _open(job: Job, start: FirstIterate) -> PolytopeResult:
    """A polyhedron that goes on through the open sides."""
    limits = _outer_limits(job)
    exact = iterate(start.system, start.rows, 0.0, limits)
    if start.system.has_guards:
        found = proved(job, start.system, exact)
        return result_of(job, Findings(start, [found] if found else [], None))
    if exact.outcome == "thin":
        return result_of(job, Findings(start, [], exact))
    if findings := _at_rest(job, start, exact):
        return result_of(job, findings)
    seconds = min(job.budget.seconds_left, stage_seconds(job, _OPEN_SECONDS))
    return result_of(job, _one_polytope(job, start, exact, limits._replace(budget=job.budget.part(seconds))))


def _cut(job: Job, start: FirstIterate) -> PolytopeResult:
    """Within invented bounds, which say nothing of the maximal set."""
    if start.system.has_guards or start.system.curved:
        return _covered(job, start, None)
    if hulls.fits(start.system) and (findings := _by_hulls(job, start)) and findings.pieces:
        return result_of(job, findings._replace(exact=None))
    found, stopped_by = search(job, start.system, start.rows, MARGINS, _limits(job, start, job.budget))
    return result_of(job, Findings(start, [found] if found else [], None, stopped_by))


def _from_start(job: Job, start: FirstIterate) -> PolytopeResult:
    system, start = start.system, rescaled(job.model, start, job.budget)
    if system.has_guards:
        return _covered(job, start, None)
    eigenvalue = unstable_eigenvalue(system)
    if steps := drift.steps_to_empty(start.system, start.rows):
        return result_of(job, Findings(start, [], _emptied(job, start, steps), eigenvalue=eigenvalue))
    if findings := _at_rest(job, start):
        return result_of(job, findings)
    if hulls.fits(start.system) and (findings := _by_hulls(job, start)):
        return result_of(job, findings)
    if not eigenvalue and chains.fits(start.system) and (findings := _by_chains(job, start)):
        return result_of(job, findings)
    limits = _outer_limits(job) if eigenvalue or system.curved else _exact_limits(job, start)
    start, exact = exact_iterate(job.model, start, limits)
    if eigenvalue or exact.outcome == "thin":
        return result_of(job, Findings(start, [], exact, eigenvalue=eigenvalue))
    if system.curved:
        return _covered(job, start, exact)
    return result_of(job, _one_polytope(job, start, exact, _limits(job, start, job.budget)))


def _at_rest(job: Job, start: FirstIterate, exact: Iterate | None = None) -> Findings | None:
    """For a plant that has no room to rest, or whose constant states keep an open iteration going. Else None."""
    if not resting.may_serve(start):
        return None
    frame = frame_of(job.model, start)
    is_endless = exact is not None and exact.outcome != "closed" and bool(constant_axes(start.system))
    if not all(frame.rests) or not (is_endless or resting.is_cramped(frame)):
        return None
    found, pinned = resting.search(job, start, frame), resting.pinned(job.model, frame)
    if not (found or pinned):
        return None
    exact = exact or _outer_at_rest(job, start)
    if not found:
        return Findings(start, [], exact, job.budget.stop_reason, has_no_room=True, pinned=pinned)
    framed = FirstIterate(found.frame.system, found.frame.rows, start.steps)
    rows = extended(start.system, exact, _outer_limits(job).budget)
    bound = Iterate(Piece(tuple(restated(row, start.system, framed.system) for row in rows)), "endless", exact.steps)
    return Findings(framed, [found.proved], bound, is_cut=found.frame.is_cut)


def _outer_at_rest(job: Job, start: FirstIterate) -> Iterate:
    limits = _outer_limits(job)
    if hulls.fits(start.system):
        return hulls.iterate(start.system, start.rows, 0.0, _limits(job, start, limits.budget))
    return iterate(start.system, start.rows, 0.0, limits)


def _emptied(job: Job, start: FirstIterate, steps: int) -> Iterate:
    """The maximal set is known to be empty after so many steps. A brief iteration may need far fewer."""
    limits = Limits(job.budget.part(_BRIEF_SECONDS), _OUTER_FACETS, min(steps, _BRIEF_STEPS))
    brief = iterate(start.system, start.rows, 0.0, limits)
    if is_proved_empty(start.system, relaxed(brief.piece.facets)):
        return brief
    return Iterate(Piece((Row((0,) * start.system.size, -1, -1),)), "thin", steps)


def _by_hulls(job: Job, start: FirstIterate) -> Findings | None:
    """None where exact rows may do better, as with a facet that has no room for a margin."""
    share = job.budget.part(job.budget.seconds_left * _EXACT_SHARE)
    limits = _limits(job, start, share)._replace(steps=_HULL_STEPS)
    last = hulls.iterate(start.system, start.rows, 0.0, limits)
    if last.outcome == "thin" and is_proved_empty(start.system, relaxed(last.piece.facets)):
        return Findings(start, [], last)
    is_small = not last.stopped_by and deepest_point(last.piece.facets, start.system.size)[0] < _SMALL
    if is_small and (tighter := fitted_to(job.model, start, last, limits)):
        return _by_hulls(job, rescaled(job.model, tighter, job.budget))
    if found := proved(job, start.system, last):
        return Findings(start, [found], last, has_least_margin=True)
    if last.outcome != "thin" and drift.has_no_room_to_rest(start.system, start.rows):
        return Findings(start, [], last, has_no_room=True)
    if last.stopped_by in (None, "solver"):
        return None
    limits = limits._replace(budget=job.budget)
    found, stopped_by = search(job, start.system, start.rows, _HULL_MARGINS, limits, hulls.iterate, _HULL_SECONDS)
    if not found:  # exact rows take a margin only where they cut, and so may be fewer
        found, stopped_by = search(job, start.system, start.rows, MARGINS, _limits(job, start, job.budget))
    return Findings(start, [found] if found else [], last, stopped_by)


def _by_chains(job: Job, start: FirstIterate) -> Findings | None:
    last = chains.closed(start.system, start.rows, _limits(job, start, job.budget))
    found = proved(job, start.system, last) if last else None
    return Findings(start, [found], last) if found else None


def _limits(job: Job, start: FirstIterate, budget: Budget) -> Limits:
    fitting = int(job.budget.memory / (_BYTES_PER_ENTRY * start.system.size))
    if fitting < _MOST_FACETS:
        return Limits(budget, fitting, when_full="memory_limit")
    return Limits(budget, _MOST_FACETS)


def _exact_limits(job: Job, start: FirstIterate) -> Limits:
    branches_out = start.system.has_controls or sum(len(branch.maps) for branch in start.system.branches) > 1
    share = _BRANCHING_SHARE if branches_out else _EXACT_SHARE
    return _limits(job, start, job.budget.part(job.budget.seconds_left * share))


def _outer_limits(job: Job) -> Limits:
    """For where the exact iteration can give only an outer bound."""
    seconds = min(job.budget.seconds_left * _OUTER_SHARE, stage_seconds(job, _OUTER_SECONDS))
    return Limits(job.budget.part(seconds), _OUTER_FACETS, _OUTER_STEPS)


def _one_polytope(job: Job, start: FirstIterate, exact: Iterate, limits: Limits) -> Findings:
    system = start.system
    # With controls, a margin also keeps a closed loop in floating point off the very border.
    if not system.has_controls and (found := proved(job, system, exact)):
        return Findings(start, [found], exact)
    if exact.outcome == "closed" and (found := search(job, system, start.rows, [LEAST_MARGIN], limits).best):
        return Findings(start, [found], exact, has_least_margin=True)
    found, stopped_by = search(job, system, start.rows, MARGINS, limits)
    return Findings(start, [found] if found else [], exact, stopped_by)


def _covered(job: Job, start: FirstIterate, exact: Iterate | None) -> PolytopeResult:
    job.budget.report("simulating")
    searching = job
    if not is_bounded(job.model.safe.limits):
        searching = job._replace(dynamics=Dynamics(job.model, start.system.scaling.box[: start.system.states]))
    survey = SafeSamples(searching, start)
    seconds = min(job.budget.seconds_left * _COVERING_SHARE, stage_seconds(job, _COVERING_SECONDS))
    pieces, stopped_by = cover(searching, start, survey, job.budget.part(seconds))
    kept = pieces[:1] if start.system.has_controls else pieces
    result = result_of(job, Findings(start, kept, exact, stopped_by, had_no_survivor=not len(survey.starts)))
    return with_reach(job, start, survey, with_union_volume(job, start, kept, result))
