"""Interval arithmetic on numpy arrays, rounded outward only where a result is inexact.

It bounds sets for the compiler and checks proofs for `dsps verify`. The search for boxes has its own.
A function is enclosed where it is defined; whether it is defined is a separate condition.
Callers silence numpy's floating-point warnings: infinities are expected.
"""

import math
import sys
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

EPSILON = 2.0**-52  # twice the relative error of one rounding
_LARGEST = sys.float_info.max
_LIBRARY_ERROR = 2.0**-49  # 8 units in the last place; numpy documents at most 4 for its vector routines


class Interval(NamedTuple):
    low: Any
    high: Any


def round_down(number: Fraction | float) -> float:
    if not -_LARGEST <= number <= _LARGEST:
        return _LARGEST if number > 0 else -math.inf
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


def exponential(x: Interval) -> Interval:
    low, high = _increasing(np.exp, x, exact_at=0.0)
    return Interval(np.maximum(low, 0.0), high)


def logarithm(x: Interval) -> Interval:
    return _increasing(np.log, Interval(np.maximum(x.low, 0.0), np.maximum(x.high, 0.0)), exact_at=1.0)


def sine(x: Interval) -> Interval:
    return _wave(np.sin, x, crest=0.25)


def cosine(x: Interval) -> Interval:
    return _wave(np.cos, x, crest=0.0)


def tangent(x: Interval) -> Interval:
    pole = _may_reach(x, 0.25) | _may_reach(x, 0.75)
    low, high = _increasing(np.tan, x, exact_at=0.0)
    return Interval(np.where(pole, -np.inf, low), np.where(pole, np.inf, high))


def hyperbolic_tangent(x: Interval) -> Interval:
    low, high = _increasing(np.tanh, x, exact_at=0.0)
    return Interval(np.maximum(low, -1.0), np.minimum(high, 1.0))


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
    "sin": sine,
    "cos": cosine,
    "tan": tangent,
    "exp": exponential,
    "log": logarithm,
    "sqrt": square_root,
    "tanh": hyperbolic_tangent,
    "atan": lambda x: _increasing(np.arctan, x, exact_at=0.0),
    "wrap": wrapped,
    "abs": absolute,
    "sign": sign,
    "min": lambda x, y: Interval(np.minimum(x.low, y.low), np.minimum(x.high, y.high)),
    "max": lambda x, y: Interval(np.maximum(x.low, y.low), np.maximum(x.high, y.high)),
}
# Each function's derivative, from the ranges of its argument and of its value.
SLOPES: dict[str, Callable[[Interval, Interval], Interval]] = {
    "sin": lambda x, _: cosine(x),
    "cos": lambda x, _: negate(sine(x)),
    "tan": lambda _, y: add(Interval(1.0, 1.0), power(y, 2)),
    "exp": lambda _, y: y,
    "log": lambda x, _: reciprocal(x),
    "sqrt": lambda _, y: reciprocal(add(y, y)),
    "tanh": lambda _, y: add(Interval(1.0, 1.0), negate(power(y, 2))),
    "atan": lambda x, _: reciprocal(add(Interval(1.0, 1.0), power(x, 2))),
    "abs": lambda x, _: sign(x),
}


def _sum_down(a: Any, b: Any) -> Any:
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)  # Knuth's two-sum; NaN on overflow, which steps down too
    return np.where(error >= 0, total, np.fmax(np.nextafter(total, -np.inf), -np.inf))


def _halves(a: Any) -> tuple[Any, Any]:
    spread = 134217729.0 * a
    head = spread - (spread - a)
    return head, a - head


def _product_down(a: Any, b: Any) -> Any:
    product = a * b
    (a_head, a_tail), (b_head, b_tail) = _halves(a), _halves(b)
    error = ((a_head * b_head - product) + a_head * b_tail + a_tail * b_head) + a_tail * b_tail  # Dekker's
    trusted = (np.abs(product) > 1e-280) & (np.abs(product) < 1e280)
    rounded = np.where(trusted & (error >= 0), product, np.nextafter(product, -np.inf))
    return np.where((a == 0) | (b == 0), 0.0, np.where((a > 0) == (b > 0), np.maximum(rounded, 0.0), rounded))


def _inverse(size: Any) -> Interval:
    nearest = 1 / np.abs(size)
    too_high, too_low = -_product_down(-nearest, size) > 1, _product_down(nearest, size) < 1
    return Interval(
        np.minimum(np.where(too_high, np.nextafter(nearest, 0), nearest), _LARGEST),
        np.where(too_low, np.nextafter(nearest, np.inf), nearest),
    )


def _power_down(base: Any, exponent: int) -> Any:
    """A lower bound of sign(base) * |base|^exponent."""
    size, result = np.abs(base), base
    for _ in range(exponent - 1):
        result = _product_down(result, size)
    return result


def _library(function: Callable[[Any], Any], at: Any, exact_at: float) -> Interval:
    value = function(at)
    finite = np.clip(value, -_LARGEST, _LARGEST)
    slack = np.where(at == exact_at, 0.0, np.abs(finite) * _LIBRARY_ERROR + 1e-306)
    return Interval(finite - slack, finite + slack)


def _increasing(function: Callable[[Any], Any], x: Interval, exact_at: float) -> Interval:
    return Interval(_library(function, x.low, exact_at).low, _library(function, x.high, exact_at).high)


def _may_reach(x: Interval, turn: float) -> Any:
    """Whether x may hold an angle that is `turn` of a full circle past a multiple of 2 pi."""
    first, last = x.low / math.tau - turn, x.high / math.tau - turn
    slack = 1e-15 * (1 + np.maximum(np.abs(first), np.abs(last)))
    return ~(np.floor(last + slack) < np.ceil(first - slack))


def _wave(function: Callable[[Any], Any], x: Interval, crest: float) -> Interval:
    start, end = _library(function, x.low, 0.0), _library(function, x.high, 0.0)
    return Interval(
        np.where(_may_reach(x, crest + 0.5), -1.0, np.maximum(np.minimum(start.low, end.low), -1.0)),
        np.where(_may_reach(x, crest), 1.0, np.minimum(np.maximum(start.high, end.high), 1.0)),
    )
