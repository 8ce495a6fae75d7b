"""From a start to a proved polytope: the iteration, with wider and wider margins until one is proved."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.affine import AffineSystem, Row
from dsps.compiler.model import Box
from dsps.runtime.methods import Job
from dsps.runtime.polytope.checker import Piece
from dsps.runtime.polytope.iteration import Iterate, Limits, Tilt, iterate
from dsps.runtime.polytope.lp import Polyhedron
from dsps.runtime.polytope.multipliers import certify, emptiness
from dsps.runtime.polytope.starts import limit_rows
from dsps.runtime.verdict import NotProved

MARGINS = (1e-9, 1e-6, 1e-4, 3e-3, 3e-2)


class Proved(NamedTuple):
    piece: Piece
    proofs: list[dict[str, Any]]


def proved(job: Job, system: AffineSystem, found: Iterate) -> Proved | None:
    if found.outcome != "closed":
        return None
    job.budget.report("finding the multipliers")
    piece = (
        found.piece._replace(box=_bounding_box(system, found.piece.facets)) if system.curved else found.piece
    )
    try:
        return Proved(piece, certify(job.model, system, piece))
    except NotProved:
        return None


def search(
    job: Job,
    system: AffineSystem,
    start: Sequence[Row],
    margins: Sequence[float],
    limits: Limits,
    tilt: Tilt | None = None,
) -> Proved | None:
    branches = [
        b
        for b in system.branches
        if not b.guard or emptiness([*start, *b.guard], b.strict, system.size) is None
    ]
    maps = [step for branch in branches for step in branch.maps]
    for tries_left, margin in zip(range(len(margins), 0, -1), margins, strict=True):
        budget = limits.budget.part(limits.budget.seconds_left / min(tries_left, 3))
        rows = [*start, *(limit_rows(system, maps, start, 30 * margin) if margin and maps else ())]
        found = iterate(system, rows, margin, limits._replace(budget=budget), tilt)
        if result := proved(job, system, found):
            return result
        if found.outcome == "thin" and margin:  # a wider margin would only cut more
            break
    return None


def _bounding_box(system: AffineSystem, facets: Sequence[Row]) -> Box:
    polyhedron = Polyhedron(system.size, facets)
    return tuple(
        (
            -Fraction(f"{polyhedron.maximum(-unit) + 2e-8:.8f}"),
            Fraction(f"{polyhedron.maximum(unit) + 2e-8:.8f}"),
        )
        for unit in np.eye(system.size)[: system.states]
    )
