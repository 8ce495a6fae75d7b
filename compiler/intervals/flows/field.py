"""A flow's rates, their slopes and the Taylor coefficients of its runs, over boxes. Time is counted in periods."""

from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any, Protocol

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition
from dsps.compiler.algebra.flows import Flow
from dsps.compiler.algebra.functions import ABS, MAX, MIN, SIGN
from dsps.compiler.intervals.arithmetic import Floats, Interval
from dsps.compiler.intervals.flows.balls import MidRad, dot, joined, stacked


class Ranges(Protocol):
    """What `Boxes` offers. It is handed in, since it comes here for its flows."""

    def natural(self, expr: Expr) -> Interval: ...
    def slope(self, expr: Expr, symbol: Expr) -> Interval: ...
    def truth(self, condition: Condition) -> tuple[Any, Any]: ...


MakeRanges = Callable[[Sequence[Expr], Floats, Floats], Ranges]


class VectorField:
    """Over boxes of the flowing states (n, k) and the held values."""

    def __init__(self, flow: Flow, make: MakeRanges, states: Interval, held: Interval) -> None:
        self._flow, self._rates = flow, _rates_per_period(flow)
        self._flowing = dict(zip(flow.symbols, self._rates, strict=False))
        self._states = frozenset(self._flowing)
        self._ranges = make(flow.symbols, np.vstack([states.low, held.low]).T, np.vstack([states.high, held.high]).T)
        self._count = states.low.shape[1]
        self._known: dict[tuple[Expr, int, bool], MidRad] = {}

    def rate(self, axis: int) -> Interval:
        return self._ranges.natural(self._rates[axis])

    def rates(self) -> Interval:
        low, high = zip(*map(self.rate, range(len(self._rates))), strict=True)
        return Interval(np.array(low), np.array(high))

    def slopes(self) -> MidRad:
        """(n, symbols, k). Finite only where the rates are defined and Lipschitz all over the box."""
        low, high = np.zeros((2, len(self._rates), len(self._flow.symbols), self._count))
        for axis, rate in enumerate(self._rates):
            for along in map(self._flow.symbols.index, rate.free_symbols):
                low[axis, along], high[axis, along] = self._ranges.slope(rate, self._flow.symbols[along])
        is_defined, _ = self._ranges.truth(self._flow.defined_when)
        return MidRad.around(Interval(np.where(is_defined, low, -np.inf), high))

    def is_smooth(self) -> Any:
        """Whether the box is clear of every kink that a run could cross."""
        is_clear = np.ones(self._count, dtype=bool)
        for low, high in map(self._ranges.natural, _kinks(self._flow)):
            is_clear &= (low > 0) | (high < 0)
        return is_clear

    def series(self, order: int, with_slopes: bool) -> list[MidRad]:
        """x^(j)/j! for j from 0 to `order`, on smooth boxes. Each is (n, parts, k): the value, then any slopes."""
        return [stacked([self._term(state, j, with_slopes) for state in self._flowing]) for j in range(order + 1)]

    def _term(self, expr: Expr, order: int, with_slopes: bool) -> MidRad:
        key = expr, order, with_slopes
        if key not in self._known:
            self._known[key] = self._later(*key) if order else self._first(expr, with_slopes)
        return self._known[key]

    def _first(self, expr: Expr, with_slopes: bool) -> MidRad:
        if not with_slopes:
            return MidRad.around(self._ranges.natural(expr))[None]
        if partials := _partials(expr):
            factors = stacked([self._term(factor, 0, False)[0] for _, factor in partials])
            slopes = dot("lk,lgk->gk", factors, stacked([self._term(part, 0, True)[1:] for part, _ in partials]))
        else:
            slopes = MidRad.exactly(np.outer([expr == symbol for symbol in self._flow.symbols], np.ones(self._count)))
        return joined([self._term(expr, 0, False), slopes], 0)

    def _later(self, expr: Expr, order: int, with_slopes: bool) -> MidRad:
        if expr in self._flowing:
            return self._term(self._flowing[expr], order - 1, with_slopes).scaled(1 / order)
        if not _moves(expr, self._states):
            return MidRad.exactly(np.zeros_like(self._term(expr, 0, with_slopes).middle))
        if expr.is_Add:
            moving = (part for part in expr.args if _moves(part, self._states))
            return reduce(MidRad.__add__, (self._term(part, order, with_slopes) for part in moving))
        if factors := _two_factors(expr, self._states):
            return self._of_product(*factors, order, with_slopes)
        return self._of_function(expr, order, with_slopes)

    def _of_product(self, first: Expr, second: Expr, order: int, with_slopes: bool) -> MidRad:
        """If y = a b, then y_n is the sum of a_j b_(n-j)."""
        orders = range(order + 1 if _moves(first, self._states) else 1)
        return _sum_of_products(
            stacked([self._term(first, j, with_slopes) for j in orders]),
            stacked([self._term(second, order - j, with_slopes) for j in orders]),
        )

    def _of_function(self, expr: Expr, order: int, with_slopes: bool) -> MidRad:
        """From y' = g a', it follows that y_n is the sum of (j / n) a_j g_(n-j)."""
        terms = [
            (j / order, self._term(part, j, with_slopes), self._term(factor, order - j, with_slopes))
            for part, factor in _partials(expr)
            if _moves(part, self._states)
            for j in range(1 if _moves(factor, self._states) else order, order + 1)
        ]
        weights, parts, factors = zip(*terms, strict=True)
        return _sum_of_products(stacked(parts).scaled(np.array(weights)[:, None, None]), stacked(factors))


