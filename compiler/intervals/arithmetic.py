"""Interval arithmetic on numpy arrays, rounded outward only where a result is inexact.

It bounds sets for the compiler and checks proofs for `dsps verify`. The search for boxes has its own.
A function is enclosed where it is defined; whether it is defined is a separate condition.
Callers silence numpy's floating-point warnings: infinities are expected.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsps.compiler.intervals.roundoff import LARGEST_DOUBLE, LEAST_EXACT_PRODUCT, LIBRARY_ERROR, TURN_ERROR, UNDERFLOW
from dsps.dsl.functions import ELEMENTARY, NUMPY_NAMES

Floats = NDArray[np.float64]


class Interval(NamedTuple):
    low: Any
    high: Any


def round_down(number: Fraction | float) -> float:
    if not -LARGEST_DOUBLE <= number <= LARGEST_DOUBLE:
        return LARGEST_DOUBLE if number > 0 else -math.inf
    nearest = float(number)
    return nearest if nearest <= number else math.nextafter(nearest, -math.inf)


def round_up(number: Fraction | float) -> float:
    return 0.0 - round_down(-number)


@lru_cache(maxsize=4096)
def around(number: Fraction, radius: Fraction | int = 0) -> Interval:
    return Interval(np.float64(round_down(number - radius)), np.float64(round_up(number + radius)))


PI = Interval(np.float64(math.pi), np.nextafter(math.pi, 4))


def negate(x: Interval) -> Interval:
    return Interval(-x.high, -x.low)


def add(x: Interval, y: Interval) -> Interval:
    return Interval(_sum_down(x.low, y.low), -_sum_down(-x.high, -y.high))


def multiply(x: Interval, y: Interval) -> Interval:
    if np.ndim(x.low) == 0 and x.low >= 0:  # a positive constant: the sign of each end picks its factor
        low = _product_down(np.where(y.low < 0, x.high, x.low), y.low)
        return Interval(low, -_product_down(np.where(y.high < 0, x.low, x.high), -y.high))
    if np.ndim(x.low) == 0 and x.high <= 0:
        return negate(multiply(negate(x), y))
    # For each end of x, its sign picks the end of y that makes the product least, and the one that makes it most.
    lows = [_product_down(end, np.where(end < 0, y.high, y.low)) for end in x]
    highs = [_product_down(-end, np.where(end < 0, y.low, y.high)) for end in x]
    return Interval(np.minimum(*lows), -np.minimum(*highs))


def reciprocal(x: Interval) -> Interval:
    positive, negative = (x.low >= 0) & (x.high > 0), (x.high <= 0) & (x.low < 0)
    size = absolute(x)
    low, high = _inverse(size.high).low, _inverse(size.low).high
    return Interval(
        np.where(positive, low, np.where(negative, -high, -np.inf)),
        np.where(positive, high, np.where(negative, -low, np.inf)),
    )


def power(x: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return reciprocal(power(x, -exponent))
    if exponent % 2 == 0:
        x = absolute(x)
    return Interval(_power_down(x.low, exponent), -_power_down(-x.high, exponent))


def absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0), np.maximum(-x.low, x.high))


def sign(x: Interval) -> Interval:
    """The slopes of `abs` on x."""
    return Interval(np.where(x.low >= 0, 1.0, -1.0), np.where((x.high <= 0) & (x.low < 0), -1.0, 1.0))


def square_root(x: Interval) -> Interval:
    low, high = np.sqrt(np.maximum(x.low, 0.0)), np.sqrt(np.maximum(x.high, 0.0))
    too_high, too_low = -_product_down(-low, low) > np.maximum(x.low, 0.0), _product_down(high, high) < x.high
    return Interval(np.where(too_high, np.nextafter(low, 0), low), np.where(too_low, np.nextafter(high, np.inf), high))


def _elementary(word: str, x: Interval) -> Interval:
    """A function's extremes are at the ends of x, or at a crest, a trough or a pole."""
    function = ELEMENTARY[word]
    (least, most), (first, last) = function.values, function.domain
    start, end = (_library(word, np.minimum(np.maximum(at, first), last)) for at in x)
    low, high = np.maximum(np.minimum(start.low, end.low), least), np.minimum(np.maximum(start.high, end.high), most)
    if function.crest is not None:
        has_trough, has_crest = _may_reach(x, function.crest + 0.5), _may_reach(x, function.crest)
        return Interval(np.where(has_trough, least, low), np.where(has_crest, most, high))
    if function.pole is not None:
        has_pole = _may_reach(x, function.pole) | _may_reach(x, function.pole + 0.5)
        return Interval(np.where(has_pole, least, low), np.where(has_pole, most, high))
    return Interval(low, high)


