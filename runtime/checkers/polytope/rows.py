"""Exact operations on the rows of a polytope.

A row's size is the power of two just above its largest coefficient. Multipliers and margins are relative to it.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import flint
import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Map, Push, Row, reduced, whole_row
from dsps.compiler.targets.affine.parts import CLOSED, Sides, widened
from dsps.compiler.targets.affine.parts import CUBE as CUBE
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, nearest_double

_SHORT_BITS = 64
_MANY_STATES = 12  # from here on, a product of matrices repays the conversions
_MOST_SIGNS = 5  # variables, for a row under each choice of their signs

Point = tuple[Fraction, ...]  # scaled states, then controls


def size_bits(row: Row) -> int:
    return max(map(abs, row.normal)).bit_length()


def as_floats(rows: Sequence[Row], size: int) -> tuple[Floats, Floats]:
    """The normals and offsets, relative to each row's size. An offset far beyond the cube is cut short.

    That changes nothing on the cube, so these serve only there.
    """
    table = np.empty((len(rows), size + 1))
    for index, row in enumerate(rows):
        scale = 1 << size_bits(row)
        table[index] = [value / scale for value in (*row.normal, max(min(row.offset, scale << 30), -scale << 30))]
    return table[:, :-1], table[:, -1]


def axis_row(axis: int, direction: int, end: Fraction | int, size: int) -> Row:
    """direction * z[axis] <= direction * end"""
    return whole_row([Fraction(direction * (other == axis)) for other in range(size)], Fraction(direction * end))


def box_rows(box: Iterable[tuple[Fraction, Fraction]], size: int) -> list[Row]:
    return [
        axis_row(axis, side, end, size)
        for axis, ends in enumerate(box)
        for side, end in zip((-1, 1), ends, strict=True)
    ]


def mirrors(rows: Sequence[Row]) -> list[int] | None:
    """For each row, the place of its mirror image about the origin; None unless each has one."""
    places = {row[:2]: place for place, row in enumerate(rows)}
    found = [places.get((tuple(-a for a in row.normal), row.offset), -1) for row in rows]
    return None if -1 in found else found


@lru_cache(maxsize=4096)  # the proof asks again for those of the iteration
def preimage(row: Row, step: Map) -> Row:
    """Where the next state meets the row, whatever the noise. Raises NotProved if the map's error has no bound.

    That error tightens the offset, and loosens `outer`.
    """
    return _pulled_back(row, step, _products(row, step))


def preimages(rows: Sequence[Row], step: Map) -> list[Row]:
    """The `preimage` of each."""
    if not rows or len(rows[0].normal) < _MANY_STATES:
        return [preimage(row, step) for row in rows]
    products = flint.fmpz_mat([row.normal for row in rows]) * _push_matrix(step)
    return [_pulled_back(row, step, list(map(int, own))) for row, own in zip(rows, products.tolist(), strict=True)]


def excess(row: Row, point: Sequence[Fraction]) -> Fraction:
    return sum((a * z for a, z in zip(row.normal, point, strict=True) if a), Fraction(-row.offset))


def preimages_at_rest(rows: Sequence[Row], step: Map, rests: Sequence[Point]) -> list[Row]:
    """Together they imply each row's true preimage, whatever the rests are.

    A column's error is at most e |z|, which takes a row for each sign of z, or at most CUBE e on the cube. The first
    serves along an open side, and for a row through a rest, which has no room for the second.
    """
    if not any(step.column_errors):
        return preimages(rows, step)
    found = []
    for row in rows:
        *errors, error = (sum(abs(row.normal[axis]) * e for axis, e in push) for push in step.column_errors)
        is_tight = sum(map(bool, errors)) <= _MOST_SIGNS and any(not excess(row, rest) for rest in rests)
        signed = [axis for axis, e in enumerate(errors) if e and (is_tight or axis in dict(step.open_sides))]
        if len(signed) > _MOST_SIGNS:
            raise NotProved("too many coefficients are only enclosed, along states in which the polytope has no bound")
        error += CUBE * sum(e for axis, e in enumerate(errors) if axis not in signed)
        middle = _middle(row, step, _products(row, step))
        choices = (
            (a - e, a + e) if j in signed else (a,) for j, (a, e) in enumerate(zip(middle.normal, errors, strict=True))
        )
        found += [reduced(Row(normal, middle.offset - error)) for normal in itertools.product(*choices)]
    return found


def _products(row: Row, step: Map) -> list[int]:
    normal = row.normal
    return [sum([normal[axis] * amount for axis, amount in push]) for push in _pushes(step)]


def _pushes(step: Map) -> Iterable[Push]:
    return itertools.chain(step.columns, *step.noise)


@lru_cache(maxsize=8)
def _push_matrix(step: Map) -> Any:
    axes = range(len(step.columns) - 1)
    return flint.fmpz_mat([[push.get(axis, 0) for axis in axes] for push in map(dict, _pushes(step))]).transpose()


def _middle(row: Row, step: Map, products: list[int]) -> Row:
    """The preimage if the map had no error. `products` are those of the row's normal with each of `_pushes`."""
    unread = iter(products)
    *moved_normal, shift = itertools.islice(unread, len(step.columns))
    shift += sum(max(itertools.islice(unread, len(group))) for group in step.noise)
    outer = None if row.outer is None else row.outer * step.denominator - shift
    return Row(tuple(moved_normal), row.offset * step.denominator - shift, outer)