def _sum_of_products(first: MidRad, second: MidRad) -> MidRad:
    """Of (terms, parts, k), with the product rule for the slopes."""
    total = dot("lk,lgk->gk", first[:, 0], second)
    if len(total.middle) == 1:
        return total
    return joined([total[:1], total[1:] + dot("lk,lgk->gk", second[:, 0], first[:, 1:])], 0)


@lru_cache(maxsize=256)
def _rates_per_period(flow: Flow) -> tuple[Expr, ...]:
    return tuple(sympy.Mul(flow.period, rate, evaluate=False) for rate in flow.rates)


@lru_cache(maxsize=2**16)
def _moves(expr: Expr, states: frozenset[Expr]) -> bool:
    """Along a run that crosses no kink, where a sign stays as it is."""
    return expr in states or (expr.func is not SIGN and any(_moves(part, states) for part in expr.args))


@lru_cache(maxsize=2**16)
def _two_factors(expr: Expr, states: frozenset[Expr]) -> tuple[Expr, Expr] | None:
    """Of a product or a power, with all that stands still in the first."""
    if expr.is_Pow and abs(expr.exp) > 1:
        half = int(expr.exp) // 2
        return expr.base**half, expr.base ** (expr.exp - half)
    if not expr.is_Mul:
        return None
    moving, still = sympy.sift(expr.args, lambda part: _moves(part, states), binary=True)
    return (sympy.Mul(*still), sympy.Mul(*moving)) if still else (moving[0], sympy.Mul(*moving[1:]))


@lru_cache(maxsize=256)
def _kinks(flow: Flow) -> tuple[Expr, ...]:
    """Each is zero at one."""
    states = set(flow.symbols[: len(flow.rates)])
    nodes = {node for rate in flow.rates for node in rate.atoms(ABS, MIN, MAX) if node.free_symbols & states}
    return tuple(node.args[0] if node.func is ABS else node.args[0] - node.args[1] for node in nodes)


@lru_cache(maxsize=2**16)
def _partials(expr: Expr) -> tuple[tuple[Expr, Expr], ...]:
    """Each operand that varies, with the operation's slope along it."""

    def slope(place: int) -> Expr:
        if expr.is_Mul:
            return sympy.Mul(*expr.args[:place], *expr.args[place + 1 :])
        if expr.is_Pow:
            return expr.exp * expr.base ** (expr.exp - 1)
        return sympy.S.One if expr.is_Add else expr.fdiff(place + 1)

    if expr.func is SIGN:
        return ()
    return tuple((part, slope(place)) for place, part in enumerate(expr.args) if part.free_symbols)
