"""From a start to a proved polytope: the iteration under one margin after another."""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.algebra.limits import Box
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.programs.lp import Polyhedron
from dsps.runtime.methods.polytope.programs.multipliers import certify
from dsps.runtime.methods.polytope.search.first_iterates import limit_rows
from dsps.runtime.methods.polytope.search.iteration import Iterate, Limits, iterate, possible_branches
from dsps.runtime.support.errors import SolveError

MARGINS = (3e-2, 3e-3, 3e-4, 3e-5, 1e-6, 1e-8)
DEFAULT_SECONDS = 120.0  # an iteration that does not end must give way to one with a margin
_REFINING_SECONDS = 5.0
_PROVING_GRACE = 0.5  # seconds, for a polytope that closed at the last moment
_MARGIN_SHARE = 0.5  # of the time left, for one margin, so that the next gets a turn


class Proved(NamedTuple):
    piece: Piece
    proofs: list[dict[str, Any]]


class Searched(NamedTuple):
    best: Proved | None
    stopped_by: str | None  # what kept it from a narrower margin, or from any polytope


def stage_seconds(job: Job, by_default: float) -> float:
    """A stage's cap grows with a time limit above the default, so that raising the limit helps every stage."""
    return by_default * max(1.0, float(job.settings.get("time_limit", 0)) / DEFAULT_SECONDS)


def proved(job: Job, system: AffineSystem, found: Iterate) -> Proved | None:
    if found.outcome != "closed":
        return None
    job.budget.report("finding the multipliers")
    piece = found.piece
    try:
        if system.curved:
            piece = piece._replace(box=_bounding_box(system, piece.facets))
        budget = job.budget.part(math.inf, _PROVING_GRACE)
        return Proved(piece, certify(job.model, system, piece, budget, found.hints))
    except (NotProved, SolveError):
        return None


def search(
    job: Job,
    system: AffineSystem,
    start: Sequence[Row],
    margins: Sequence[float],
    limits: Limits,
    iteration: Callable[[AffineSystem, Sequence[Row], float, Limits], Iterate] = iterate,
    refining_seconds: float = _REFINING_SECONDS,
) -> Searched:
    """`margins` are tried in order. The first that is proved is kept, unless the next is narrower and is proved too."""
    maps = [
        step
        for branch in possible_branches(system.branches, start, system.size, system.open_sides)
        for step in branch.maps
    ]
    best: Proved | None = None
    stopped_by = None
    for index, margin in enumerate(margins):
        if best and margin > margins[index - 1]:
            break
        if limits.budget.stop_reason:
            return Searched(best, limits.budget.stop_reason)
        most_seconds = stage_seconds(job, refining_seconds) if best else math.inf
        budget = limits.budget.part(min(limits.budget.seconds_left * _MARGIN_SHARE, most_seconds))
        rows = [*start, *(limit_rows(system, maps, start, min(30 * margin, 0.05)) if margin and maps else ())]
        attempt = iteration(system, rows, margin, limits._replace(budget=budget))
        if found := proved(job, system, attempt):
            best, stopped_by = found, None
            continue
        if attempt.outcome == "closed":  # in floating point, but the exact check disagrees or ran out of time
            stopped_by = job.budget.stop_reason or "resolution"
        stopped_by = attempt.stopped_by or stopped_by
        if best:
            break
    return Searched(best, stopped_by)


def _bounding_box(system: AffineSystem, facets: Sequence[Row]) -> Box:
    polyhedron = Polyhedron(system.size, facets)
    return tuple(
        (
            -Fraction(f"{polyhedron.maximum(-unit) + 2e-8:.8f}"),
            Fraction(f"{polyhedron.maximum(unit) + 2e-8:.8f}"),
        )
        for unit in np.eye(system.size)[: system.states]
    )
