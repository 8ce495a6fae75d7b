"""Matrices of rationals times vectors of expressions, at flint's speed and not sympy's."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import flint
import sympy
from sympy import Expr

from dsps.compiler.algebra.functions import Enclosed, substitute

LinearForm = tuple[dict[Expr, Expr], Expr]  # each variable's constant coefficient, and what is free of them all


def to_flint(rows: Sequence[Sequence[Expr]]) -> Any:
    return flint.fmpq_mat([[flint.fmpq(entry.p, entry.q) for entry in row] for row in rows])


def from_flint(number: Any) -> Expr:
    return sympy.Rational(int(number.p), int(number.q))


def weights_of(vector: Sequence[Expr]) -> tuple[Any, list[Expr]]:
    """A rational matrix and some distinct terms, whose product is the vector."""
    split = [[term.as_coeff_Mul(rational=True) for term in sympy.Add.make_args(entry)] for entry in vector]
    places = {core: place for place, core in enumerate(dict.fromkeys(core for terms in split for _, core in terms))}
    weights = flint.fmpq_mat(len(vector), len(places))
    for row, terms in enumerate(split):
        for weight, core in terms:
            weights[row, places[core]] += flint.fmpq(weight.p, weight.q)
    return weights, list(places)


def added(terms: Iterable[Expr]) -> Expr:
    """As `Add`. Sorted first into about its own order, they spare it most of its slow comparisons."""

    def rank(term: Expr) -> tuple[int, int]:
        return (term.args[0].p, term.args[0].q) if term.is_Mul and term.args[0].is_Rational else (0, 0)

    return sympy.Add(*sorted(terms, key=rank))


def multiplied(*factors: Expr) -> Expr:
    """As `Mul`, which would take ten times as long to find that a number times a symbol does not simplify."""
    if len(factors) == 2 and factors[1].is_Symbol:
        weight, symbol = factors
        if isinstance(weight, Enclosed):
            return sympy.Mul._from_args((symbol, weight), True)
        if weight.is_Rational and (weight.q > 1 or weight.p not in (0, 1)):
            return sympy.Mul._from_args(factors, True)
    return sympy.Mul(*factors)


def weighted_sum(weights: Sequence[Expr], terms: Sequence[Expr]) -> Expr:
    return added(multiplied(*pair) for pair in zip(weights, terms, strict=True) if pair[0] is not sympy.S.Zero)


def times(matrix: Any, vector: Sequence[Expr]) -> list[Expr]:
    """`matrix` is flint's."""
    weights, terms = weights_of(vector)
    return [weighted_sum(list(map(from_flint, row)), terms) for row in (matrix * weights).tolist()]


def substitute_all(vector: Sequence[Expr], values: Mapping[Expr, Expr]) -> list[Expr]:
    """As `substitute` on each entry, but B*u with u = K*x is one matrix product."""
    if not values:
        return list(vector)
    weights, terms = weights_of(vector)
    return times(weights, [substitute(term, dict(values)) for term in terms])


@lru_cache(maxsize=4096)
def is_additive(symbol: Expr, expr: Expr) -> bool:
    """Whether the symbol has a constant slope, by shape alone: a derivative may cancel where `expr` is undefined."""
    if symbol not in expr.free_symbols or expr == symbol:
        return True
    varying = [part for part in expr.args if part.free_symbols]
    is_linear = expr.is_Add or (expr.is_Mul and len(varying) == 1)
    return is_linear and all(is_additive(symbol, part) for part in varying)


def linear_form(expr: Expr, variables: frozenset[Expr]) -> LinearForm | None:
    """None unless `expr` is linear in the variables, with constant coefficients."""
    slopes: dict[Expr, Expr] = {}
    rest = []
    for term in sympy.Add.make_args(expr):
        weight, core = term.as_coeff_Mul(rational=True)
        if core in variables:
            slopes[core] = slopes[core] + weight if core in slopes else weight
            continue
        if variables.isdisjoint(core.free_symbols):
            rest.append(term)
            continue
        varying = [factor for factor in sympy.Mul.make_args(core) if factor.free_symbols]
        if len(varying) > 1 or varying[0] == term or (inner := linear_form(varying[0], variables)) is None:
            return None
        scale = sympy.Mul(weight, *(factor for factor in sympy.Mul.make_args(core) if not factor.free_symbols))
        for variable, slope in inner[0].items():
            slopes[variable] = slopes.get(variable, sympy.S.Zero) + scale * slope
        rest.append(scale * inner[1])
    return slopes, sympy.Add(*rest)
