"""What is only enclosed: constants such as pi/6 or a matrix exponential's entries, and polynomials in them.

Such a number has one true value, which nobody chooses. So an inner set must survive its whole radius,
and an outer bound must be loosened by it, never tightened as by a disturbance.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import flint
import sympy
from sympy import Expr

from dsps.compiler.algebra.functions import ABS, SQRT, WRAP, Enclosed, to_fraction, to_rational
from dsps.compiler.algebra.polynomials import Terms, expand

KEPT_BITS = 80  # of a middle: far past a double's, and still short
NEGLIGIBLE = 2.0**-400  # a smaller number is enclosed about 0, so that exp(-1e6) is no long ratio
_PRECISION_LOCK = threading.RLock()  # flint's precision is global


class Ball(NamedTuple):
    middle: Fraction
    radius: Fraction


class EnclosedTerms(NamedTuple):
    """A polynomial, each of whose coefficients is within its radius of its middle."""

    middle: Terms
    radius: Terms


@contextmanager
def precision(bits: int) -> Iterator[None]:
    with _PRECISION_LOCK:
        before, flint.ctx.prec = flint.ctx.prec, bits
        try:
            yield
        finally:
            flint.ctx.prec = before


def to_arb(constant: Expr) -> Any:
    """At flint's present precision."""
    if constant.is_Rational:
        return flint.arb(flint.fmpq(constant.p, constant.q))
    if constant is sympy.pi:
        return flint.arb.pi()
    if isinstance(constant, Enclosed):
        return to_arb(to_rational(constant.middle)) + to_arb(to_rational(constant.radius)) * flint.arb(0, 1)
    if constant.is_Pow:
        return to_arb(constant.base) ** int(constant.exp)
    parts = list(map(to_arb, constant.args))
    if constant.is_Function:
        if constant.func is SQRT:  # the front end has shown that its argument is not negative
            return parts[0].nonnegative_part().sqrt()
        return abs(parts[0]) if constant.func is ABS else getattr(parts[0], constant.word)(*parts[1:])
    return reduce((lambda a, b: a + b) if constant.is_Add else (lambda a, b: a * b), parts)


def from_arb(ball: Any) -> Ball:
    if ball.abs_upper() < NEGLIGIBLE:
        return Ball(Fraction(0), Fraction(0 if ball.is_zero() else NEGLIGIBLE))
    return shortened(Ball(*(_dyadic(*part.man_exp()) for part in (ball.mid(), ball.rad()))))


def shortened(ball: Ball) -> Ball:
    """A ball that holds this one, with short dyadic numbers. An exact number stays as it is."""
    if not ball.radius:
        return ball
    size = max(abs(ball.middle), ball.radius)
    shift = KEPT_BITS - size.numerator.bit_length() + size.denominator.bit_length()
    middle, radius = ((value.numerator << max(shift, 0)) // (value.denominator << max(-shift, 0)) for value in ball)
    return Ball(_dyadic(middle, -shift), _dyadic(radius + 2, -shift))


@lru_cache(maxsize=1024)
def _ball_of_compound(constant: Expr) -> Ball:
    with precision(4 * KEPT_BITS):
        return from_arb(to_arb(constant))


def ball_of(constant: Expr) -> Ball:
    if constant.is_Rational:
        return Ball(to_fraction(constant), Fraction(0))
    return Ball(constant.middle, constant.radius) if isinstance(constant, Enclosed) else _ball_of_compound(constant)


@lru_cache(maxsize=4096)
def is_enclosed_polynomial(expr: Expr) -> bool:
    """A polynomial whose coefficients are any constants. A wrapped one is none, since it may lie on the seam."""
    if expr.func is WRAP:
        return False
    if expr.is_Atom or not expr.free_symbols:
        return True
    if expr.is_Pow:
        return bool(expr.exp > 0) and is_enclosed_polynomial(expr.base)
    return bool(expr.is_Add or expr.is_Mul) and all(map(is_enclosed_polynomial, expr.args))


def expand_enclosed(expr: Expr, symbols: Sequence[Expr]) -> EnclosedTerms:
    """Each coefficient is a polynomial in the constants, with positive weights.

    So it moves from its middle by at most what it gains when each constant's size grows by its radius.
    """
    if (linear := _linear_terms(expr, symbols)) is not None:
        return linear
    middle = _with_constants(expr, lambda ball: ball.middle)
    if middle == expr:
        return EnclosedTerms(expand(expr, symbols), {})
    sizes = expand(_with_constants(expr, lambda ball: abs(ball.middle)), symbols)
    grown = expand(_with_constants(expr, lambda ball: abs(ball.middle) + ball.radius), symbols)
    radii = {monomial: value - sizes.get(monomial, 0) for monomial, value in grown.items()}
    return EnclosedTerms(expand(middle, symbols), {monomial: value for monomial, value in radii.items() if value})


def plus(first: Ball, second: Ball) -> Ball:
    return Ball(first.middle + second.middle, first.radius + second.radius)


def times(first: Ball, second: Ball) -> Ball:
    radius = abs(first.middle) * second.radius + first.radius * (abs(second.middle) + second.radius)
    return Ball(first.middle * second.middle, radius)


def _linear_terms(expr: Expr, symbols: Sequence[Expr]) -> EnclosedTerms | None:
    """If `expr` is a sum of multiples of symbols already, as each row of a large matrix is."""
    zeros, places = (0,) * len(symbols), {symbol: place for place, symbol in enumerate(symbols)}
    balls: dict[tuple[int, ...], Ball] = {}
    for term in sympy.Add.make_args(expr):
        monomial, factors = zeros, []
        for factor in sympy.Mul.make_args(term):
            if monomial is zeros and factor.is_Symbol:
                monomial = (*zeros[: places[factor]], 1, *zeros[places[factor] + 1 :])
            elif factor.free_symbols:
                return None
            else:
                factors.append(ball_of(factor))
        ball = reduce(times, factors) if factors else Ball(Fraction(1), Fraction(0))
        balls[monomial] = plus(balls[monomial], ball) if monomial in balls else ball
    return EnclosedTerms(
        {monomial: ball.middle for monomial, ball in balls.items() if ball.middle},
        {monomial: ball.radius for monomial, ball in balls.items() if ball.radius},
    )


def _with_constants(expr: Expr, pick: Any) -> Expr:
    if not expr.free_symbols:
        return to_rational(pick(ball_of(expr)))
    if expr.is_Pow:
        return _with_constants(expr.base, pick) ** expr.exp
    return expr.func(*(_with_constants(part, pick) for part in expr.args)) if expr.args else expr


def _dyadic(whole: Any, exponent: Any) -> Fraction:
    whole, exponent = int(whole), int(exponent)
    return Fraction(whole << exponent) if exponent >= 0 else Fraction(whole, 1 << -exponent)
