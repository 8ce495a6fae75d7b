"""Exact polynomial arithmetic on a claim, with python-flint."""

import math
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import flint
import numpy as np

from dsps.compiler.algebra.functions import to_fraction
from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.compiler.targets.sos.claims import SosClaim
from dsps.runtime.checkers.convex.ellipsoid import is_semidefinite
from dsps.runtime.support.arrays import Floats


def to_flint(terms: Terms, size: int) -> Any:
    ring = flint.fmpq_mpoly_ctx.get(("v", size), "lex")
    return ring.from_dict({monomial: flint.fmpq(v.numerator, v.denominator) for monomial, v in terms.items()})


def terms_of(polynomial: Any) -> Terms:
    return {tuple(map(int, monomial)): to_fraction(value) for monomial, value in polynomial.to_dict().items()}


def composed(claim: SosClaim, u: Terms) -> Any:
    """The sum of the claim's composites."""
    total = to_flint({}, claim.size)
    for weight, arguments, _ in claim.composites:
        at = to_flint(u, len(arguments)).compose(*(to_flint(argument, claim.size) for argument in arguments))
        total += to_flint(weight, claim.size) * at
    return total


def doubt_of(claim: SosClaim, u: Terms) -> Fraction:
    """The most by which the arguments' doubts can move the sum of the composites, on the cube.

    A monomial moves by at most what it gains when each argument is at its largest size and grows by its doubt.
    """
    total = Fraction(0)
    for weight, arguments, doubts in claim.composites:
        if any(doubts):
            sizes = [sum(map(abs, argument.values())) for argument in arguments]
            grown = [size + doubt for size, doubt in zip(sizes, doubts, strict=True)]
            gains = (abs(v) * (math.prod(map(pow, grown, m)) - math.prod(map(pow, sizes, m))) for m, v in u.items())
            total += sum(map(abs, weight.values())) * sum(gains)
    return total


def sum_of_squares(factor: Floats, basis: Sequence[Monomial], size: int) -> Any:
    """|L' T|^2, where T lists the Chebyshev polynomials of the basis and L is `factor` rounded to rationals."""
    shift = 60 - math.frexp(float(np.abs(factor).max(initial=0)))[1]
    whole = flint.fmpz_mat(np.ldexp(factor, shift).astype(np.int64).tolist())
    ring = flint.fmpz_mpoly_ctx.get(("v", size), "lex")
    total, zero = ring.from_dict({}), ring.from_dict({})
    polynomials = [
        math.prod((_chebyshev(int(k), v) for k, v in zip(monomial, ring.gens(), strict=True) if k), start=zero + 1)
        for monomial in basis
    ]
    for row, left in zip((whole * whole.transpose()).tolist(), polynomials, strict=True):
        total += left * sum((entry * right for entry, right in zip(row, polynomials, strict=True)), zero)
    return to_flint({}, size).context().from_dict(total.to_dict()) * flint.fmpq(4) ** -shift


def floor_on_cube(polynomial: Any) -> Fraction:
    """A lower bound on [-1, 1]^n, where no Chebyshev polynomial exceeds 1 in size."""
    terms, size = polynomial.to_dict(), polynomial.context().nvars()
    for axis in range(size):
        converted: dict[Monomial, Any] = defaultdict(flint.fmpq)
        for monomial, value in terms.items():
            power = int(monomial[axis])
            for k in range(power + 1):  # cos^n t is the mean of cos((n - 2k) t), with binomial weights
                converted[(*monomial[:axis], abs(power - 2 * k), *monomial[axis + 1 :])] += (
                    value * math.comb(power, k) / 2**power
                )
        terms = converted
    return to_fraction(
        sum((-abs(value) if any(monomial) else value for monomial, value in terms.items()), flint.fmpq())
    )


def is_never_negative(polynomial: Any, free: int) -> bool:
    """Whether that is shown with no margin: for any values of the first `free` variables, and the others in [-1, 1].

    A quadratic in d lies between its three Bernstein coefficients there. With no d left, it is a quadratic form.
    """
    for axis, most in enumerate(polynomial.degrees()):
        if axis >= free and most > 0:
            low, middle, high = (polynomial.subs({axis: value}) for value in (-1, 0, 1))
            return most <= 2 and all(
                is_never_negative(part, free) for part in (low, high, 2 * middle - (low + high) / 2)
            )
    if polynomial.total_degree() > 2:
        return False
    form = flint.fmpq_mat(free + 1, free + 1)
    for monomial, value in polynomial.to_dict().items():
        row, column, *_ = (*(axis for axis in range(free) for _ in range(int(monomial[axis]))), free, free)
        form[row, column] += value
    return is_semidefinite(form + form.transpose())


def _chebyshev(order: int, variable: Any) -> Any:
    return sum(value * variable**power for power, value in enumerate(flint.fmpz_poly.chebyshev_t(order).coeffs()))
