"""Finds the multipliers that prove a polytope."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import flint

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides
from dsps.runtime.checkers.polytope import farkas
from dsps.runtime.checkers.polytope.farkas import Multipliers, Obligation, Piece
from dsps.runtime.checkers.polytope.rows import as_floats, size_bits
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, Solution, deepest_point
from dsps.runtime.support.budget import Budget


def certify(model: Model, system: AffineSystem, piece: Piece, budget: Budget) -> list[dict[str, Any]]:
    """A proof for each obligation, each of which the checker has accepted. Raises NotProved or SolveError."""
    proofs = [_prove(obligation, system.size, budget) for obligation in farkas.obligations(system, piece)]
    farkas.check_curved(model, system, piece)
    return proofs


def emptiness(rows: Sequence[Row], strict: Sequence[bool], size: int, open_sides: Sides = CLOSED) -> Multipliers | None:
    radius, solution = deepest_point(rows, size, open_sides)
    if radius > 1e-9:
        return None
    proposals = _proposals(rows, solution, Row((0,) * size, 0))
    return next((found for found in proposals if farkas.is_empty(rows, strict, found, open_sides)), None)


def _prove(obligation: Obligation, size: int, budget: Budget) -> dict[str, Any]:
    premises = obligation.premises
    if obligation.strict and (found := emptiness(premises, obligation.strict, size, obligation.open_sides)) is not None:
        return {"empty": found}
    polyhedron = Polyhedron(size, premises, obligation.open_sides)
    by_normal = {normal.astype("f4").tobytes(): index for index, normal in enumerate(as_floats(premises, size)[0])}
    proofs: list[Multipliers] = []
    for target, normal in zip(obligation.targets, as_floats(obligation.targets, size)[0], strict=True):
        budget.require_time("a polytope was proved")
        # Most targets are facets themselves, and need no program.
        twin = by_normal.get(normal.astype("f4").tobytes())
        if twin is not None and farkas.implies(obligation, [[twin, 1]], target):
            proofs.append([[twin, 1]])
            continue
        if polyhedron.maximum(normal) == math.inf:
            raise NotProved(f"no multipliers show that {obligation.claim}")
        proposals = _proposals(premises, polyhedron.solution(), target)
        if (found := next((m for m in proposals if farkas.implies(obligation, m, target)), None)) is None:
            raise NotProved(f"no multipliers show that {obligation.claim}")
        proofs.append(found)
    return {"rows": proofs}


def _proposals(premises: Sequence[Row], solution: Solution, target: Row) -> Iterator[Multipliers]:
    """The solver's own, which do where there is slack. Then exact ones on the same rows, for a marginal facet."""
    yield [list(pair) for pair in zip(solution.rows.tolist(), solution.multipliers.tolist(), strict=True)]
    for support in dict.fromkeys(
        (tuple(solution.rows.tolist()), tuple(solution.rows[solution.multipliers > 1e-9].tolist()))
    ):
        if support and (weights := _solved_exactly([premises[index] for index in support], target)):
            yield [[index, str(weight)] for index, weight in zip(support, weights, strict=True)]


def _solved_exactly(rows: list[Row], target: Row) -> list[Fraction] | None:
    equations = [list(column) for column in zip(*(row.normal for row in rows), target.normal, strict=True)]
    if not any(target.normal):
        equations.append([1] * (len(rows) + 1))
    echelon, denominator, rank = flint.fmpz_mat(equations).rref()
    weights = [Fraction(0)] * len(rows)
    for equation in echelon.tolist()[:rank]:
        if (pivot := next(place for place, value in enumerate(equation) if value)) == len(rows):
            return None
        weights[pivot] = Fraction(int(equation[-1]) << size_bits(rows[pivot]), int(denominator) << size_bits(target))
    is_printable = all(max(w.numerator, w.denominator).bit_length() < 14_000 for w in weights)  # Python's limit on text
    return weights if min(weights) >= 0 and is_printable else None
