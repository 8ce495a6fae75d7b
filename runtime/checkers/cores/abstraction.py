"""Expressions as linear forms, which are right wherever the rows that they ask for hold.

Each nonlinear operation is told a range for its argument, or the side of its kink. It asks that the core keep the
argument there, and puts a new noise symbol in place of its remainder. By induction over the expression, at a state of
the cube that meets all those rows, some values of the noise make every form right.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.flows import FLOW
from dsps.compiler.algebra.functions import ABS, MAX, MIN, WRAP
from dsps.compiler.intervals.ranges import constant_range
from dsps.runtime.checkers.cores.flows import flow_ends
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
from dsps.runtime.checkers.cores.secants import Function, secant
from dsps.runtime.checkers.verdict import NotProved

_UNIT = Form(np.ones(1))
_ONCE, _HALF = exactly(1.0), exactly(0.5)


class RangeOracle(Protocol):
    """Any answers are sound. `key` names the argument."""

    def range(self, key: Hashable, form: Form) -> Range: ...

    def side(self, key: Hashable, form: Form) -> int:
        """1 or -1 to keep the form to that sign, and 0 to let it cross zero."""

    def pace(self, key: Hashable, form: Form) -> float:
        """How far a flow's rate may move a state in a period. The form is the likely move."""

    def turns(self, likely: int) -> int:
        """How many widths of its range a periodic value lies past it."""


class Abstracted(NamedTuple):
    form: Form
    known: Range | None = None  # holds the value, by the rows that are asked for already


class Sector(NamedTuple):
    """The noise symbol at `place`, a product's remainder, is no larger in size than the value of `bound`."""

    place: int
    bound: Form

    def edges(self, forms: list[Form]) -> list[list[Form]]:
        """The forms with that symbol at each extreme. Their values lie between the two."""
        return [[self._at(side, form) for form in forms] for side in (-1, 1)]

    def _at(self, side: int, form: Form) -> Form:
        weights = np.r_[form.weights, np.zeros(self.place + 2)]
        weight, weights[self.place + 1] = weights[self.place + 1], 0.0
        others = Form(weights[: len(form.weights)], form.error)
        return combination([(_ONCE, others), (exactly(side * weight), self.bound)])


