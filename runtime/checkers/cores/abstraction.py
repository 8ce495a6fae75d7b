"""Expressions as linear forms, which are right wherever the rows that they ask for hold.

Each nonlinear operation is told a range for its argument, or the side of its kink. It asks that the core keep the
argument there, and puts a new noise symbol in place of its remainder. By induction over the expression, at a state of
the cube that meets all those rows, some values of the noise make every form right.
"""

import math
from collections.abc import Hashable, Mapping
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.flows import FLOW
from dsps.compiler.algebra.functions import ABS, MAX, MIN, WRAP
from dsps.compiler.intervals.ranges import constant_range
from dsps.runtime.checkers.cores.forms import (
    Form,
    Range,
    combination,
    difference,
    exactly,
    hull,
    middle_and_radius,
    padded,
)
from dsps.runtime.checkers.cores.secants import Function, secant, tangent
from dsps.runtime.checkers.verdict import NotProved

_UNIT = Form(np.ones(1))
_ONCE, _HALF = exactly(1.0), exactly(0.5)


class Choices(Protocol):
    """Any answers are sound. `key` names the argument."""

    def range(self, key: Hashable, form: Form) -> Range: ...

    def side(self, key: Hashable, form: Form) -> int:
        """1 or -1 to keep the form to that sign, and 0 to let it cross zero."""

    def turns(self, likely: int) -> int:
        """How many widths of its range a periodic value lies past it."""


class Value(NamedTuple):
    form: Form
    known: Range | None = None  # holds the value, by the rows that are asked for already


