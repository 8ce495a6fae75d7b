"""The flow of x' = A x + B v with v held, by the matrix exponential: exact where its series ends, and else in Arb."""

from collections.abc import Sequence
from typing import Any

import flint
import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.algebra.enclosed import KEPT_BITS, NEGLIGIBLE, precision, to_arb

_PRECISIONS = (128, 512, 4096)  # bits; a stiff matrix loses many to its squarings
_LARGEST = 1e300


def linear_flow(slopes: Sequence[Sequence[Expr]], gains: Any, period: Expr) -> tuple[Any, Any]:
    """Rational middles and radii of [Phi, Gamma], where x(period) = Phi x + Gamma v. Raises OverflowError.

    They are the top rows of the exponential of [A, B; 0, 0] * period.
    """
    size, width = len(slopes), len(slopes) + gains.ncols()
    rows = [[*own, *map(linear.from_flint, pushes)] for own, pushes in zip(slopes, gains.tolist(), strict=True)]
    is_exact = _series_ends(rows, period)
    middle, radius = _finite_series(rows, period, is_exact), flint.fmpq_mat(size, width)
    if not is_exact.all():
        balls = _exponential(rows, period)
        for i, j in np.argwhere(~is_exact).tolist():
            ball = balls[i, j]
            is_negligible = ball.abs_upper() < NEGLIGIBLE
            middle[i, j] = 0 if is_negligible else _rational(ball.mid())
            radius[i, j] = _rational(flint.arb(NEGLIGIBLE) if is_negligible else ball.rad())
    return middle, radius


def _series_ends(rows: list[list[Expr]], period: Expr) -> NDArray[np.bool_]:
    """Entry (i, j) is a finite sum of rationals if no path from j to i meets a cycle or an irrational number."""
    size, width = len(rows), len(rows[0])
    links, is_irrational = np.zeros((2, width, width))
    links[:size] = [[entry != 0 for entry in row] for row in rows]
    is_irrational[:size] = [[not entry.is_Rational for entry in row] for row in rows]
    reaches = links + np.eye(width)
    for _ in range(width.bit_length()):
        reaches = np.minimum(reaches @ reaches, 1)
    spoils = (is_irrational if period.is_Rational else links) + np.diag(np.diag(links @ reaches))
    return np.asarray((reaches @ spoils @ reaches)[:size] == 0)


def _finite_series(rows: list[list[Expr]], period: Expr, is_exact: NDArray[np.bool_]) -> Any:
    """Right at the exact entries: each link on a path between the ends of one is an exact entry too."""
    size, width = is_exact.shape
    step, term = flint.fmpq_mat(width, width), flint.fmpq_mat(size, width)
    for i, j in np.argwhere(is_exact).tolist():
        if rows[i][j] != 0:
            step[i, j] = linear.to_flint([[rows[i][j] * period]])[0, 0]
    for axis in range(size):
        term[axis, axis] = 1
    total, zero = term, flint.fmpq_mat(size, width)
    for order in range(1, width):
        if (term := term * step / order) == zero:
            break
        total = total + term
    return total


def _exponential(rows: list[list[Expr]], period: Expr) -> Any:
    size, width = len(rows), len(rows[0])
    for bits in _PRECISIONS:
        with precision(bits):
            entries = [list(map(to_arb, row)) for row in rows] + [[to_arb(sympy.S.Zero)] * width] * (width - size)
            balls = (flint.arb_mat(entries) * to_arb(period)).exp()
            top = balls.entries()[: size * width]
            if any(ball.abs_lower() > _LARGEST for ball in top):
                break
            if all(ball.rad() <= ball.abs_upper().max(1) * 2.0**-KEPT_BITS and ball.is_finite() for ball in top):
                return balls
    raise OverflowError


def _rational(exact: Any) -> Any:
    whole, exponent = exact.man_exp()
    return flint.fmpq(whole) * flint.fmpq(2) ** int(exponent)
