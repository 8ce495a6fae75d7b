"""States with exact rational coordinates. Doubles decide nearly every one, and fractions the rest."""

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.functions import to_fraction
from dsps.compiler.algebra.polynomials import is_polynomial
from dsps.compiler.intervals.ranges import Boxes, Truth
from dsps.compiler.model.parts import Region
from dsps.runtime.support.arrays import Flags, Floats, Integers, nearest_double

Fractions = NDArray[np.object_]


@dataclass(frozen=True)
class Points:
    """(k, n). Each coordinate is both `low` and `high`, or lies between them, and then they are adjacent doubles."""

    low: Floats
    high: Floats
    rationals: Fractions | None = None  # None if every coordinate is a double

    @classmethod
    def of_doubles(cls, rows: Floats) -> "Points":
        return cls(rows, rows)

    @classmethod
    def of_fractions(cls, rows: Sequence[Sequence[Fraction]], size: int) -> "Points":
        rationals = np.fromiter(itertools.chain.from_iterable(rows), object, len(rows) * size)
        found = np.fromiter(itertools.chain.from_iterable(map(_rounded, rationals)), float, 2 * len(rationals))
        nearest: Floats = found[0::2].reshape(len(rows), size)
        side = found[1::2].reshape(len(rows), size)
        with np.errstate(over="ignore", under="ignore"):
            low = np.where(side < 0, np.nextafter(nearest, -np.inf), nearest)
            high = np.where(side > 0, np.nextafter(nearest, np.inf), nearest)
        return cls(low, high, rationals.reshape(len(rows), size))

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Flags | Integers) -> "Points":
        if self.rationals is None:
            return Points.of_doubles(self.low[rows])
        return Points(self.low[rows], self.high[rows], self.rationals[rows])

    def fractions(self) -> Fractions:
        return np.asarray(np.frompyfunc(Fraction, 1, 1)(self.low)) if self.rationals is None else self.rationals

    def membership(self, region: Region) -> Truth:
        """Exact, if the region's constraints are polynomials."""
        surely, possibly = np.ones(len(self), dtype=bool), np.ones(len(self), dtype=bool)
        boxes = Boxes(region.symbols, self.low, self.high)
        for condition in (region.defined_when, *region.constraints):
            holds, may_hold = (np.array(flags) for flags in boxes.truth(condition))
            if isinstance(condition, Inequality) and is_polynomial(condition.expr):
                rows = np.flatnonzero(possibly & may_hold & ~holds)
                values = _values(condition.expr, dict(zip(region.symbols, self[rows].fractions().T, strict=True)))
                holds[rows] = may_hold[rows] = values < 0 if condition.strict else values <= 0
            surely &= holds
            possibly &= may_hold
        return Truth(surely, possibly)


def _rounded(value: Fraction) -> tuple[float, int]:
    """The nearest double, and on which side of it the value lies."""
    top, bottom = value.as_integer_ratio()
    nearest = nearest_double(top, bottom)
    if math.isinf(nearest):
        return nearest, -1 if top > 0 else 1
    near_top, near_bottom = nearest.as_integer_ratio()
    gap = top * near_bottom - near_top * bottom
    return nearest, (gap > 0) - (gap < 0)


def _values(polynomial: Expr, columns: Mapping[Expr, Fractions]) -> Any:
    if polynomial.is_Symbol:
        return columns[polynomial]
    if polynomial.is_Rational:
        return to_fraction(polynomial)
    if polynomial.is_Pow:
        return _values(polynomial.base, columns) ** int(polynomial.exp)
    join = operator.add if polynomial.is_Add else operator.mul
    return reduce(join, (_values(part, columns) for part in polynomial.args))