class Abstraction:
    def __init__(self, states: Mapping[Expr, Form], choices: RangeOracle) -> None:
        self.ranged: list[Form] = []  # must be negative, for the ranges to hold
        self.sided: list[Form] = []  # must be negative, for kinks and seams to be avoided
        self.paced: list[Form] = []  # must be negative, for flows to stay near their starts
        self._factors: list[tuple[int, Form, float, float]] = []  # two for each product
        self._choices, self.symbols = choices, len(states)
        self._values: dict[Hashable, Abstracted] = {symbol: Abstracted(form) for symbol, form in states.items()}

    def let(self, symbol: Expr, ends: Range) -> None:
        """A disturbance."""
        self._values[symbol] = Abstracted(self._noise(ends), ends)

    def form(self, expr: Expr) -> Form:
        return self._value(expr).form

    @property
    def sector_count(self) -> int:
        return len(self._factors)

    def sector(self, number: int) -> Sector:
        """Of a product so far, by one of its factors: the remainder vanishes where that one is at its middle."""
        place, form, middle, radius = self._factors[number]
        moved = difference(form, Form.constant(exactly(middle)))
        return Sector(place, combination([(hull([float(np.divide(1, radius))]), moved)]))

    def forms_at(self, values: Mapping[Expr, Form], exprs: Sequence[Expr], needs: Sequence[Expr]) -> list[Form]:
        """With other values for the variables, at which the needs must be negative. Its products give no sectors."""
        outer = self._values, self._factors
        self._values, self._factors = {symbol: Abstracted(form) for symbol, form in values.items()}, []
        self.sided.extend([self.form(need) for need in needs])
        forms = list(map(self.form, exprs))
        self._values, self._factors = outer
        return forms

    def pace(self, key: Hashable, form: Form) -> float:
        return self._choices.pace(key, form)

    def unit_noise(self) -> Form:
        self.symbols += 1
        return Form.symbol(self.symbols - 1, 0.0, 1.0)

    def _noise(self, ends: Range) -> Form:
        self.symbols += 1
        return Form.symbol(self.symbols - 1, *middle_and_radius(ends))

    def _value(self, expr: Expr) -> Abstracted:
        if expr not in self._values:
            self._values[expr] = self._evaluated(expr)
        return self._values[expr]

    def _evaluated(self, expr: Expr) -> Abstracted:
        if not expr.free_symbols:
            return Abstracted(Form.constant(_range_of(expr)), _range_of(expr))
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
        self._values[expr] = Abstracted(form, ends)
        return form, ends

    def _within(self, key: Hashable, value: Abstracted) -> tuple[Form, Range]:
        if value.known:
            return value.form, value.known
        low, high = self._choices.range(key, value.form)
        if not -math.inf < low <= high < math.inf:
            raise NotProved("an expression has no finite range on the core")
        self.ranged += _between(value.form, exactly(low), exactly(high))
        return value.form, (low, high)

    def _sum(self, expr: Expr) -> Abstracted:
        constant, terms = _terms_of(expr)
        parts = [(weight, self._product(factors)) for weight, factors in terms]
        form = combination([(constant, _UNIT), *((weight, value.form) for weight, value in parts)])
        weight, first = parts[0]
        if len(parts) > 1 or not first.known:
            return Abstracted(form)
        return Abstracted(form, hull([a + b for a in _times(weight, first.known) for b in constant]))

    def _product(self, factors: tuple[Expr, ...]) -> Abstracted:
        """ab = m b + n a - m n + (a - m)(b - n), about the middles m and n."""
        if len(factors) == 1:
            return self._value(factors[0])
        if factors not in self._values:
            head = factors[:-1]
            a, of_a = self._bounded(head[0]) if len(head) == 1 else self._within(head, self._product(head))
            b, of_b = self._bounded(factors[-1])
            (m, r), (n, s) = middle_and_radius(of_a), middle_and_radius(of_b)
            most = float(padded(r * s))
            self._factors += [(self.symbols, a, m, r), (self.symbols, b, n, s)]
            remainder = (_ONCE, self._noise((-most, most)))
            form = combination([(exactly(m), b), (exactly(n), a), (hull([-m * n]), _UNIT), remainder])
            self._values[factors] = Abstracted(form, _times(of_a, of_b))
        return self._values[factors]

    def _function(self, function: Function, argument: tuple[Form, Range]) -> Abstracted:
        form, ends = argument
        slope, remainder, values = secant(function, ends)
        return Abstracted(combination([(exactly(slope), form), (_ONCE, self._noise(remainder))]), values)

    def _side(self, key: Hashable, form: Form) -> int:
        """Of zero, that the form is kept to; 0 for neither."""
        side = self._choices.side(key, form)
        if side:
            self.sided.append(combination([(exactly(-side), form)]))
        return side

    def _size(self, argument: Expr, value: Abstracted) -> Abstracted:
        if side := self._side(argument, value.form):
            return Abstracted(combination([(exactly(side), value.form)]))
        return self._function("abs", self._bounded(argument))

    def _extreme(self, expr: Expr) -> Abstracted:
        """max(a, b) = (a + b + |a - b|) / 2"""
        first, second = map(self._value, expr.args)
        lead, sign = difference(first.form, second.form), 1 if expr.func is MAX else -1
        if side := self._side(expr.args, lead):
            return first if side == sign else second
        size = self._function("abs", self._within(expr.args, Abstracted(lead))).form
        return Abstracted(combination([(_HALF, first.form), (_HALF, second.form), (exactly(sign / 2), size)]))

    def _wrapped(self, argument: Expr, low: Expr, high: Expr) -> Abstracted:
        """Whatever whole number of turns brings the argument into the range is the right one."""
        form, start, end = self.form(argument), _range_of(low), _range_of(high)
        likely = np.nan_to_num(np.divide(form.middle - start[0], end[0] - start[0]), posinf=0.0, neginf=0.0)
        turns = float(self._choices.turns(math.floor(likely)))
        form = combination([(_ONCE, form), (exactly(-turns), Form.constant(_range_of(high - low)))])
        self.sided += _between(form, start, end)
        return Abstracted(form)

    def _flowed(self, expr: Expr) -> Abstracted:
        end, *starts = expr.args
        if (end.flow, end.axis, *starts) not in self._values:
            for axis, form in enumerate(flow_ends(end.flow, list(map(self.form, starts)), self)):
                self._values[end.flow, axis, *starts] = Abstracted(form)
        return self._values[end.flow, end.axis, *starts]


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
