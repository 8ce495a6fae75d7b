"""Expressions as exact polynomials."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import sympy
from sympy import Expr

from dsps.compiler.algebra.functions import to_fraction

Monomial = tuple[int, ...]
Terms = dict[Monomial, Fraction]
Affine = tuple[tuple[Fraction, ...], Fraction]  # slopes and the constant


@lru_cache(maxsize=4096)
def is_polynomial(expr: Expr) -> bool:
    """With rational coefficients."""
    if expr.is_Pow:
        return bool(expr.exp > 0) and is_polynomial(expr.base)
    if expr.is_Add or expr.is_Mul:
        return all(map(is_polynomial, expr.args))
    return bool(expr.is_Symbol or expr.is_Rational)


def expand(expr: Expr, symbols: Sequence[Expr]) -> Terms:
    if (weights := _linear_weights(expr)) is not None:
        units = _units(tuple(symbols))
        return {units[core]: value for core, value in weights.items() if value}
    # A ring expands some 30 times as fast as `sympy.expand`.
    ring = _ring(tuple(symbols))
    return {monomial: to_fraction(value) for monomial, value in ring.from_expr(expr).items()}


def _linear_weights(expr: Expr) -> dict[Expr, Fraction] | None:
    """If `expr` is a sum of multiples of symbols already, as each row of a large matrix is."""
    weights = {}
    for term in sympy.Add.make_args(expr):
        weight, core = term.as_coeff_Mul(rational=True)
        if not (core.is_Symbol or core is sympy.S.One):
            return None
        weights[core] = to_fraction(weight)
    return weights


@lru_cache(maxsize=64)
def _units(symbols: tuple[Expr, ...]) -> dict[Expr, Monomial]:
    return {core: tuple(int(core == symbol) for symbol in symbols) for core in (sympy.S.One, *symbols)}


@lru_cache(maxsize=64)
def _ring(symbols: tuple[Expr, ...]) -> Any:
    return sympy.polys.rings.PolyRing(symbols, sympy.QQ)


def degree(terms: Terms) -> int:
    return max(map(sum, terms), default=0)


def affine_form(expr: Expr, symbols: Sequence[Expr]) -> Affine | None:
    if not is_polynomial(expr) or degree(terms := expand(expr, symbols)) > 1:
        return None
    slopes = [Fraction(0)] * len(symbols)
    for monomial, value in terms.items():
        if any(monomial):
            slopes[monomial.index(1)] = value
    return tuple(slopes), terms.get((0,) * len(symbols), Fraction(0))
