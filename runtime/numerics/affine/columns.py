"""The loops over a form's columns, which take most of the time."""

import numpy as np

from dsps.compiler.intervals.roundoff import TINY, UP
from dsps.runtime.numerics.jit import inlined, vectorised
from dsps.runtime.support.arrays import Floats


@vectorised
def add_columns(into: Floats, source: Floats, weight: float, count: int) -> None:
    for column in range(count):
        into[column] += weight * source[column]


@vectorised
def set_columns(into: Floats, source: Floats, weight: float, first: int, last: int) -> None:
    for column in range(first, last):
        into[column] = weight * source[column]


@vectorised
def add_squares(into: Floats, source: Floats, weight: float, count: int) -> None:
    for column in range(count):
        into[column] += (weight * source[column]) ** 2


@inlined
def fill_columns(into: Floats, value: float, first: int, last: int) -> None:
    for column in range(first, last):
        into[column] = value


@vectorised
def _sum_of_sizes(row: Floats, first: int, last: int) -> float:
    total = 0.0
    for column in range(first, last):
        total += abs(row[column])
    return total


@inlined
def spread_of(row: Floats, ball: int, count: int) -> float:
    """Bounds the Euclidean norm of the first `ball` columns, plus the sizes of the others."""
    squares = 0.0
    for column in range(min(ball, count)):
        squares += row[column] * row[column]
    return (np.sqrt(squares) + _sum_of_sizes(row, ball, count)) * UP + TINY
