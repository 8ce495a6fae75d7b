"""Bounds on a linear form over a polytope in the unit cube, by the dual simplex method.

A core needs tens of thousands of programs with few variables, on which HiGHS's overhead is twenty times the work.
Every bound comes with its multipliers, so one that is cut short, or spoilt by rounding, is only too high.
"""

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.cores.forms import Rows
from dsps.runtime.numerics.jit import helper, kernel
from dsps.runtime.support.arrays import Floats, Integers

_MET = 1e-11  # a row that is broken by less holds
_LEAST_PIVOT = 1e-10
_LEEWAY = 1e-13  # by which a multiplier may pass zero, for the sake of a larger pivot
_PIVOTS_PER_STATE = 60


class DualSimplex:
    def __init__(self, rows: Rows) -> None:
        self._size = size = rows.normals.shape[1]
        self._table, self._count = np.empty((size + 2, 0)), 0  # a column for each row: normal, offset, and scratch
        self._basis, self._weights = np.zeros(size + 1, dtype=np.int64), np.zeros(size + 1)
        self._inverse, self._scratch = np.zeros((size, size)), np.zeros((3, size))
        self.add(np.column_stack(Rows.joined([Rows.cube(size), rows])))

    def add(self, rows: Floats) -> None:
        """Each is a normal of about unit length, and then its offset."""
        start, self._count = self._count, self._count + len(rows)
        if self._count > self._table.shape[1]:
            self._table = np.hstack([self._table, np.empty((self._size + 2, self._count))])
        self._table[:-1, start : self._count] = rows.T

    def move(self, row: int, offset: float) -> None:
        self._table[self._size, 2 * self._size + row] = offset

    def bound(self, direction: Floats, enough: float) -> float:
        """The maximum; or, if that is below `enough`, some bound that is too."""
        spend(6e-5 + 1e-9 * self._count * self._size**2)
        state = self._basis, self._weights, self._inverse, self._scratch
        return _bound(self._table, self._count, np.ascontiguousarray(direction), enough, *state)

    def multipliers(self) -> tuple[Integers, Floats]:
        """The rows and weights that show the last bound, with the cube's help."""
        is_used = (self._basis >= 2 * self._size) & (self._weights > 0)
        return self._basis[is_used] - 2 * self._size, self._weights[is_used]


@kernel
def _bound(
    table: Floats,
    count: int,
    direction: Floats,
    enough: float,
    basis: Integers,
    weights: Floats,
    inverse: Floats,
    scratch: Floats,
) -> float:
    size = len(direction)
    point, parts, spare = scratch[0], scratch[1], scratch[2]
    _start_at_a_corner(direction, basis, weights, inverse)
    for _ in range(_PIVOTS_PER_STATE * size):
        value = _value(table, direction, basis, weights)
        if value <= enough:
            break
        entering, excess = _most_broken(table, count, basis, inverse, point, spare)
        if entering < 0:
            break
        _decompose(table, entering, basis, inverse, parts, spare)
        leaving = _leaving(weights, parts)
        # If no row has to leave, the polytope is empty, and the bound falls as far as one likes.
        weight = weights[leaving] / parts[leaving] if leaving >= 0 else 2 * (value - enough) / excess
        for place in range(size):
            weights[place] = max(weights[place] - weight * parts[place], 0.0)
        basis[leaving], weights[leaving] = entering, weight
        if leaving < 0:
            break
        _pivot(inverse, parts, leaving)
    return _value(table, direction, basis, weights)


@helper
def _start_at_a_corner(direction: Floats, basis: Integers, weights: Floats, inverse: Floats) -> None:
    """The last place is for a row that shows emptiness."""
    size = len(direction)
    for axis in range(size):
        for other in range(size):
            inverse[axis, other] = 0.0
        is_up = direction[axis] >= 0
        basis[axis], weights[axis] = axis if is_up else size + axis, abs(direction[axis])
        inverse[axis, axis] = 1.0 if is_up else -1.0
    basis[size], weights[size] = 0, 0.0


@helper
def _value(table: Floats, direction: Floats, basis: Integers, weights: Floats) -> float:
    """The weighted offsets, and what the weighted normals leave of the direction."""
    size, value = len(direction), 0.0
    for axis in range(size + 1):
        total = 0.0
        for place in range(size + 1):
            total += weights[place] * table[axis, basis[place]]
        value += abs(direction[axis] - total) if axis < size else total
    return value


@helper
def _most_broken(
    table: Floats, count: int, basis: Integers, inverse: Floats, point: Floats, gaps: Floats
) -> tuple[int, float]:
    """At the basis's vertex, which is found and then refined once."""
    size = len(point)
    for axis in range(size):
        point[axis] = 0.0
    for _ in range(2):
        for place in range(size):
            gaps[place] = table[size, basis[place]]
            for axis in range(size):
                gaps[place] -= table[axis, basis[place]] * point[axis]
        for place in range(size):
            for axis in range(size):
                point[axis] += inverse[place, axis] * gaps[place]
    excess, offsets = table[size + 1], table[size]
    for row in range(count):
        excess[row] = -offsets[row]
    for axis in range(size):
        normals, coordinate = table[axis], point[axis]
        for row in range(count):
            excess[row] += normals[row] * coordinate
    for place in range(size):
        excess[basis[place]] = 0.0
    worst, most = -1, _MET
    for row in range(count):
        if excess[row] > most:
            worst, most = row, excess[row]
    return worst, most


@helper
def _decompose(table: Floats, row: int, basis: Integers, inverse: Floats, parts: Floats, gaps: Floats) -> None:
    """The row's normal as a sum of the basis's, refined once."""
    size = len(parts)
    for place in range(size):
        parts[place] = 0.0
    for _ in range(2):
        for axis in range(size):
            gaps[axis] = table[axis, row]
            for place in range(size):
                gaps[axis] -= parts[place] * table[axis, basis[place]]
        for place in range(size):
            for axis in range(size):
                parts[place] += inverse[place, axis] * gaps[axis]


@helper
def _leaving(weights: Floats, parts: Floats) -> int:
    """Harris's ratio test: of the rows whose weight runs out about first, the one with the largest pivot."""
    limit, leaving, largest = np.inf, -1, _LEAST_PIVOT
    for place in range(len(parts)):
        if parts[place] > _LEAST_PIVOT:
            limit = min(limit, (weights[place] + _LEEWAY) / parts[place])
    for place in range(len(parts)):
        if parts[place] > largest and weights[place] / parts[place] <= limit:
            leaving, largest = place, parts[place]
    return leaving


@helper
def _pivot(inverse: Floats, parts: Floats, leaving: int) -> None:
    size = len(parts)
    for axis in range(size):
        inverse[leaving, axis] /= parts[leaving]
    for place in range(size):
        if place != leaving:
            for axis in range(size):
                inverse[place, axis] -= parts[place] * inverse[leaving, axis]
