"""Finds the multipliers that prove a polytope."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides
from dsps.runtime.checkers.polytope import farkas
from dsps.runtime.checkers.polytope.farkas import InputObligation, Multipliers, Obligation, Piece
from dsps.runtime.checkers.polytope.rows import as_floats, axis_row, size_bits
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.programs.corners import corner_proof
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, Solution, deepest_point
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

Hints = Mapping[tuple[int, ...], Multipliers]  # by a target's normal: multipliers of the facets, to try first
_FEW_ROWS = 8  # of a level, whose pairs cost less than a hull
_MOST_PAIRS = 200_000  # of a level's rows, for a program on each
_SUSPECTS, _MOST_PIVOTS, _FAR_BITS = 48, 80, 128  # of an exact program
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
    uppers = sum(row.normal[obligation.axis] > 0 for row in obligation.level)
    if uppers * (len(obligation.level) - uppers) > _MOST_PAIRS:
        raise NotProved(f"no corners show that {obligation.claim}")
    return _prove(obligation.by_elimination(), size, budget, {})


def _prove(obligation: Obligation, size: int, budget: Budget, hints: Hints) -> dict[str, Any]:
    premises = obligation.premises
    if obligation.strict and (found := emptiness(premises, obligation.strict, size, obligation.open_sides)) is not None:
        return {"empty": found}
    normals, offsets = as_floats(premises, size)
    keys, program = _keys(normals), None
    tightest = {keys[index]: index for index in np.argsort(-offsets, kind="stable").tolist()}
    places = {row[:2]: index for index, row in enumerate(premises)}
    proofs: list[Multipliers] = []
    directions = as_floats(obligation.targets, size)[0]
    for target, direction, key in zip(obligation.targets, directions, _keys(directions), strict=True):
        budget.require_time("a polytope was proved")
        spend(1e-5 * size)
        # Most targets are facets themselves, and need no program.
        same = places.get(target[:2], tightest.get(key))
        found = hints.get(target.normal, [] if same is None else [[same, 1]])
        if not farkas.implies(obligation, found, target):
            program = program or _PremiseLp(obligation, normals, offsets)
            found = program.multipliers(target, direction)
        proofs.append(found)
    return {"rows": proofs}


def _keys(normals: Floats) -> list[bytes]:
    """Equal for normals that differ by rounding, as a rule."""
    return [normal.tobytes() for normal in normals.round(12) + 0.0]


class _PremiseLp:
    """An obligation's premises, over which each target is maximised in turn."""

    def __init__(self, obligation: Obligation, normals: Floats, offsets: Floats) -> None:
        self._obligation, self._normals, self._offsets = obligation, normals, offsets
        self._polyhedron = Polyhedron(normals.shape[1], (), obligation.open_sides)
        self._polyhedron.add(normals, offsets)
        single = np.flatnonzero(np.count_nonzero(normals, axis=1) == 1).tolist()
        self._bounds = {(int(np.abs(normals[i]).argmax()), bool(normals[i].sum() > 0)): i for i in single}

    def multipliers(self, target: Row, direction: Floats) -> Multipliers:
        for proposal in self._proposals(target) if self._polyhedron.maximum(direction) < math.inf else ():
            if farkas.implies(self._obligation, proposal, target):
                return proposal
        raise NotProved(f"no multipliers show that {self._obligation.claim}")

    def _proposals(self, target: Row) -> Iterator[Multipliers]:
        solution = self._polyhedron.solution()
        yield from _proposals(self._obligation.premises, solution, target)
        if self._obligation.open_sides:
            yield self._balanced(solution, target)
        yield _by_pivots(self._obligation.premises, self._normals, self._offsets, target)

    def _balanced(self, solution: Solution, target: Row) -> Multipliers:
        """The solver's, with nothing left over in an open state: its own bounds take that up, or else the weights."""
        premises, order = self._obligation.premises, np.argsort(-solution.multipliers, kind="stable")
        weights = {int(solution.rows[place]): Fraction(solution.multipliers[place]) for place in order}

        def slope(row: Row, axis: int) -> Fraction:
            return Fraction(row.normal[axis], 1 << size_bits(row))

        def left(axis: int) -> Fraction:
            return slope(target, axis) - sum(y * slope(premises[index], axis) for index, y in weights.items())

        axes = sorted(dict(self._obligation.open_sides))
        free = [axis for axis in axes if not {(axis, False), (axis, True)} <= self._bounds.keys()]
        if free and (found := solved([[*(slope(premises[i], axis) for i in weights), left(axis)] for axis in free])):
            weights = {index: y + change for (index, y), change in zip(weights.items(), found[0], strict=True)}
        for axis in (axis for axis in axes if axis not in free):
            index = self._bounds[axis, left(axis) > 0]
            weights[index] = weights.get(index, 0) + left(axis) / slope(premises[index], axis)
        return _as_text(list(weights), list(weights.values()))


