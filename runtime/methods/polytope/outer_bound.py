"""A result's outer bound. Its rows are known to hold only for the part of the maximal set that is in the cube."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.polytope.farkas import Obligation, implies
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, axis_row, box_rows, relaxed
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import SolveError

_SHORT_OF_CUBE = CUBE * Fraction(1023, 1024)


class OuterBound:
    def __init__(self, rows: Sequence[Row], frame: AffineSystem, is_in_cube: bool) -> None:
        """`is_in_cube` says that all of the maximal set is known to be there, but for the open sides."""
        self._rows, self._is_in_cube = Halfspaces(rows, frame), is_in_cube
        self._cube = Halfspaces(box_rows([(Fraction(-CUBE), Fraction(CUBE))] * frame.states, frame.size), frame)

    def may_contain(self, points: Points) -> Flags:
        possible = self._rows.contains(points)
        return possible if self._is_in_cube else possible | ~self._cube.contains(points)

    def in_doubles(self) -> tuple[Floats, Floats]:
        """(A, b), rounded outward, without the rows that may not hold everywhere."""
        kept = np.isfinite(self._rows.outer_b) & self._is_in_cube & ~self._rows.is_rounded_far_out
        return self._rows.A[kept], self._rows.outer_b[kept]


def cube_holds(frame: AffineSystem, limits: Limits) -> bool:
    sides = zip(limits, *frame.scaling, strict=False)
    return all(c - CUBE * r <= low and high <= c + CUBE * r for (low, high), c, r in sides)


def confine(rows: Sequence[Row], system: AffineSystem) -> bool:
    """Whether the rows keep a maximal set that meets the cube wholly in it.

    With no guards and no curved constraint that set is convex, so it cannot leave the cube without touching a face.
    """
    from dsps.runtime.methods.polytope.programs.lp import Polyhedron  # only here, so that most results need no solver

    if system.has_guards or system.curved:
        return False
    premises = (*rows, *relaxed(system.safe))
    polyhedron, obligation = Polyhedron(system.size, premises), Obligation("the outer set is bounded", premises, ())
    for axis in range(system.states):
        for side in (-1, 1):
            target = axis_row(axis, side, side * _SHORT_OF_CUBE, system.size)
            try:
                polyhedron.maximum(as_floats([target], system.size)[0][0])
                found = polyhedron.solution()
            except SolveError:
                return False
            if not implies(obligation, list(zip(found.rows.tolist(), found.multipliers.tolist(), strict=True)), target):
                return False
    return True
