"""Many rows at once, in doubles. Each operation loosens `outer` by what its rounding can do on the cube.

So, as for a `Row`, a row with that offset holds for each state of the maximal set, with any input that keeps it there.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON, UNDERFLOW
from dsps.compiler.targets.affine import Map, Row
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, matrix_of, push_vector
from dsps.runtime.support.arrays import Floats

OFFSET, OUTER = -2, -1  # a table's last columns, after the normal
_SHORTEST = 1e-12  # of a normal that is more than what rounding left of zero
_BITS = 60  # of a whole row made from doubles


class FloatStep(NamedTuple):
    """z' = matrix . (z, v, 1) + a row of each group of `noise`, to within `error` on the cube."""

    matrix: Floats
    noise: Floats  # (pushes, groups, states); a short group repeats its pushes
    error: Floats  # of each state, with that of rounding in `pulled_back`
    rounding: float  # relative, of a sum in `pulled_back`


def step_of(step: Map, states: int) -> FloatStep:
    matrix, longest = matrix_of(step, states), max(map(len, step.noise), default=1)
    noise = np.zeros((longest, len(step.noise), states))
    for place, group in enumerate(step.noise):
        noise[:, place] = np.resize([push_vector(push, step, states) for push in group], (longest, states))
    rounding = (states + len(step.noise) + 8) * EPSILON
    sizes = CUBE * np.abs(matrix).sum(axis=1) + np.abs(noise).max(axis=0).sum(axis=0)
    error = 2 * CUBE * push_vector(step.error, step, states) + rounding * sizes + UNDERFLOW
    return FloatStep(matrix, noise, error, rounding)


def table_of(rows: Sequence[Row], size: int) -> Floats:
    """A row with no `outer` gets one that holds all over the cube."""
    normals, offsets = as_floats(rows, size)
    loose = [Row(row.normal, CUBE * sum(map(abs, row.normal)) if row.outer is None else row.outer) for row in rows]
    table = np.c_[normals, offsets, as_floats(loose, size)[1]]
    table[:, OUTER] += rounding_of(size) + EPSILON * np.abs(table[:, OUTER])
    return np.asarray(table)


def rows_of(table: Floats) -> list[Row]:
    """Of a table that is `normalised`."""
    room = CUBE * table.shape[1]  # each entry moves by under 1
    wholes = ([int(value) for value in row] for row in np.ldexp(table, _BITS).tolist())
    return [Row(tuple(normal), offset, outer + room) for *normal, offset, outer in wholes]


def rounding_of(size: int) -> float:
    """Over what a few roundings of each entry can move a `normalised` row on the cube."""
    return 4 * EPSILON * (CUBE * math.sqrt(size) + _farthest(size))


def _farthest(size: int) -> float:
    """A row of unit length with this offset holds all over the cube, and with its negative nowhere on it."""
    return (CUBE + 1) * math.sqrt(size)


def normalised(table: Floats) -> Floats:
    """With normals of unit length and offsets in reach, and without the rows that have no normal and hold anyway."""
    size = table.shape[1] - 2
    lengths = np.sqrt(np.einsum("ij,ij->i", table[:, :size], table[:, :size]))
    if lengths.min(initial=1) < _SHORTEST:
        matters = (lengths >= _SHORTEST) | (table[:, OFFSET] < _farthest(size) * lengths)
        table, lengths = table[matters], np.maximum(lengths[matters], _SHORTEST)
    table = table / lengths[:, None]
    np.clip(table[:, size:], -_farthest(size), _farthest(size), out=table[:, size:])
    table[:, OUTER] += rounding_of(size)
    return np.asarray(table)


def pulled_back(table: Floats, step: FloatStep) -> Floats:
    """Rows over the states, as rows over the states and controls of the step before."""
    normals = table[:, : len(step.matrix)]
    moved = normals @ step.matrix
    shifts = moved[:, -1] + (step.noise @ normals.T).max(axis=0).sum(axis=0)
    errors = np.abs(normals) @ step.error + step.rounding * np.abs(table[:, OUTER]) + UNDERFLOW
    return np.column_stack([moved[:, :-1], table[:, OFFSET] - shifts, table[:, OUTER] - shifts + errors])


def cancelled(uppers: Floats, lowers: Floats, axis: int) -> Floats:
    """For each pair of `normalised` rows whose slopes along the axis have opposite signs, the mean that has none."""
    first, second = np.abs(lowers[:, axis, None]), np.abs(uppers[:, axis, None])
    table = uppers * (first / (first + second)) + lowers * (second / (first + second))
    table[:, axis] = 0
    table[:, OUTER] += rounding_of(table.shape[1] - 2)
    return np.asarray(table)
