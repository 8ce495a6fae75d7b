"""The range of an expression, and the truth of a condition, over many boxes at once."""

from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra.conditions import AllOf, Condition, Inequality, OneOf, as_comparisons
from dsps.compiler.algebra.flows import FLOW, Flow
from dsps.compiler.algebra.functions import (
    ARGUMENT,
    MAX,
    MIN,
    VALUE,
    WRAP,
    Enclosed,
    slope_formula,
    summands,
    to_fraction,
)
from dsps.compiler.algebra.limits import Box, Limits
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Floats, Interval
from dsps.compiler.intervals.flows.period import Image, enclose_flow
from dsps.dsl.functions import ELEMENTARY

Flags = NDArray[np.bool_]

_ZERO, _ONE, _WHOLE_LINE = Interval(0.0, 0.0), Interval(1.0, 1.0), Interval(-np.inf, np.inf)
_PARTIAL = {word for word, function in ELEMENTARY.items() if function.is_partial}


class Truth(NamedTuple):
    surely: Flags  # at every point of the box
    possibly: Flags  # false only if at no point


class Boxes:
    """k boxes over the symbols; `low` and `high` are (k, len(symbols))."""

    def __init__(self, symbols: Sequence[Expr], low: Floats, high: Floats) -> None:
        self.symbols, self.low, self.high = tuple(symbols), low, high
        self._known = {symbol: Interval(low[:, axis], high[:, axis]) for axis, symbol in enumerate(symbols)}
        self._slopes: dict[tuple[Expr, Expr], Interval] = {}
        self._images: dict[tuple[Flow, tuple[Expr, ...]], Image] = {}

    def natural(self, expr: Expr) -> Interval:
        """Each operation in turn, on intervals. A flow's end is finite only where it is proved to be defined."""
        with np.errstate(all="ignore"):
            low, high = self._natural(expr)
        return Interval(np.broadcast_to(low, len(self.low)), np.broadcast_to(high, len(self.low)))

    def slope(self, expr: Expr, symbol: Expr) -> Interval:
        """Holds the derivative along `symbol`, on the boxes where `expr` is defined throughout."""
        with np.errstate(all="ignore"):
            low, high = self._slope(expr, symbol) if symbol in expr.free_symbols else _ZERO
        return Interval(np.broadcast_to(low, len(self.low)), np.broadcast_to(high, len(self.low)))

    def tight(self, expr: Expr) -> Interval:
        """The natural range, cut by mean-value forms that are exact where `expr` is monotone."""
        natural = self.natural(expr)
        if not repeats_a_variable(expr):
            return natural
        with np.errstate(all="ignore"):
            if any(part.func is FLOW for part in _partial_parts(expr)):
                low, high = self._about_middle(expr)
            else:
                low, high = self._floor(expr, 1), -self._floor(expr, -1)
            return Interval(np.fmax(natural.low, low), np.fmin(natural.high, high))

    def truth(self, condition: Condition) -> Truth:
        if isinstance(condition, OneOf):
            return self.truth(as_comparisons(condition))
        if isinstance(condition, Inequality):
            low, high = self.tight(condition.expr)
            return Truth(high < 0, ~(low >= 0)) if condition.strict else Truth(high <= 0, ~(low > 0))
        is_all = isinstance(condition, AllOf)
        join = np.logical_and if is_all else np.logical_or
        surely = possibly = np.full(len(self.low), is_all)
        for part in map(self.truth, condition.parts):
            surely, possibly = join(surely, part.surely), join(possibly, part.possibly)
        return Truth(surely, possibly)

    def _floor(self, expr: Expr, side: int) -> Any:
        """A lower bound of side * expr, expanded about the corner or middle that makes it highest.

        The mean-value theorem needs `expr` to be Lipschitz all over the box, so no root, logarithm or
        division in it may come near the edge of its domain there.
        """
        signed = (lambda x: x) if side > 0 else arithmetic.negate
        centre = np.clip(self.low / 2 + self.high / 2, self.low, self.high)
        usable, terms = self._is_lipschitz(expr), []
        for axis, symbol in enumerate(self.symbols):
            if symbol in expr.free_symbols:
                slope, (low, high) = signed(self._slope(expr, symbol)), self._known[symbol]
                at = centre[:, axis] = np.where(slope.low >= 0, low, np.where(slope.high <= 0, high, centre[:, axis]))
                if not np.all((slope.low >= 0) | (slope.high <= 0)):
                    terms.append(arithmetic.multiply(slope, arithmetic.add(Interval(low, high), Interval(-at, -at))))
        value = signed(Boxes(self.symbols, centre, centre)._natural(expr))
        return np.where(usable, reduce(arithmetic.add, terms, value).low, -np.inf)

    def _about_middle(self, expr: Expr) -> Interval:
        """The mean-value form about the middle, where one integration serves all of a flow's states."""
        total = self._middles._natural(expr)
        for symbol in self.symbols:
            if symbol in expr.free_symbols:
                offset = arithmetic.add(self._known[symbol], arithmetic.negate(self._middles._known[symbol]))
                total = arithmetic.add(total, arithmetic.multiply(self._slope(expr, symbol), offset))
        usable = self._is_lipschitz(expr)
        return Interval(np.where(usable, total.low, -np.inf), np.where(usable, total.high, np.inf))

    @cached_property
    def _middles(self) -> "Boxes":
        middle = np.clip(self.low / 2 + self.high / 2, self.low, self.high)
        return Boxes(self.symbols, middle, middle)

    def _is_lipschitz(self, expr: Expr) -> Any:
        usable = np.isfinite(self.low).all(axis=1) & np.isfinite(self.high).all(axis=1)
        for part in _partial_parts(expr):
            usable &= self._is_clear_of_edges(part)
        for symbol in expr.free_symbols:
            low, high = self._slope(expr, symbol)
            usable &= np.isfinite(low) & np.isfinite(high)
        return usable

    def _image(self, expr: Expr) -> Image:
        flow, starts = expr.args[0].flow, expr.args[1:]
        if (flow, starts) not in self._images:
            low, high = zip(*map(self.natural, starts), strict=True)
            self._images[flow, starts] = enclose_flow(flow, Boxes, Interval(np.array(low), np.array(high)))
        return self._images[flow, starts]

    def _is_clear_of_edges(self, part: Expr) -> Any:
        if part.func is FLOW:
            return np.isfinite(self._natural(part).low)
        low, high = self._natural(part.args[0])
        if part.func is WRAP:
            return arithmetic.turns(*map(self._natural, part.args))[1]
        if part.is_Pow:
            return (low > 0) | (high < 0)
        function = ELEMENTARY[part.word]
        if function.pole is not None:
            return np.isfinite(self._natural(part).low)
        return (low > function.domain[0]) & ((high < function.domain[1]) | (function.domain[1] == np.inf))

    def _slope(self, expr: Expr, symbol: Expr) -> Interval:
        """By the chain rule on intervals. Symbolic derivatives, which may cancel, are for the searches."""
        if expr == symbol:
            return _ONE
        if (expr, symbol) not in self._slopes:
            terms = [
                _times(self._local_slope(expr, place), self._slope(part, symbol))
                for place, part in enumerate(expr.args)
                if symbol in part.free_symbols
            ]
            self._slopes[expr, symbol] = reduce(arithmetic.add, terms)
        return self._slopes[expr, symbol]

    def _local_slope(self, expr: Expr, place: int) -> Interval:
        """Of one operation, along its operand at `place`."""
        if expr.is_Add or expr.func is WRAP:
            return _ONE
        if expr.func is FLOW:
            return Interval(*(side[expr.args[0].axis, place - 1] for side in self._image(expr).slopes))
        if expr.is_Mul:
            return reduce(arithmetic.multiply, map(self._natural, (*expr.args[:place], *expr.args[place + 1 :])))
        if expr.is_Pow:
            lowered = int(expr.exp) - 1
            return arithmetic.multiply(self._natural(expr.exp), arithmetic.power(self._natural(expr.base), lowered))
        if expr.func in (MIN, MAX):
            lead = self._natural(expr.args[0] - expr.args[1])
            side = arithmetic.sign(lead)
            side = side if (expr.func is MAX) == (place == 0) else arithmetic.negate(side)
            return Interval((1 + side.low) / 2, (1 + side.high) / 2)
        return function_slope(expr.word, self._natural(expr.args[0]), self._natural(expr))

    def _natural(self, expr: Expr) -> Interval:
        if expr not in self._known:
            if expr.is_Rational:
                value = arithmetic.around(to_fraction(expr))
            elif expr is sympy.pi:
                value = arithmetic.PI
            elif isinstance(expr, Enclosed):
                value = arithmetic.around(expr.middle, expr.radius)
            elif expr in (sympy.zoo, sympy.nan):  # what a substitution leaves of a division by zero
                value = _WHOLE_LINE
            elif expr.is_Pow:
                value = arithmetic.power(self._natural(expr.base), int(expr.exp))
            elif expr.func is FLOW:
                value = Interval(*(side[expr.args[0].axis] for side in self._image(expr).ends))
            elif expr.is_Function:
                value = arithmetic.FUNCTIONS[expr.word](*map(self._natural, expr.args))
            elif expr.is_Add:
                value = reduce(arithmetic.add, map(self._natural, summands(expr)))
            else:
                value = reduce(arithmetic.multiply, map(self._natural, expr.args))
            self._known[expr] = value
        return self._known[expr]