def _by_pivots(premises: Sequence[Row], normals: Floats, offsets: Floats, target: Row) -> Multipliers:
    """The dual simplex method in exact arithmetic, for rows that doubles cannot tell apart. They only pick suspects."""
    size = len(target.normal)
    sides = [1 if slope >= 0 else -1 for slope in target.normal]
    basis = [(-1, axis_row(axis, side, side << _FAR_BITS, size)) for axis, side in enumerate(sides)]
    for _ in range(_MOST_PIVOTS):
        spend(2e-4)
        inverse = flint.fmpq_mat([row.normal for _, row in basis]).inv()
        point = (inverse * flint.fmpq_mat([[row.offset] for _, row in basis])).entries()
        if _height(target, point) <= target.offset:
            break
        suspects = np.argsort(offsets - normals @ list(map(float, point)), kind="stable")[:_SUSPECTS].tolist()
        if (broken := next((i for i in suspects if _height(premises[i], point) > premises[i].offset), None)) is None:
            return []
        weights, rates = (flint.fmpq_mat([target.normal, premises[broken].normal]) * inverse).tolist()
        if not (
            ratios := [(weights[place] / rate, basis[place][0], place) for place, rate in enumerate(rates) if rate > 0]
        ):
            return []
        basis[min(ratios)[-1]] = broken, premises[broken]
    return _exactly(premises, [index for index, _ in basis if index >= 0], target)


def _height(row: Row, point: Sequence[Any]) -> Any:
    return sum(z * a for z, a in zip(point, row.normal, strict=True))


def _exactly(premises: Sequence[Row], support: Sequence[int], target: Row) -> Multipliers:
    return _as_text(support, solved_exactly([premises[index] for index in support], target) if support else None)


def _as_text(support: Sequence[int], weights: Sequence[Fraction] | None) -> Multipliers:
    """Empty if a weight is negative, or too long to save."""
    if not weights or any(w < 0 or max(w.numerator, w.denominator).bit_length() >= _MOST_BITS for w in weights):
        return []
    return [[index, str(weight)] for index, weight in zip(support, weights, strict=True)]


def _proposals(premises: Sequence[Row], solution: Solution, target: Row) -> Iterator[Multipliers]:
    """The solver's own, which do where there is slack. Then exact ones on the same rows, for a marginal facet."""
    yield [list(pair) for pair in zip(solution.rows.tolist(), solution.multipliers.tolist(), strict=True)]
    for support in dict.fromkeys(
        (tuple(solution.rows.tolist()), tuple(solution.rows[solution.multipliers > 1e-9].tolist()))
    ):
        yield _exactly(premises, support, target)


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


def solved(equations: Sequence[Sequence[int | Fraction]]) -> tuple[list[Fraction], int] | None:
    """A solution in which the later unknowns are 0 where they can be, and the rank. The right sides come last."""
    echelon, rank = flint.fmpq_mat([[flint.fmpq(*a.as_integer_ratio()) for a in row] for row in equations]).rref()
    values = [Fraction(0)] * (len(equations[0]) - 1)
    for row in echelon.tolist()[:rank]:
        if (pivot := next(place for place, value in enumerate(row) if value)) == len(values):
            return None
        values[pivot] = Fraction(int(row[-1].p), int(row[-1].q))
    return values, rank