def turns(x: Interval, start: Interval, end: Interval) -> tuple[Any, Any]:
    """How many widths of the range x lies past its start, and whether that is one number for all of x."""
    low, high = multiply(reciprocal(add(end, negate(start))), add(x, negate(start)))
    return np.floor(low), (np.floor(low) == np.floor(high)) & np.isfinite(low)


def wrapped(x: Interval, start: Interval, end: Interval) -> Interval:
    """What is not finite stays so: it may stand for a value that does not exist."""
    count, is_sure = turns(x, start, end)
    low, high = add(x, multiply(add(start, negate(end)), Interval(count, count)))
    is_finite = np.isfinite(x.low) & np.isfinite(x.high)
    low, high = (
        np.where(is_sure, np.maximum(low, start.low), start.low),
        np.where(is_sure, np.minimum(high, end.high), end.high),
    )
    return Interval(np.where(is_finite, low, -np.inf), np.where(is_finite, high, np.inf))


FUNCTIONS: dict[str, Callable[..., Interval]] = {
    **{word: partial(_elementary, word) for word in ELEMENTARY},
    "sqrt": square_root,  # it is correctly rounded, so it can be kept exact
    "wrap": wrapped,
    "abs": absolute,
    "sign": sign,
    "min": lambda x, y: Interval(np.minimum(x.low, y.low), np.minimum(x.high, y.high)),
    "max": lambda x, y: Interval(np.maximum(x.low, y.low), np.maximum(x.high, y.high)),
}


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum, and exactly what it lacks (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _sum_down(a: Any, b: Any) -> Any:
    total, error = two_sum(a, b)  # NaN on overflow, which steps down too
    return np.where(error >= 0, total, np.fmax(np.nextafter(total, -np.inf), -np.inf))


def _halves(a: Any) -> tuple[Any, Any]:
    spread = 134217729.0 * a
    head = spread - (spread - a)
    return head, a - head


def _product_down(a: Any, b: Any) -> Any:
    product = a * b
    (a_head, a_tail), (b_head, b_tail) = _halves(a), _halves(b)
    error = ((a_head * b_head - product) + a_head * b_tail + a_tail * b_head) + a_tail * b_tail  # Dekker's
    trusted = (np.abs(product) > LEAST_EXACT_PRODUCT) & (np.abs(product) < 1e280)  # no part overflows
    rounded = np.where(trusted & (error >= 0), product, np.nextafter(product, -np.inf))
    return np.where((a == 0) | (b == 0), 0.0, np.where((a > 0) == (b > 0), np.maximum(rounded, 0.0), rounded))


def _inverse(size: Any) -> Interval:
    nearest = 1 / np.abs(size)
    too_high, too_low = -_product_down(-nearest, size) > 1, _product_down(nearest, size) < 1
    return Interval(
        np.minimum(np.where(too_high, np.nextafter(nearest, 0), nearest), LARGEST_DOUBLE),
        np.where(too_low, np.nextafter(nearest, np.inf), nearest),
    )


def _power_down(base: Any, exponent: int) -> Any:
    """A lower bound of sign(base) * |base|^exponent."""
    size, result = np.abs(base), base
    for _ in range(exponent - 1):
        result = _product_down(result, size)
    return result


def _library(word: str, at: Any) -> Interval:
    finite = np.clip(getattr(np, NUMPY_NAMES[word])(at), -LARGEST_DOUBLE, LARGEST_DOUBLE)
    slack = np.where(at == ELEMENTARY[word].exact[0], 0.0, np.abs(finite) * LIBRARY_ERROR + UNDERFLOW)
    return Interval(finite - slack, finite + slack)


def _may_reach(x: Interval, turn: float) -> Any:
    """Whether x may hold an angle that is `turn` of a full circle past a multiple of 2 pi."""
    first, last = x.low / math.tau - turn, x.high / math.tau - turn
    slack = TURN_ERROR * (1 + np.maximum(np.abs(first), np.abs(last)))
    return ~(np.floor(last + slack) < np.ceil(first - slack))
