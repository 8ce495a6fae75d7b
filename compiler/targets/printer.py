"""Numbers, expressions, conditions and sets, back in the language."""

import itertools
import math
from collections.abc import Iterable
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from typing import Any

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, NEVER, AllOf, Condition, Inequality, OneOf
from dsps.compiler.algebra.flows import FLOW
from dsps.compiler.algebra.functions import Enclosed, to_fraction
from dsps.compiler.algebra.limits import End
from dsps.compiler.model.parts import Region, Variable, variables_of
from dsps.dsl import limits, tree


def number_text(number: Fraction) -> str:
    """Exact: a decimal where there is one, and otherwise a ratio."""
    try:
        context = Context(prec=limits.NUMBER_DIGITS // 2, traps=[Inexact])
        decimal = context.divide(Decimal(number.numerator), Decimal(number.denominator)).normalize(context)
    except Inexact:
        return str(number)
    if abs(decimal.adjusted()) > limits.DECIMAL_EXPONENT:
        return str(number)
    return f"{decimal:f}" if -5 <= decimal.adjusted() <= 9 else f"{decimal:e}".replace("e+", "e")


def declared_names(variables: Iterable[Variable]) -> str:
    return ", ".join(dict.fromkeys("{}[{}]".format(*v.vector) if v.vector else v.name for v in variables))


class Printer:
    def __init__(self, variables: Iterable[Variable]) -> None:
        self._names = {variable.symbol: variable.name for variable in variables}
        self._infinity = next((name for name in tree.INFINITY_NAMES if name not in self._names.values()), "inf")
        self._names[sympy.pi] = next((name for name in tree.PI_NAMES if name not in self._names.values()), "pi")

    def expression(self, expr: Expr) -> str:
        text = ""
        for term in sorted(sympy.Add.make_args(expr), key=_reading_order):
            weight, core = term.as_coeff_Mul()
            minus, plus = (" - ", " + ") if text else ("-", "")
            text += (minus if weight < 0 else plus) + self._term(to_fraction(abs(weight)), core)
        return text

    def condition(self, condition: Condition, inside_and: bool = False) -> str:
        match condition:
            case Inequality(expr, strict):
                constant, rest = expr.as_coeff_Add()
                flip = min(sympy.Add.make_args(rest), key=_reading_order).as_coeff_Mul()[0] < 0
                relation = (">" if flip else "<") + ("" if strict else "=")
                left, right = (-rest, constant) if flip else (rest, -constant)
                return f"{self.expression(left)} {relation} {self.expression(right)}"
            case OneOf(symbol, values):
                listed = ", ".join(map(self.expression, values))
                return self._names[symbol] + (f" == {listed}" if len(values) == 1 else f" in {{{listed}}}")
        if condition in (ALWAYS, NEVER):
            return "0 <= 1" if condition == ALWAYS else "1 <= 0"
        if isinstance(condition, AllOf):
            return " and ".join(self.condition(part, inside_and=True) for part in condition.parts)
        text = " or ".join(map(self.condition, condition.parts))
        return f"({text})" if inside_and else text

    def end(self, end: End) -> str:
        return number_text(end) if isinstance(end, Fraction) else f"-{self._infinity}" if end < 0 else self._infinity

    def declarations(self, regions: Iterable[Region]) -> list[str]:
        """One for each region, or for each vector whose entries have a region each."""
        groups = itertools.groupby(regions, lambda r: (len(r.variables) == 1 and r.variables[0].vector) or r.symbols)
        return [self._declaration(list(group)) for _, group in groups]

    def _declaration(self, regions: list[Region]) -> str:
        first, names = regions[0], declared_names(variables_of(tuple(regions)))
        if first.values:
            return f"{names} in {{{', '.join(map(number_text, first.values))}}}"
        ranges = [ends for region in regions if (ends := self._range(region, is_entry=len(regions) > 1))]
        if len(ranges) < len(regions):
            return f"{names} where {self.condition(AllOf(first.constraints))}"
        low, high = (ends[0] if len(set(ends)) == 1 else f"[{'; '.join(ends)}]" for ends in zip(*ranges, strict=True))
        return f"{names} in [{low}, {high}]"

    def _range(self, region: Region, is_entry: bool) -> tuple[str, str] | None:
        """Its ends, if the region is written as a range."""
        symbol, exprs = region.symbols[0], [constraint.expr for constraint in region.constraints]
        lows, highs = ([end for expr in exprs if not (end := symbol + side * expr).free_symbols] for side in (1, -1))
        is_range = len(region.symbols) == 1 and exprs == [
            *(a - symbol for a in lows[:1]),
            *(symbol - b for b in highs[:1]),
        ]
        if not is_range or not (is_entry or all(end.is_Rational for end in (*lows, *highs))):
            return None
        low = self.expression(lows[0]) if lows else self.end(-math.inf)
        return low, self.expression(highs[0]) if highs else self._infinity

    def _term(self, weight: Fraction, core: Expr) -> str:
        above: list[str] = []
        below: list[str] = []
        for factor in sorted(sympy.Mul.make_args(core) if core != 1 else (), key=_reading_order):
            base, exponent = factor.as_base_exp()
            text = self._base(base) + (f"^{abs(exponent)}" if abs(exponent) != 1 else "")
            (above if exponent > 0 else below).append(text)
        number, _, divisor = number_text(weight).partition("/")
        lead = [number] if number != "1" or not above else []
        return "/".join(["*".join([*lead, *above]), *([divisor] if divisor else []), *below])

    def _base(self, base: Expr) -> str:
        if isinstance(base, Enclosed):
            return f"about({float(base.middle)!r})"
        if base.func is FLOW:
            end, *starts = base.args
            return f"flow{end.axis + 1}({', '.join(map(self.expression, starts))})"
        if base.is_Function:
            return f"{base.word}({', '.join(map(self.expression, base.args))})"
        return self._names.get(base) or f"({self.expression(base)})"


def _reading_order(term: Expr) -> tuple[Any, ...]:
    """States, then controls, then disturbances; constants last."""
    core = term.as_coeff_Mul()[1]
    ranks = sorted(("xud".find(symbol.name[0]), symbol.name) for symbol in core.free_symbols)
    return not ranks, ranks, core.sort_key()
