"""Rows and maps in whole numbers, over the scaled states z and then the scaled controls v.

An enclosed number is rounded, and what that may change is bounded on the cube: each variable is at most CUBE in size,
but for the open sides. A proof shows first that its polytope keeps to the cube.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.polynomials import Affine
from dsps.compiler.algebra.scaling import Scaling

CUBE = 2

Sides = frozenset[tuple[int, int]]  # of the cube: a state's axis, and -1 or 1
CLOSED: Sides = frozenset()


class Row(NamedTuple):
    """normal . (z, v) <= offset. With `outer` as the offset, it holds all over the maximal set."""

    normal: tuple[int, ...]
    offset: int
    outer: int | None = None


Push = tuple[tuple[int, int], ...]  # a displacement: (axis, amount) where it is not zero


class Map(NamedTuple):
    """denominator * z' = columns . (z, v, 1) + one push from each group of `noise`.

    The true entries of each row may differ from these by `error` in all, and in an open state's column by its own.
    """

    columns: tuple[Push, ...]
    noise: tuple[tuple[Push, ...], ...]
    denominator: int
    error: Push = ()
    open_errors: tuple[tuple[int, Push], ...] = ()
    open_sides: Sides = CLOSED
    kept: tuple[Row, ...] = ()  # the next state meets these whatever the error, from any safe state with any input
    column_errors: tuple[Push, ...] = ()  # of each column; the last takes in the noise's


class Branch(NamedTuple):
    """One mode on one convex part of its guard. Every step is a convex combination of the maps'."""

    name: str
    guard: tuple[Row, ...]
    strict: tuple[bool, ...]
    maps: tuple[Map, ...]


class AffineSystem(NamedTuple):
    states: int
    scaling: Scaling  # of the states, then the controls
    safe: tuple[Row, ...]
    curved: tuple[Inequality, ...]  # the safe set's other constraints
    inputs: tuple[Row, ...]  # the control set; none if the controls have no limits
    branches: tuple[Branch, ...]
    open_sides: Sides = CLOSED
    cuts_inputs: bool = False  # an input that keeps a state safe may lie beyond the scale

    @property
    def size(self) -> int:
        return len(self.scaling.centre)

    @property
    def has_controls(self) -> bool:
        return self.size > self.states

    @property
    def has_guards(self) -> bool:
        return any(branch.guard for branch in self.branches)

    @property
    def maps(self) -> list[Map]:
        """Of all branches, each once."""
        return list(dict.fromkeys(step for branch in self.branches for step in branch.maps))

    def row(self, plane: Affine) -> Row:
        """`slopes . x + constant <= 0`, with x the model's first variables."""
        *normal, constant = scaled_plane(*plane, self.scaling)
        return whole_row(normal, -constant)


def scaled_plane(slopes: Sequence[Fraction], constant: Fraction, scaling: Scaling) -> list[Fraction]:
    """The slopes over all the scaled variables, and then the constant."""
    scaled = [Fraction(0)] * len(scaling.centre)
    for axis, slope in enumerate(slopes):
        if slope:
            scaled[axis], constant = slope * scaling.radius[axis], constant + slope * scaling.centre[axis]
    return [*scaled, constant]


def whole_row(normal: Sequence[Fraction], offset: Fraction) -> Row:
    scale = math.lcm(*(value.denominator for value in (*normal, offset)))
    *whole, end = (value.numerator * (scale // value.denominator) for value in (*normal, offset))
    return reduced(Row(tuple(whole), end, end))


def reduced(row: Row) -> Row:
    common = math.gcd(row.offset, *row.normal) or 1
    if common == 1:
        return row
    return Row(tuple(a // common for a in row.normal), row.offset // common, row.outer and -(-row.outer // common))


def faces_away(row: Row, open_sides: Sides) -> bool:
    """Whether going out through an open side only takes a state further inside the row."""
    return all(row.normal[axis] * side <= 0 for axis, side in open_sides)


def widened(row: Row, error: int, open_errors: Mapping[int, int], open_sides: Sides) -> Row | None:
    """A row that implies the true one, with an `outer` that the true one implies. None if there is none to be had.

    The true left side differs by at most `error`, plus open_errors[j] |z_j| for each open state j. If the row faces
    away, the sum of |n_j z_j| is at most 2 CUBE |n|_1 - n . z. So errors of a share r <= 1/2 of each n_j move its
    border by at most 2 r (2 CUBE |n|_1 + |offset|).
    """
    share = Fraction(0)
    if any(open_errors.values()):
        if not faces_away(row, open_sides) or any(2 * e > abs(row.normal[axis]) for axis, e in open_errors.items()):
            return None
        share = max(Fraction(e, abs(row.normal[axis])) for axis, e in open_errors.items() if e)

    def room(offset: int) -> int:
        if not share:
            return error
        return error + math.ceil(2 * share * (2 * CUBE * sum(map(abs, row.normal)) + abs(offset) + error))

    return Row(row.normal, row.offset - room(row.offset), None if row.outer is None else row.outer + room(row.outer))
