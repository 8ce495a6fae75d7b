"""Refuses an expression past the limits, before any time goes into it."""

import math
from typing import NamedTuple

import sympy
from sympy import Expr

from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.refusals import INFINITY_IS_A_BOUND, Refused
from dsps.dsl import limits

_MOST_BITS = limits.NUMBER_DIGITS * math.log2(10)
_LARGEST = 10**limits.DECIMAL_EXPONENT


class _Size(NamedTuple):
    depth: int
    nodes: int
    degree: int
    terms: int  # at most this many, expanded
    symbols: frozenset[Expr]


_NUMBER = _Size(1, 1, 0, 1, frozenset())


class Sizes:
    def __init__(self) -> None:
        self._known: dict[Expr, _Size] = {}

    def check_power(self, base: Expr, exponent: Expr) -> None:
        if exponent.is_Rational:
            coefficient = base.as_coeff_Mul()[0]
            if not base.is_Rational and abs(exponent) > limits.EXPONENT:
                raise Refused(f"the exponent is above the limit of {limits.EXPONENT}")
            require_short((_bits(coefficient) - 1) * abs(exponent))

    def check_number(self, expr: Expr) -> None:
        """As `check`, and that no constant in it is past the limit."""
        symbols = self.check(expr).symbols
        weights = (term.as_coeff_Mul()[0] for term in sympy.Add.make_args(expr))
        is_compound_constant = not expr.is_Atom and not symbols
        if any(abs(weight.p) > _LARGEST * weight.q for weight in weights) or (
            is_compound_constant and not max(map(abs, constant_range(expr))) <= _LARGEST
        ):
            raise Refused(f"this holds a number beyond the limit of 1e{limits.DECIMAL_EXPONENT}")

    def check_product(self, factors: list[Expr]) -> None:
        require_short(sum(_bits(factor.as_coeff_Mul()[0]) - 1 for factor in factors))

    def check(self, expr: Expr) -> _Size:
        if expr.is_Number and not expr.is_Rational:
            raise Refused(INFINITY_IS_A_BOUND)
        if expr.is_Rational:
            require_short(_bits(expr))
            return _NUMBER
        if expr in self._known:
            return self._known[expr]
        if expr.is_Mul and len(expr.args) == 2 and expr.args[0].is_Rational:  # most of a large matrix's product
            require_short(_bits(expr.args[0]))
            inner = self.check(expr.args[1])
            return _Size(inner.depth + 1, inner.nodes + 2, *inner[2:])
        parts = [self.check(part) for part in expr.args]
        symbols = frozenset([expr] if expr.is_Symbol else []).union(*(part.symbols for part in parts))
        degree, terms = int(bool(symbols)), 1
        if expr.is_Add:
            degree, terms = max(part.degree for part in parts), sum(part.terms for part in parts)
        elif expr.is_Mul:
            degree, terms = sum(part.degree for part in parts), math.prod(part.terms for part in parts)
        elif expr.is_Pow:
            times = abs(int(expr.exp))
            self.check_power(expr.base, expr.exp)
            degree, terms = parts[0].degree * times, math.comb(parts[0].terms + times - 1, times)
        if degree > limits.EXPONENT:
            raise Refused(f"this has degree {degree}, above the limit of {limits.EXPONENT}")
        depth, nodes = (
            1 + max((part.depth for part in parts), default=0),
            1 + sum(part.nodes for part in parts),
        )
        size = _Size(depth, nodes, degree, min(terms, math.comb(len(symbols) + degree, degree)), symbols)
        if size.terms > limits.EXPANDED_TERMS:
            raise Refused(f"this expands to more than the limit of {limits.EXPANDED_TERMS:,} terms")
        if size.depth > limits.NESTING:
            raise Refused(f"with each `let` written out, this is nested deeper than the limit of {limits.NESTING}")
        if size.nodes > limits.EXPRESSION_NODES:
            raise Refused(f"with each `let` written out, this passes the limit of {limits.EXPRESSION_NODES:,} parts")
        self._known[expr] = size
        return size


def require_short(bits: float) -> None:
    if bits > _MOST_BITS:
        raise Refused(f"this makes a number longer than the limit of {limits.NUMBER_DIGITS:,} digits")


def _bits(number: Expr) -> int:
    return int(max(abs(number.p), number.q).bit_length())
