"""Small linear programs in exact arithmetic.

The compiler takes no solver, and these answers bound sets that proofs rest on.
"""

from collections.abc import Sequence
from fractions import Fraction

from dsps.compiler.algebra.polynomials import Affine


class Simplex:
    """The polyhedron where each `slopes . x + constant <= 0`. Bland's rule throughout, so it always ends.

    Variables 0..size-1 are x, which is free; the rest are slacks. Each row gives a basic variable as a
    combination of the others, with its constant last.
    """

    def __init__(self, constraints: Sequence[Affine], size: int) -> None:
        self._size = size
        self._columns = list(range(size))
        self._rows = {
            size + index: [*(-slope for slope in slopes), -constant]
            for index, (slopes, constant) in enumerate(constraints)
        }
        for column in range(size):
            slack = next((slack for slack in self._slacks() if self._rows[slack][column]), None)
            if slack is not None:
                self._pivot(slack, column)
        self.is_feasible = self._reach_feasibility()

    def point(self) -> list[Fraction]:
        return [self._rows[axis][-1] if axis in self._rows else Fraction(0) for axis in range(self._size)]

    def extreme(self, axis: int, direction: int) -> Fraction | None:
        """The greatest (direction 1) or least (-1) value of x[axis], or None if there is none."""
        if axis not in self._rows or any(self._rows[axis][c] for c, v in enumerate(self._columns) if v < self._size):
            return None
        column = self._first_column(self._rows[axis], direction)
        while column is not None:
            limits = [
                (self._rows[slack][-1] / -self._rows[slack][column], slack)
                for slack in self._slacks()
                if self._rows[slack][column] < 0
            ]
            if not limits:
                return None
            self._pivot(min(limits)[1], column)
            column = self._first_column(self._rows[axis], direction)
        return self._rows[axis][-1]

    def _slacks(self) -> list[int]:
        return sorted(variable for variable in self._rows if variable >= self._size)

    def _first_column(self, row: list[Fraction], direction: int) -> int | None:
        helpful = [(variable, c) for c, variable in enumerate(self._columns) if row[c] * direction > 0]
        return min(helpful)[1] if helpful else None

    def _reach_feasibility(self) -> bool:
        slack = self._first_broken()
        while slack is not None:
            if (column := self._first_column(self._rows[slack], 1)) is None:
                return False
            self._pivot(slack, column)
            slack = self._first_broken()
        return True

    def _first_broken(self) -> int | None:
        return next((slack for slack in self._slacks() if self._rows[slack][-1] < 0), None)

    def _pivot(self, leaving: int, column: int) -> None:
        old = self._rows.pop(leaving)
        new = [-value / old[column] for value in old]
        new[column] = 1 / old[column]
        for row in self._rows.values():
            if factor := row[column]:
                row[column] = Fraction(0)
                for index, value in enumerate(new):
                    if value:
                        row[index] += factor * value
        self._rows[self._columns[column]] = new
        self._columns[column] = leaving