def _pulled_back(row: Row, step: Map, products: list[int]) -> Row:
    normal = row.normal
    if any(row[:2] == kept[:2] for kept in step.kept):
        return Row((0,) * len(normal), 0, 0)

    def at_most(error: Push) -> int:
        return sum([abs(normal[axis]) * amount for axis, amount in error])

    middle = _middle(row, step, products)
    open_errors = {axis: at_most(error) for axis, error in step.open_errors}
    if (found := widened(middle, CUBE * at_most(step.error), open_errors, step.open_sides)) is None:
        raise NotProved("a coefficient is only enclosed, along a state in which the polytope has no bound")
    return reduced(found)


def relaxed(rows: Iterable[Row]) -> list[Row]:
    """Rows that hold all over the maximal set."""
    return [Row(row.normal, row.outer, row.outer) for row in rows if row.outer is not None]


def combined(first: Row, first_weight: int, second: Row, second_weight: int) -> Row:
    normal = tuple(a * first_weight + b * second_weight for a, b in zip(first.normal, second.normal, strict=True))
    outer = (
        None
        if first.outer is None or second.outer is None
        else first.outer * first_weight + second.outer * second_weight
    )
    return reduced(Row(normal, first.offset * first_weight + second.offset * second_weight, outer))


def eliminated(rows: Sequence[Row], axis: int) -> list[Row]:
    """Fourier and Motzkin: these hold just where some value of the variable meets all the rows."""
    uppers, lowers = ([row for row in rows if row.normal[axis] * side > 0] for side in (1, -1))
    return [combined(upper, -lower.normal[axis], lower, upper.normal[axis]) for upper in uppers for lower in lowers]


def moved(row: Row, amount: float) -> Row:
    """Loosened by at least a positive amount, or tightened by at least a negative one."""
    if not amount or not any(row.normal):
        return row
    shift = max(0, 64 - size_bits(row))
    step = math.ceil(abs(Fraction(amount)) * (1 << size_bits(row) + shift))
    offset = (row.offset << shift) + (step if amount > 0 else -step)
    return Row(tuple(a << shift for a in row.normal), offset, row.outer and row.outer << shift)


def shortened(row: Row, most_bits: int, open_sides: Sides = CLOSED) -> Row:
    """If the row is long, a short one that implies it on the cube, where there is one."""
    if size_bits(row) <= most_bits:
        return row
    shift, room = size_bits(row) - _SHORT_BITS, 2 * CUBE * len(row.normal) + 1
    outer = None if row.outer is None else (row.outer >> shift) + room
    normal = tuple(a >> shift if a >= 0 else -(-a >> shift) for a in row.normal)
    open_errors = {axis: 1 for axis, _ in open_sides if row.normal[axis]}
    return widened(Row(normal, (row.offset >> shift) - room, outer), 0, open_errors, open_sides) or row


def looseness(system: AffineSystem) -> float:
    """Over twice what rounding can move a row, when a controller evaluates it in doubles."""
    farthest = max(abs(centre) / radius for centre, radius in zip(*system.scaling, strict=True))
    return 2.0**-46 * system.size * (system.size + 4) * (1 + math.ceil(farthest))


def matrix_of(step: Map, states: int) -> Floats:
    """(states, columns), with the constant last. An entry that is beyond the doubles is infinite."""
    return np.column_stack([push_vector(column, step, states) for column in step.columns])


def push_vector(push: Push, step: Map, states: int) -> Floats:
    vector = np.zeros(states)
    for axis, amount in push:
        vector[axis] = nearest_double(amount, step.denominator)
    return vector


def to_scaled(system: AffineSystem, points: Floats) -> Floats:
    centre, radius = np.array(system.scaling, dtype=float)[:, : system.states]
    return np.asarray((points - centre) / radius)


def from_scaled(system: AffineSystem, points: Floats) -> Floats:
    centre, radius = np.array(system.scaling, dtype=float)[:, : system.states]
    return np.asarray(centre + points * radius)
