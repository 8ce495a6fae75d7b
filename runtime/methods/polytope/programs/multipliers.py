"""Finds the multipliers that prove a polytope."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from dsps.compiler.intervals.work import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides
from dsps.runtime.checkers.polytope import farkas
from dsps.runtime.checkers.polytope.farkas import InputObligation, Multipliers, Obligation, Piece
from dsps.runtime.checkers.polytope.rows import as_floats, size_bits
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.programs.corners import corner_proof
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, Solution, deepest_point
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

Hints = Mapping[tuple[int, ...], Multipliers]  # by a target's normal: multipliers of the facets, to try first
_FEW_ROWS = 8  # of a level, whose pairs cost less than a hull
_MOST_ROWS = 900  # of a level, for a program on each pair
_MOST_BITS = 14_000  # of a weight, which is saved as text; Python writes no longer number


def certify(
    model: Model, system: AffineSystem, piece: Piece, budget: Budget, hints: Hints | None = None
) -> list[dict[str, Any]]:
    """A proof for each obligation, each of which the checker has accepted. Raises NotProved or SolveError."""
    proofs = [
        _prove_inputs(obligation, system.size, budget)
        if isinstance(obligation, InputObligation)
        else _prove(obligation, system.size, budget, hints or {})
        for obligation in farkas.obligations(system, piece)
    ]
    farkas.check_curved(model, system, piece)
    return proofs


def emptiness(rows: Sequence[Row], strict: Sequence[bool], size: int, open_sides: Sides = CLOSED) -> Multipliers | None:
    radius, solution = deepest_point(rows, size, open_sides)
    if radius > 1e-9:
        return None
    proposals = _proposals(rows, solution, Row((0,) * size, 0))
    return next((found for found in proposals if farkas.is_empty(rows, strict, found, open_sides)), None)


def _prove_inputs(obligation: InputObligation, size: int, budget: Budget) -> dict[str, Any]:
    if len(obligation.level) > _FEW_ROWS and not obligation.open_sides and (proof := corner_proof(obligation, size)):
        return proof
    if len(obligation.level) > _MOST_ROWS:
        raise NotProved(f"no corners show that {obligation.claim}")
    return _prove(obligation.by_elimination(), size, budget, {})


def _prove(obligation: Obligation, size: int, budget: Budget, hints: Hints) -> dict[str, Any]:
    premises = obligation.premises
    if obligation.strict and (found := emptiness(premises, obligation.strict, size, obligation.open_sides)) is not None:
        return {"empty": found}
    normals, offsets = as_floats(premises, size)
    keys, polyhedron = _keys(normals), None
    tightest = {keys[index]: index for index in np.argsort(-offsets, kind="stable").tolist()}
    proofs: list[Multipliers] = []
    directions = as_floats(obligation.targets, size)[0]
    for target, direction, key in zip(obligation.targets, directions, _keys(directions), strict=True):
        budget.require_time("a polytope was proved")
        spend(1e-5 * size)
        # Most targets are facets themselves, and need no program.
        found = hints.get(target.normal, [[tightest[key], 1]] if key in tightest else [])
        if not farkas.implies(obligation, found, target):
            if polyhedron is None:
                polyhedron = Polyhedron(size, (), obligation.open_sides)
                polyhedron.add(normals, offsets)
            found = _by_program(obligation, polyhedron, target, direction)
        proofs.append(found)
    return {"rows": proofs}


def _keys(normals: Floats) -> list[bytes]:
    """Equal for normals that differ by rounding, as a rule."""
    return [normal.tobytes() for normal in normals.round(12) + 0.0]


def _by_program(obligation: Obligation, polyhedron: Polyhedron, target: Row, direction: Floats) -> Multipliers:
    if polyhedron.maximum(direction) < math.inf:
        for proposal in _proposals(obligation.premises, polyhedron.solution(), target):
            if farkas.implies(obligation, proposal, target):
                return proposal
    raise NotProved(f"no multipliers show that {obligation.claim}")


def _proposals(premises: Sequence[Row], solution: Solution, target: Row) -> Iterator[Multipliers]:
    """The solver's own, which do where there is slack. Then exact ones on the same rows, for a marginal facet."""
    yield [list(pair) for pair in zip(solution.rows.tolist(), solution.multipliers.tolist(), strict=True)]
    for support in dict.fromkeys(
        (tuple(solution.rows.tolist()), tuple(solution.rows[solution.multipliers > 1e-9].tolist()))
    ):
        weights = solved_exactly([premises[index] for index in support], target) if support else None
        if weights and all(max(w.numerator, w.denominator).bit_length() < _MOST_BITS for w in weights):
            yield [[index, str(weight)] for index, weight in zip(support, weights, strict=True)]


def solved_exactly(rows: list[Row], target: Row) -> list[Fraction] | None:
    """Weights, none negative, under which the rows' normals sum to the target's."""
    equations = [list(column) for column in zip(*(row.normal for row in rows), target.normal, strict=True)]
    if not any(target.normal):
        equations.append([1] * (len(rows) + 1))
    echelon, denominator, rank = flint.fmpz_mat(equations).rref()
    weights = [Fraction(0)] * len(rows)
    for equation in echelon.tolist()[:rank]:
        if (pivot := next(place for place, value in enumerate(equation) if value)) == len(rows):
            return None
        weights[pivot] = Fraction(int(equation[-1]) << size_bits(rows[pivot]), int(denominator) << size_bits(target))
    return weights if min(weights) >= 0 else None