class Abstraction:
    def __init__(self, states: Mapping[Expr, Form], choices: Choices) -> None:
        self.ranged: list[Form] = []  # must be negative, for the ranges to hold
        self.sided: list[Form] = []  # must be negative, for kinks and seams to be avoided
        self._choices, self._symbols = choices, len(states)
        self._values: dict[Hashable, Value] = {symbol: Value(form) for symbol, form in states.items()}

    def let(self, symbol: Expr, ends: Range) -> None:
        """A disturbance."""
        self._values[symbol] = Value(self._noise(ends), ends)

    def form(self, expr: Expr) -> Form:
        return self._value(expr).form

    def _noise(self, ends: Range) -> Form:
        self._symbols += 1
        return Form.symbol(self._symbols - 1, *middle_and_radius(ends))

    def _value(self, expr: Expr) -> Value:
        if expr not in self._values:
            self._values[expr] = self._evaluated(expr)
        return self._values[expr]

    def _evaluated(self, expr: Expr) -> Value:
        if not expr.free_symbols:
            return Value(Form.constant(_range_of(expr)), _range_of(expr))
        if expr.is_Add or expr.is_Mul:
            return self._sum(expr)
        if expr.is_Pow:
            return self._function(int(expr.exp), self._bounded(expr.base))
        if expr.func in (MIN, MAX):
            return self._extreme(expr)
        if expr.func is ABS:
            return self._size(expr.args[0], self._value(expr.args[0]))
        if expr.func is WRAP:
            return self._wrapped(*expr.args)
        if expr.func is FLOW:
            return self._flowed(expr)
        if not expr.is_Function:
            raise NotProved("a core takes no free controls")
        return self._function(expr.word, self._bounded(expr.args[0]))

    def _bounded(self, expr: Expr) -> tuple[Form, Range]:
        form, ends = self._within(expr, self._value(expr))
        self._values[expr] = Value(form, ends)
        return form, ends

    def _within(self, key: Hashable, value: Value) -> tuple[Form, Range]:
        if value.known:
            return value.form, value.known
        low, high = self._choices.range(key, value.form)
        if not -math.inf < low <= high < math.inf:
            raise NotProved("an expression has no finite range on the core")
        self.ranged += _between(value.form, exactly(low), exactly(high))
        return value.form, (low, high)

    def _sum(self, expr: Expr) -> Value:
        constant, terms = _terms_of(expr)
        parts = [(weight, self._product(factors)) for weight, factors in terms]
        form = combination([(constant, _UNIT), *((weight, value.form) for weight, value in parts)])
        weight, first = parts[0]
        if len(parts) > 1 or not first.known:
            return Value(form)
        return Value(form, hull([a + b for a in _times(weight, first.known) for b in constant]))

    def _product(self, factors: tuple[Expr, ...]) -> Value:
        """ab = m b + n a - m n + (a - m)(b - n), about the middles m and n."""
        if len(factors) == 1:
            return self._value(factors[0])
        if factors not in self._values:
            head = factors[:-1]
            a, of_a = self._bounded(head[0]) if len(head) == 1 else self._within(head, self._product(head))
            b, of_b = self._bounded(factors[-1])
            (m, r), (n, s) = middle_and_radius(of_a), middle_and_radius(of_b)
            most = float(padded(r * s))
            remainder = (_ONCE, self._noise((-most, most)))
            form = combination([(exactly(m), b), (exactly(n), a), (hull([-m * n]), _UNIT), remainder])
            self._values[factors] = Value(form, _times(of_a, of_b))
        return self._values[factors]

    def _function(self, function: Function, argument: tuple[Form, Range]) -> Value:
        form, ends = argument
        slope, remainder, values = secant(function, ends)
        return Value(combination([(exactly(slope), form), (_ONCE, self._noise(remainder))]), values)

    def _side(self, key: Hashable, form: Form) -> int:
        """Of zero, that the form is kept to; 0 for neither."""
        side = self._choices.side(key, form)
        if side:
            self.sided.append(combination([(exactly(-side), form)]))
        return side

    def _size(self, argument: Expr, value: Value) -> Value:
        if side := self._side(argument, value.form):
            return Value(combination([(exactly(side), value.form)]))
        return self._function("abs", self._bounded(argument))

    def _extreme(self, expr: Expr) -> Value:
        """max(a, b) = (a + b + |a - b|) / 2"""
        first, second = map(self._value, expr.args)
        lead, sign = difference(first.form, second.form), 1 if expr.func is MAX else -1
        if side := self._side(expr.args, lead):
            return first if side == sign else second
        size = self._function("abs", self._within(expr.args, Value(lead))).form
        return Value(combination([(_HALF, first.form), (_HALF, second.form), (exactly(sign / 2), size)]))

    def _wrapped(self, argument: Expr, low: Expr, high: Expr) -> Value:
        """Whatever whole number of turns brings the argument into the range is the right one."""
        form, start, end = self.form(argument), _range_of(low), _range_of(high)
        likely = np.nan_to_num(np.divide(form.middle - start[0], end[0] - start[0]), posinf=0.0, neginf=0.0)
        turns = float(self._choices.turns(math.floor(likely)))
        form = combination([(_ONCE, form), (exactly(-turns), Form.constant(_range_of(high - low)))])
        self.sided += _between(form, start, end)
        return Value(form)

    def _flowed(self, expr: Expr) -> Value:
        end, *starts = expr.args
        forms, box = zip(*map(self._bounded, starts), strict=True)
        middle, slopes, remainders = tangent(end.flow, box)
        moves = [(exactly(slope), form) for slope, form in zip(slopes[end.axis], forms, strict=True)]
        shifts = [(exactly(-slope), Form(at[None])) for slope, at in zip(slopes[end.axis], middle, strict=True)]
        return Value(combination([*moves, *shifts, (_ONCE, self._noise(remainders[end.axis]))]))


def _between(form: Form, low: Range, high: Range) -> list[Form]:
    return [difference(Form.constant(low), form), difference(form, Form.constant(high))]


def _times(first: Range, second: Range) -> Range:
    return hull([a * b for a in first for b in second])


_range_of = lru_cache(maxsize=4096)(constant_range)


@lru_cache(maxsize=4096)
def _terms_of(expr: Expr) -> tuple[Range, list[tuple[Range, tuple[Expr, ...]]]]:
    """The constant, and each other term's weight and varying factors."""
    constants, terms = [], []
    for term in sympy.Add.make_args(expr):
        factors = sympy.Mul.make_args(term)
        if varying := tuple(factor for factor in factors if factor.free_symbols):
            terms.append((_range_of(sympy.Mul(*(factor for factor in factors if factor not in varying))), varying))
        else:
            constants.append(term)
    return _range_of(sympy.Add(*constants)), terms
