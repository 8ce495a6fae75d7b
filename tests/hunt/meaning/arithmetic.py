"""Real numbers as exact rationals while they stay short, and otherwise as Arb balls.

A truth value is True, False, or None where a ball is too wide to tell.
"""

from fractions import Fraction
from functools import reduce

import numpy as np
from flint import arb, ctx, fmpq

BITS = 192  # of a ball; a run of some hundred steps may lose most of them
_LONGEST_RATIONAL = 2500  # bits; any double fits, and squaring doubles the length at each step


class Undefined(Exception):
    """The expression certainly has no value here."""


class Undecided(Exception):
    """A ball is too wide to tell whether the expression has a value."""


def precision():
    return ctx.workprec(BITS)


def exact(number):
    fraction = Fraction(number)
    return fmpq(fraction.numerator, fraction.denominator)


def is_exact(value):
    return type(value) is fmpq


def shortened(value):
    return arb(value) if is_exact(value) and value.height_bits() > _LONGEST_RATIONAL else value


def to_float(value):
    return float(arb(value))


def positive(value):
    return True if value > 0 else False if value <= 0 else None


def negative(value):
    return True if value < 0 else False if value >= 0 else None


def nonzero(value):
    return True if value > 0 or value < 0 else False if value == 0 else None


def denial(truth):
    return None if truth is None else not truth


def conjunction(truths):
    truths = list(truths)
    return False if False in truths else None if None in truths else True


def disjunction(truths):
    return denial(conjunction(map(denial, truths)))


def require(truth):
    if truth is None:
        raise Undecided
    if not truth:
        raise Undefined


def divide(top, bottom):
    require(nonzero(bottom))
    return top / bottom


def power(base, exponent, may_be_whole):
    """An exponent that varies continuously never counts as whole, whatever its value."""
    if may_be_whole and is_exact(exponent) and exponent.q == 1:
        return _whole_power(base, int(exponent.p))
    if base > 0:
        return _finite(arb(base) ** arb(exponent))
    if base == 0:
        require(positive(exponent))
        return fmpq(0)
    is_in_doubt = may_be_whole and not is_exact(exponent) and exponent.contains_integer()
    raise Undefined if base < 0 and not is_in_doubt else Undecided


def _whole_power(base, count):
    if count < 0:
        return divide(fmpq(1), _whole_power(base, -count))
    if is_exact(base):
        return shortened(base**count)
    return reduce(lambda product, _: product * base, range(count), fmpq(1))  # Arb's own gives NaN around 0


def _finite(ball):
    if not ball.is_finite():
        raise Undecided
    return ball


def _sqrt(value):
    require(denial(negative(value)))
    if is_exact(value) and value.p.is_square() and value.q.is_square():
        return fmpq(value.p.isqrt(), value.q.isqrt())
    return _finite(arb(value).sqrt())


def _log(value):
    require(positive(value))
    return fmpq(0) if value == 1 else _finite(arb(value).log())


def _analytic(function, at_zero):
    return lambda value: fmpq(at_zero) if value == 0 else _finite(function(arb(value)))


def wrapped(value, low, high):
    """Into [low, high). A ball across the seam is left as it is, and stands for the same angles."""
    turns = arb((value - low) / (high - low)).floor().unique_fmpz()
    return value - turns * (high - low) if turns else value


def inward(low, high):
    """Rational ends within a range."""
    return [
        end if is_exact(end) else exact(np.nextafter(to_float(end), to_float(other)))
        for end, other in ((low, high), (high, low))
    ]


def _least(first, second):
    return first if first <= second else second if second <= first else arb(first).min(arb(second))


FUNCTIONS = {
    "sin": _analytic(arb.sin, 0),
    "cos": _analytic(arb.cos, 1),
    "tan": _analytic(arb.tan, 0),
    "tanh": _analytic(arb.tanh, 0),
    "atan": _analytic(arb.atan, 0),
    "exp": _analytic(arb.exp, 1),
    "log": _log,
    "sqrt": _sqrt,
    "abs": abs,
    "min": lambda *values: reduce(_least, values),
    "max": lambda *values: -reduce(_least, (-value for value in values)),
    "clip": lambda value, low, high: _least(-_least(-value, -low), high),
}

# Each takes the left side minus the right.
RELATIONS = {
    "<": negative,
    ">": positive,
    "<=": lambda difference: denial(positive(difference)),
    ">=": lambda difference: denial(negative(difference)),
    "!=": nonzero,
    "==": lambda difference: denial(nonzero(difference)),
}
