"""Compiled interval operations. A result is rounded outward only if it is inexact.

The error of a sum or a product is itself computed exactly, so `x' = x` and `0.5*x` are never widened,
and no rounding mode is set that a compiler could ignore. A lower end is never +inf or NaN.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from dsps.compiler.intervals.roundoff import (
    LARGEST_DOUBLE,
    LEAST_EXACT_PRODUCT,
    LIBRARY_ERROR,
    PAST_HALF_A_PLACE,
    TURN_ERROR,
    UNDERFLOW,
)
from dsps.compiler.targets.tape import FUNCTION_OF, Op
from dsps.runtime.numerics.affine.linearisations import value_of
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

Pair = tuple[float, float]

# Wider than the checkers', so that they confirm what a search finds even if their maths library errs the other way.
_LIBRARY_SLACK, _TURN_SLACK = 4 * LIBRARY_ERROR, 2 * TURN_ERROR

# Each function's entry, in the row of its operation. NaN stands for None.
_EXACT_AT, _LEAST, _MOST, _FIRST, _LAST, _CREST, _POLE = range(7)
_FACTS = np.full((max(Op) + 1, 7), np.nan)
_FACTS[list(FUNCTION_OF)] = [(f.exact[0], *f.values, *f.domain, f.crest, f.pole) for f in FUNCTION_OF.values()]


@intrinsic  # type: ignore[untyped-decorator]
def _fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a*b + c with one rounding."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.fma(*arguments)

    return types.float64(types.float64, types.float64, types.float64), generate


@inlined
def _below(value: float) -> float:
    capped = LARGEST_DOUBLE if value > LARGEST_DOUBLE else value
    return capped - (abs(capped) * PAST_HALF_A_PLACE + UNDERFLOW)


@inlined
def sum_down(a: float, b: float) -> float:
    total = a + b
    part = total - a
    return total if (a - (total - part)) + (b - part) >= 0 else _below(total)


@inlined
def product_down(a: float, b: float) -> float:
    if a == 0 or b == 0:
        return 0.0
    product = a * b
    return product if (_fused(a, b, -product) >= 0) & (abs(product) > LEAST_EXACT_PRODUCT) else _below(product)


@inlined
def multiply(a: float, b: float, c: float, d: float) -> Pair:
    """[a, b] times [c, d]."""
    if a >= 0:
        return product_down(b if c < 0 else a, c), -product_down(a if d < 0 else b, -d)
    if b <= 0:
        return product_down(b if d < 0 else a, d), -product_down(a if c < 0 else b, -c)
    return min(product_down(a, d), product_down(b, c)), -min(product_down(-a, c), product_down(-b, d))


@inlined
def _absolute(a: float, b: float) -> Pair:
    return max(a, -b, 0.0), max(-a, b)


@inlined
def power(a: float, b: float, exponent: int) -> Pair:
    if exponent % 2 == 0:
        a, b = _absolute(a, b)
    low, negated_high = a, -b
    for _ in range(exponent - 1):
        low, negated_high = product_down(low, abs(a)), product_down(negated_high, abs(b))
    return max(low, 0.0) if a >= 0 else low, -negated_high


@helper
def _reciprocal(a: float, b: float) -> Pair:
    if not ((a >= 0 and b > 0) or (b <= 0 and a < 0)):
        return -np.inf, np.inf
    least, most = _absolute(a, b)
    low, high = 1 / most, 1 / abs(least)
    low = low if -product_down(-low, most) <= 1 else max(_below(low), 0.0)
    high = high if product_down(high, least) >= 1 else -_below(-high)
    return (low, high) if b > 0 else (-high, -low)


@helper
def _square_root(a: float, b: float) -> Pair:
    a, b = max(a, 0.0), max(b, 0.0)
    low, high = np.sqrt(a), np.sqrt(b)
    return (
        low if -product_down(-low, low) <= a else max(_below(low), 0.0),
        high if product_down(high, high) >= b else -_below(-high),
    )


@helper
def _library(op: int, at: float) -> Pair:
    """Bounds on the maths library's function, at the nearest point of its domain."""
    at = min(max(at, _FACTS[op, _FIRST]), _FACTS[op, _LAST])
    finite = min(max(value_of(op, at), -LARGEST_DOUBLE), LARGEST_DOUBLE)
    slack = 0.0 if at == _FACTS[op, _EXACT_AT] else abs(finite) * _LIBRARY_SLACK + UNDERFLOW
    return finite - slack, finite + slack


