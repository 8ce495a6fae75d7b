"""Many linear programs over one changing polytope, each started from the last one's basis (HiGHS)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import highspy
import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.affine import Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides, faces_away
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, mirrors
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,  # the rows are scaled already
    "small_matrix_value": 1e-12,
}
_STATUS = highspy.HighsModelStatus
_ANSWERS = (_STATUS.kOptimal, _STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible)
# Tolerances, with the dual (1) or the primal (4) simplex method. Nearly parallel facets defeat the first.
_RETRIES = ((1e-10, 1), (1e-10, 4), (1e-8, 1), (1e-7, 4), (1e-6, 1))


class Solution(NamedTuple):
    point: Floats
    rows: Integers  # those with a positive multiplier
    multipliers: Floats


class Polyhedron:
    """The rows, within the cube but for its open sides.

    It is posed as the dual: a basis then has one entry for each variable, not each row.
    """

    def __init__(self, size: int, rows: Sequence[Row] = (), open_sides: Sides = CLOSED) -> None:
        self.size, self._highs = size, highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._tune(*_RETRIES[0])
        self._axes = np.arange(size, dtype=np.int32)
        self._highs.addRows(size, np.zeros(size), np.zeros(size), 0, self._axes * 0, self._axes[:0], np.empty(0))
        self.add(np.vstack([np.eye(size), -np.eye(size)]), np.full(2 * size, float(CUBE)))
        self.add(*as_floats(rows, size))
        self._answers = (*_ANSWERS, _STATUS.kInfeasible) if open_sides else _ANSWERS
        for axis, side in open_sides:
            self._highs.changeColBounds(axis if side > 0 else size + axis, 0.0, 0.0)

    def add(self, normals: Floats, offsets: Floats) -> None:
        count = len(offsets)
        starts, places = np.arange(count, dtype=np.int32) * self.size, np.tile(self._axes, count)
        self._highs.addCols(
            count,
            offsets,
            np.zeros(count),
            np.full(count, np.inf),
            len(places),
            starts,
            places,
            normals.ravel(),
        )

    def switch(self, row: int, is_on: bool) -> None:
        self._highs.changeColBounds(2 * self.size + row, 0.0, np.inf if is_on else 0.0)

    def maximum(self, direction: Floats) -> float:
        """Minus infinity if the polyhedron is empty, and infinity if it has no bound that way."""
        for axis, value in enumerate(direction.tolist()):
            self._highs.changeRowBounds(axis, value, value)
        status = self._run()
        for tolerance, strategy in _RETRIES if status not in self._answers else ():
            self._highs.clearSolver()
            self._tune(tolerance, strategy)
            if (status := self._run()) in self._answers:
                self._tune(*_RETRIES[0])
                break
        if status not in self._answers:
            raise SolveError(f"HiGHS could not solve a linear program: {self._highs.modelStatusToString(status)}")
        if status == _STATUS.kInfeasible:
            return math.inf
        return float(self._highs.getObjectiveValue()) if status == _STATUS.kOptimal else -math.inf

    def _run(self) -> Any:
        self._highs.run()
        spend(2e-4 + 6e-8 * self._highs.getNumCol() * self.size)
        return self._highs.getModelStatus()

    def _tune(self, tolerance: float, strategy: int) -> None:
        self._highs.setOptionValue("primal_feasibility_tolerance", tolerance)
        self._highs.setOptionValue("dual_feasibility_tolerance", tolerance)
        self._highs.setOptionValue("simplex_strategy", strategy)

    def solution(self) -> Solution:
        """Of the last `maximum`."""
        solution = self._highs.getSolution()
        weights = np.array(solution.col_value[2 * self.size :])
        rows = np.flatnonzero(weights > 0)
        return Solution(np.array(solution.row_dual), rows, weights[rows])


def deepest_point(rows: Sequence[Row], size: int, open_sides: Sides = CLOSED) -> tuple[float, Solution]:
    """The radius of the largest ball inside, with its centre. If it is negative, the multipliers show emptiness."""
    return deepest_of(*as_floats(rows, size), open_sides)


def deepest_of(normals: Floats, offsets: Floats, open_sides: Sides = CLOSED) -> tuple[float, Solution]:
    """As `deepest_point`, for rows in doubles."""
    size = normals.shape[1]
    lifted = Polyhedron(size + 1, (), open_sides)
    # The radius is kept in range of the cube by counting it in large units.
    unit = 4.0 * size + np.maximum(-offsets, 0).max(initial=0)
    lifted.add(np.column_stack([normals, unit * np.maximum(np.linalg.norm(normals, axis=1), 0.5)]), offsets)
    radius = lifted.maximum(np.eye(size + 1)[-1] * unit)
    solution = lifted.solution()
    return radius, solution._replace(point=solution.point[:-1])


def cutting_cube(rows: Sequence[Row], open_sides: Sides = CLOSED) -> list[Row]:
    """Without the rows that hold all over the cube, whose huge offsets would only upset HiGHS."""
    return [row for row in rows if row.offset < CUBE * sum(map(abs, row.normal)) or not faces_away(row, open_sides)]


def irredundant(
    rows: Sequence[Row],
    size: int,
    tolerance: float,
    budget: Budget,
    given: Sequence[Row] = (),
    open_sides: Sides = CLOSED,
) -> list[Row]:
    """Without the rows that the others, and the given ones, imply to within the tolerance. Later rows win ties.

    Past the budget, the rows that are not yet tested stay.
    """
    rows = list({row[:2]: row for row in rows}.values())
    polyhedron, (normals, offsets) = Polyhedron(size, [*rows, *given], open_sides), as_floats(rows, size)
    twins = (None if given or open_sides or offsets.min(initial=1) <= 0 else mirrors(rows)) or range(len(rows))
    kept = np.ones(len(rows), dtype=bool)
    for index, twin in enumerate(twins):
        if budget.stop_reason:
            break
        if twin >= index:  # in a symmetric polytope, one program decides a row and its mirror image
            polyhedron.switch(index, False)
            kept[[index, twin]] = polyhedron.maximum(normals[index]) > offsets[index] + tolerance
            for place in {index, twin}:
                polyhedron.switch(place, kept[index])
    return list(itertools.compress(rows, kept))
