"""Recognises a quadratic constraint as an ellipsoid, exactly."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from sympy import Expr

from dsps.compiler.algebra.polynomials import degree, expand, is_polynomial

Matrix = list[list[Fraction]]


@dataclass(frozen=True)
class Quadric:
    """`(x - centre)' Q (x - centre) <= level`, where x holds the variables at `axes`."""

    axes: tuple[int, ...]
    centre: tuple[Fraction, ...]
    level: Fraction
    shape: Matrix
    inverse: Matrix
    determinant: Fraction


def as_ellipsoid(expr: Expr, symbols: Sequence[Expr]) -> Quadric | None:
    """The set `expr <= 0`, if it is an ellipsoid in the variables that it holds."""
    if not is_polynomial(expr) or degree(terms := expand(expr, symbols)) != 2:
        return None
    axes = tuple(axis for axis in range(len(symbols)) if any(monomial[axis] for monomial in terms))
    shape = [[Fraction(0)] * len(axes) for _ in axes]
    linear, constant = [Fraction(0)] * len(axes), Fraction(0)
    for monomial, value in terms.items():
        match [place for place, axis in enumerate(axes) for _ in range(monomial[axis])]:
            case [i, j]:
                shape[i][j] += value / 2
                shape[j][i] += value / 2
            case [i]:
                linear[i] = value
            case _:
                constant = value
    if (inverted := invert_positive_definite(shape)) is None:
        return None
    inverse, determinant = inverted
    centre = tuple(-dot(row, linear) / 2 for row in inverse)
    return Quadric(axes, centre, -constant - dot(linear, centre) / 2, shape, inverse, determinant)


def invert_positive_definite(matrix: Matrix) -> tuple[Matrix, Fraction] | None:
    """The inverse and the determinant; None unless the symmetric matrix is positive definite."""
    size = len(matrix)
    rows = [[*row, *(Fraction(i == j) for j in range(size))] for i, row in enumerate(matrix)]
    determinant = Fraction(1)
    for i in range(size):
        if (pivot := rows[i][i]) <= 0:
            return None
        determinant *= pivot
        rows[i] = [value / pivot for value in rows[i]]
        for j in range(size):
            if j != i and (factor := rows[j][i]):
                rows[j] = [value - factor * above for value, above in zip(rows[j], rows[i], strict=True)]
    return [row[size:] for row in rows], determinant


def dot(left: Sequence[Fraction], right: Sequence[Fraction]) -> Fraction:
    return sum((a * b for a, b in zip(left, right, strict=True) if a and b), Fraction(0))