@inlined
def _may_reach(a: float, b: float, turn: float) -> bool:
    """Whether [a, b] may hold an angle that is `turn` of a full circle past a multiple of 2 pi."""
    first, last = a / math.tau - turn, b / math.tau - turn
    slack = _TURN_SLACK * (1 + max(abs(first), abs(last)))
    return not np.floor(last + slack) < np.ceil(first - slack)


@helper
def _elementary(op: int, a: float, b: float) -> Pair:
    """A function's extremes are at the ends, or at a crest, a trough or a pole."""
    least, most, crest, pole = _FACTS[op, _LEAST], _FACTS[op, _MOST], _FACTS[op, _CREST], _FACTS[op, _POLE]
    if pole >= 0 and (_may_reach(a, b, pole) or _may_reach(a, b, pole + 0.5)):
        return least, most
    start = _library(op, a)
    end = start if a == b else _library(op, b)
    return (
        least if crest >= 0 and _may_reach(a, b, crest + 0.5) else max(min(start[0], end[0]), least),
        most if crest >= 0 and _may_reach(a, b, crest) else min(max(start[1], end[1]), most),
    )


@inlined
def meets_an_edge(op: int, a: float, b: float, least_value: float) -> bool:
    """Whether `op` is a function, and [a, b] may reach a pole of it or a finite end of its domain."""
    first, last = _FACTS[op, _FIRST], _FACTS[op, _LAST]
    has_pole = _FACTS[op, _POLE] >= 0 and least_value == -np.inf
    return bool(has_pole or (first > -np.inf and not a > first) or (last < np.inf and not b < last))


@helper
def _rare(op: int, a: float, b: float, c: float, d: float) -> Pair:
    if op == Op.DIVIDE:
        low, high = _reciprocal(c, d)
        return multiply(a, b, low, high)
    if op == Op.FLOOR:
        return np.floor(a), np.floor(b)
    if op == Op.SQRT:
        return _square_root(a, b)
    if op == Op.ABS:
        return _absolute(a, b)
    if op == Op.SIGN:
        return (1.0, 1.0) if a >= 0 else (-1.0, -1.0) if b <= 0 else (-1.0, 1.0)
    if op == Op.MIN or op == Op.MAX:
        return (min(a, c), min(b, d)) if op == Op.MIN else (max(a, c), max(b, d))
    return _elementary(op, a, b)


@inlined
def apply(op: int, a: float, b: float, c: float, d: float, exponent: int) -> Pair:
    """One step of a tape on [a, b] and [c, d]. A function is enclosed where it is defined."""
    if op == Op.MULTIPLY:
        return multiply(a, b, c, d)
    if op == Op.ADD:
        return sum_down(a, c), -sum_down(-b, -d)
    if op == Op.SUBTRACT:
        return sum_down(a, -d), -sum_down(-b, c)
    if op == Op.NEGATE:
        return -b, -a
    if op == Op.POWER:
        return power(a, b, exponent)
    return _rare(op, a, b, c, d)


@inlined
def run_row(code: Integers, row: int, registers: Floats) -> None:
    a, b, target = code[row, 2], code[row, 3], code[row, 1]
    registers[target, 0], registers[target, 1] = apply(
        code[row, 0], registers[a, 0], registers[a, 1], registers[b, 0], registers[b, 1], code[row, 4]
    )