def function_slope(word: str, argument: Interval, value: Interval) -> Interval:
    formulas = Boxes((), np.empty((1, 0)), np.empty((1, 0)))
    formulas._known = {ARGUMENT: argument, VALUE: value}
    return formulas._natural(slope_formula(word))


def outward(box: Limits) -> tuple[Floats, Floats]:
    return (
        np.array([arithmetic.round_down(low) for low, _ in box]),
        np.array([arithmetic.round_up(high) for _, high in box]),
    )


def constant_range(expr: Expr) -> tuple[float, float]:
    low, high = Boxes((), np.empty((1, 0)), np.empty((1, 0))).natural(expr)
    return float(low[0]), float(high[0])


def bisect(low: Floats, high: Floats, axes: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """Both halves of each box, cut across its entry of `axes`: all the lower halves first."""
    rows = np.arange(len(low))
    middle = np.clip(low[rows, axes] / 2 + high[rows, axes] / 2, low[rows, axes], high[rows, axes])
    low, high = np.concatenate([low, low]), np.concatenate([high, high])
    high[rows, axes] = low[rows + len(rows), axes] = middle
    return low, high


def cells_of(box: Box, halvings: int) -> tuple[Floats, Floats]:
    """Boxes that cover the box, from halving each axis in turn. A few hundred cost no more to evaluate than one."""
    low, high = (end[None] for end in outward(box))
    for step in range(halvings):
        low, high = bisect(low, high, np.full(len(low), step % len(box)))
    return low, high


def _times(factor: Interval, slope: Interval) -> Interval:
    if factor is _ONE or slope is _ONE:
        return slope if factor is _ONE else factor
    return arithmetic.multiply(slope, factor) if np.ndim(slope.low) == 0 else arithmetic.multiply(factor, slope)


@lru_cache(maxsize=4096)
def _partial_parts(expr: Expr) -> frozenset[Expr]:
    """The operations in `expr` that vary, and have a jump, a pole or an edge to their domain."""
    if not expr.free_symbols:
        return frozenset()
    is_partial = expr.func in (WRAP, FLOW) or (expr.is_Pow and expr.exp < 0) or getattr(expr, "word", None) in _PARTIAL
    return frozenset([expr] if is_partial else []).union(*map(_partial_parts, expr.args))


@lru_cache(maxsize=4096)
def repeats_a_variable(expr: Expr) -> bool:
    """If not, the natural range is the true one."""
    uses = sum(len(part.free_symbols) for part in expr.args)
    return uses > len(expr.free_symbols) or any(map(repeats_a_variable, expr.args))
