"""Powers and functions of single numbers, with what must hold for each to be defined."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import Condition, Inequality
from dsps.compiler.front.sizes import Sizes
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.refusals import INFINITY_IS_A_BOUND, Refused
from dsps.dsl import limits
from dsps.dsl.diagnostics import Span
from dsps.dsl.functions import ELEMENTARY


def is_infinite(value: Expr) -> bool:
    return value is sympy.oo or value is sympy.S.NegativeInfinity


class Scalars:
    """`values_of` gives the members of a finite input's set, and none for any other symbol."""

    def __init__(self, sizes: Sizes, values_of: Callable[[Expr], list[Expr]]) -> None:
        self._sizes, self._values_of = sizes, values_of
        self.needs: list[Condition] = []

    @contextmanager
    def collecting_needs(self) -> Iterator[list[Condition]]:
        """Gathers what must hold for the expressions made inside to be defined.

        It is gathered as they are made, since sympy turns `x/x` into 1.
        """
        outer, self.needs = self.needs, []
        try:
            yield self.needs
        finally:
            self.needs = outer

    def power(self, base: Expr, exponent: Expr, span: Span) -> Expr:
        if is_infinite(base) or is_infinite(exponent):
            raise Refused(INFINITY_IS_A_BOUND)
        self._sizes.check_power(base, exponent)
        if exponent.is_Integer:
            if exponent < 0:
                self._need(-functions.call("abs", base), True, span, "this divides by zero")
            return base**exponent
        if exponent.is_Rational and exponent.q == 2:
            return self.power(self.call("sqrt", [base], span), 2 * exponent, span)
        if base.free_symbols or not constant_range(base)[0] > 0:
            sets = {symbol: self._values_of(symbol) for symbol in sorted(exponent.free_symbols, key=str)}
            if sets and 0 < math.prod(map(len, sets.values())) <= limits.EXPONENT_VALUES:
                return self._power_by_cases(base, exponent, sets, span)
            self._need_for_real_power(base, exponent, span)
        return base if base == 0 else functions.call("exp", exponent * functions.call("log", base))

    def call(self, word: str, arguments: list[Expr], span: Span) -> Expr:
        if word == "clip":
            return self._clip(span, *arguments)
        if word in ("min", "max"):
            idle = sympy.oo if word == "min" else -sympy.oo
            arguments = [argument for argument in arguments if argument is not idle] or arguments[:1]
        if any(map(is_infinite, arguments)):
            raise Refused(INFINITY_IS_A_BOUND)
        if function := ELEMENTARY.get(word):
            complaint = f"`{word}` is undefined at this number"
            for side, end in zip((-1, 1), function.domain, strict=True):
                if math.isfinite(end):
                    past = side * (arguments[0] - functions.to_rational(end))
                    self._need(past, not function.has_ends, span, complaint)
            if function.quotient:
                divisor = functions.call(function.quotient[1], *arguments)
                self._need(-functions.call("abs", divisor), True, span, complaint)
        return functions.call(word, *arguments)

    def _clip(self, span: Span, value: Expr, low: Expr, high: Expr) -> Expr:
        if (
            not (is_infinite(low) or is_infinite(high) or (low - high).free_symbols)
            and constant_range(low - high)[0] > 0
        ):
            raise Refused("the lower end of this `clip` is above its upper end", "write `clip(value, low, high)`")
        return self.call("min", [self.call("max", [value, low], span), high], span)

    def _need_for_real_power(self, base: Expr, exponent: Expr, span: Span) -> None:
        complaint = "a power that is not whole needs a positive base"
        if exponent.free_symbols:
            self._need(-base, False, span, complaint)
            self._need(-functions.call("max", base, exponent), True, span, complaint)
            return
        low, high = constant_range(exponent)
        if not exponent.is_Rational and math.ceil(low) <= high:
            raise Refused("dsps cannot tell whether this exponent is whole", "write it as a plain number", span)
        self._need(-base, not (exponent > 0 if exponent.is_Rational else low > 0), span, complaint)

    def _power_by_cases(self, base: Expr, exponent: Expr, sets: dict[Expr, list[Expr]], span: Span) -> Expr:
        """Each value of a finite exponent has a rule of its own, under a switch that is 1 there and 0 at the others."""
        terms = []
        for choice in itertools.product(*sets.values()):
            values = dict(zip(sets, choice, strict=True))
            if (number := functions.substitute(exponent, values)).has(sympy.zoo, sympy.nan):
                continue  # the exponent's own need rules this case out
            others = [
                (symbol, other) for symbol, members in sets.items() for other in members if other != values[symbol]
            ]
            switch = sympy.Mul(*((symbol - other) ** 2 / (values[symbol] - other) ** 2 for symbol, other in others))
            # Switched off, the base becomes a number at which this power is defined.
            idle = 0 if number.is_Rational and number > 0 else 1
            own = base if number.is_Integer and number >= 0 else switch * base + idle * (1 - switch)
            terms.append(switch * self.power(own, number, span))
        return sympy.Add(*terms)

    def _need(self, expr: Expr, strict: bool, span: Span, complaint: str) -> None:
        if expr.free_symbols:
            self.needs.append(Inequality(expr, strict, span))
        elif not ((high := expr if expr.is_Rational else constant_range(expr)[1]) < 0 or (high == 0 and not strict)):
            raise Refused(complaint, span=span)
