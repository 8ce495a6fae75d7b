"""From a start to a proved polytope: the iteration under one margin after another."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.affine import AffineSystem, Row
from dsps.compiler.model import Box
from dsps.runtime.errors import SolveError
from dsps.runtime.methods import Job
from dsps.runtime.polytope.checker import Piece
from dsps.runtime.polytope.iteration import Iterate, Limits, Tilt, iterate, possible_branches
from dsps.runtime.polytope.lp import Polyhedron
from dsps.runtime.polytope.multipliers import certify
from dsps.runtime.polytope.starts import limit_rows
from dsps.runtime.verdict import NotProved

MARGINS = (3e-2, 3e-3, 3e-4, 3e-5, 1e-6, 1e-8)
_REFINING_SECONDS = 5.0


class Proved(NamedTuple):
    piece: Piece
    proofs: list[dict[str, Any]]


def proved(job: Job, system: AffineSystem, found: Iterate) -> Proved | None:
    if found.outcome != "closed":
        return None
    job.budget.report("finding the multipliers")
    piece = found.piece._replace(box=_bounding_box(system, found.piece.facets)) if system.curved else found.piece
    try:
        return Proved(piece, certify(job.model, system, piece))
    except (NotProved, SolveError):
        return None


def search(
    job: Job,
    system: AffineSystem,
    start: Sequence[Row],
    margins: Sequence[float],
    limits: Limits,
    tilt: Tilt | None = None,
) -> Proved | None:
    """`margins` are tried in order. The first that is proved is kept, unless the next is narrower and is proved too."""
    maps = [step for branch in possible_branches(system.branches, start, system.size) for step in branch.maps]
    best: Proved | None = None
    for index, margin in enumerate(margins):
        if best and margin > margins[index - 1]:
            break
        budget = limits.budget.part(min(limits.budget.seconds_left / 2, _REFINING_SECONDS if best else math.inf))
        rows = [*start, *(limit_rows(system, maps, start, min(30 * margin, 0.05)) if margin and maps else ())]
        found = proved(job, system, iterate(system, rows, margin, limits._replace(budget=budget), tilt))
        if best and not found:
            break
        best = found
    return best


def _bounding_box(system: AffineSystem, facets: Sequence[Row]) -> Box:
    polyhedron = Polyhedron(system.size, facets)
    return tuple(
        (
            -Fraction(f"{polyhedron.maximum(-unit) + 2e-8:.8f}"),
            Fraction(f"{polyhedron.maximum(unit) + 2e-8:.8f}"),
        )
        for unit in np.eye(system.size)[: system.states]
    )
