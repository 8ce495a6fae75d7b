"""Matrices of expressions, with MATLAB's shapes. Every value is one, and 1 by 1 is a number."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.front.sizes import require_short
from dsps.compiler.model.refusals import Refused
from dsps.dsl import limits

Array = NDArray[Any]  # two axes, of expressions

_MOST_MINORS = 5_000  # of an inverse that is not of plain numbers; a full 8 by 8 has about half as many
_MOST_PRODUCTS = 200_000  # of entries that are not plain numbers, in one matrix product


def array_of(entries: Iterable[Expr], shape: tuple[int, ...] = (-1, 1)) -> Array:
    return np.fromiter(entries, dtype=object).reshape(shape)


def shape_text(value: Array) -> str:
    return "a number" if value.size == 1 else "{} by {}".format(*value.shape)


def require_shape(rows: int, columns: int) -> None:
    if max(rows, columns) > limits.MATRIX_SIDE or rows * columns > limits.MATRIX_ENTRIES:
        fix = f"the limits are {limits.MATRIX_SIDE} rows or columns, and {limits.MATRIX_ENTRIES:,} entries"
        raise Refused(f"a matrix of {rows:,} by {columns:,} is too large", fix)


def entrywise(function: Callable[..., Any], values: Sequence[Array], action: str) -> Array:
    """A number spreads over a matrix. A row never spreads over a column, since that is nearly always a slip."""
    shaped = [value for value in values if value.size > 1]
    if not shaped:
        return array_of([function(*(value[0, 0] for value in values))])
    for other in shaped:
        if other.shape != shaped[0].shape:
            fix = "turn one of them with `transpose`" if other.shape == shaped[0].shape[::-1] else None
            raise Refused(f"cannot {action} {shape_text(shaped[0])} and {shape_text(other)}", fix)
    spread = (np.broadcast_to(value, shaped[0].shape).flat for value in values)
    return array_of(map(function, *spread), shaped[0].shape)


def blocks(rows: Sequence[Sequence[Array]]) -> Array:
    for row in rows:
        for part in row:
            if len(part) != len(row[0]):
                raise Refused(f"cannot put {shape_text(row[0])} and {shape_text(part)} side by side")
    widths = [sum(part.shape[1] for part in row) for row in rows]
    for number, width in enumerate(widths, 1):
        if width != widths[0]:
            raise Refused(f"row 1 of this matrix is {widths[0]} wide, and row {number} is {width} wide")
    require_shape(sum(len(row[0]) for row in rows), widths[0])
    return np.concatenate([np.concatenate(row, axis=1) for row in rows])


def product(left: Array, right: Array) -> Array:
    if left.shape[1] != len(right):
        fix = "write `.*` to multiply entry by entry" if left.shape == right.shape else None
        fix = fix or ("turn one of them with `transpose`" if left.shape[1] == right.shape[1] else None)
        raise Refused(f"cannot multiply {shape_text(left)} and {shape_text(right)}", fix)
    require_shape(len(left), right.shape[1])
    if _is_rational(left) and _is_rational(right):
        require_short(_bits(left) + _bits(right))
        return _from_flint(linear.to_flint(left.tolist()) * linear.to_flint(right.tolist()))
    if _is_rational(left):
        weights = linear.to_flint(left.tolist())
        return np.hstack([array_of(linear.times(weights, column)) for column in right.T])
    if _is_rational(right):
        return product(right.T, left.T).T
    if np.count_nonzero(left != 0, axis=0) @ np.count_nonzero(right != 0, axis=1) > _MOST_PRODUCTS:
        raise Refused(f"this product takes more than the limit of {_MOST_PRODUCTS:,} terms")
    sums = (sympy.Add(*(a * b for a, b in zip(row, column, strict=True))) for row in left for column in right.T)
    return array_of(sums, (len(left), -1))


def inverse(matrix: Array, reciprocal: Callable[[Expr], Expr]) -> Array:
    """`reciprocal` divides by the determinant, and notes that it must not be zero."""
    require_square(matrix, "`inv`")
    if _is_rational(matrix):
        require_short(_bits(matrix) * np.count_nonzero(matrix != 0, axis=1).max() / 2)
        try:
            return _from_flint(linear.to_flint(matrix.tolist()).inv())
        except ZeroDivisionError:
            raise Refused("this matrix is singular, so it has no inverse") from None

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Expr:
        if minor.cache_info().misses > _MOST_MINORS:
            raise Refused(f"`inv` of {shape_text(matrix)} is too large, unless its entries are plain numbers")
        pivots = ((place, matrix[rows[0], column]) for place, column in enumerate(columns))
        terms = ((-1) ** j * pivot * minor(rows[1:], _without(columns, j)) for j, pivot in pivots if pivot != 0)
        return sympy.Add(*terms) if rows else sympy.S.One

    every = tuple(range(len(matrix)))
    if (determinant := minor(every, every)) == 0:
        raise Refused("this matrix is singular, so it has no inverse")
    scale = reciprocal(determinant)
    cofactors = ((-1) ** (i + j) * minor(_without(every, j), _without(every, i)) for i in every for j in every)
    return array_of((scale * cofactor for cofactor in cofactors), matrix.shape)


def diagonal(values: Sequence[Array]) -> Array:
    """Of one square matrix, its diagonal. Else a matrix with these numbers, vectors and blocks along its own."""
    if len(values) == 1 and min(values[0].shape) > 1:
        require_square(values[0], "`diag`")
        return array_of(values[0].diagonal())
    parts = [part for value in values for part in (value.reshape(-1, 1, 1) if min(value.shape) == 1 else [value])]
    matrix = filled(sympy.S.Zero, *np.sum([part.shape for part in parts], axis=0).tolist())
    top = left = 0
    for part in parts:
        matrix[top : top + len(part), left : left + part.shape[1]] = part
        top, left = top + len(part), left + part.shape[1]
    return matrix


def off_diagonal(vector: Array, offset: Expr) -> Array:
    """MATLAB's and numpy's `diag(v, k)`."""
    if not offset.is_Integer:
        fix = "to put both along the diagonal, join them in one vector"
        raise Refused("`diag(v, k)` puts a vector k places above the diagonal, so k must be whole", fix)
    side, places = vector.size + abs(int(offset)), np.arange(vector.size)
    matrix = filled(sympy.S.Zero, side, side)
    matrix[places + max(-int(offset), 0), places + max(int(offset), 0)] = vector.ravel()
    return matrix


def filled(entry: Expr, rows: int, columns: int) -> Array:
    require_shape(rows, columns)
    return array_of([entry] * (rows * columns), (rows, columns))


def identity(rows: int, columns: int) -> Array:
    matrix = filled(sympy.S.Zero, rows, columns)
    matrix[range(min(rows, columns)), range(min(rows, columns))] = sympy.S.One
    return matrix


def require_square(matrix: Array, user: str) -> None:
    if matrix.shape[0] != matrix.shape[1]:
        raise Refused(f"{user} needs a square matrix, and this is {shape_text(matrix)}")


def _without(items: tuple[int, ...], place: int) -> tuple[int, ...]:
    return items[:place] + items[place + 1 :]


def _is_rational(matrix: Array) -> bool:
    return all(entry.is_Rational for entry in matrix.flat)


def _bits(matrix: Array) -> int:
    return int(max(max(abs(entry.p), entry.q) for entry in matrix.flat).bit_length())


def _from_flint(matrix: Any) -> Array:
    return array_of(map(linear.from_flint, matrix.entries()), (matrix.nrows(), -1))
