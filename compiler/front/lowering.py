"""Syntax-tree expressions and conditions to sympy, node by node: no text is ever evaluated."""

import itertools
import math
from collections import ChainMap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import sympy
from sympy import Expr

from dsps.compiler.algebra import conditions, functions
from dsps.compiler.algebra.conditions import Condition, all_of, any_of, negated
from dsps.compiler.front.sizes import Sizes, TooLarge
from dsps.compiler.intervals.ranges import constant_range
from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report, Span

_LARGEST = sympy.Integer(10) ** limits.DECIMAL_EXPONENT


class Skipped(Exception):
    """This part has an error that is already reported."""


class Lowering:
    """One scope. `finite` maps each finite control to its values, and `listed` each finite input to its members."""

    def __init__(self, report: Report, outer: "Lowering | None" = None) -> None:
        self.report = report
        self.finite: dict[Expr, tuple[Expr, ...]] = outer.finite if outer else {}
        self.listed: dict[Expr, tuple[tree.Node, ...]] = outer.listed if outer else {}
        self._sizes: Sizes = outer._sizes if outer else Sizes()
        self._values: ChainMap[str, tuple[Expr, Condition] | None] = outer._values.new_child() if outer else ChainMap()
        self._waiting: dict[str, tree.Binding] = {}
        self._needs: list[Condition] = []

    def bind(self, name: str, value: Expr) -> None:
        self._values[name] = value, conditions.ALWAYS

    def define(self, bindings: Iterable[tree.Binding]) -> None:
        """Params and lets, which may use one another in any order."""
        self._waiting = {b.name.text: b for b in bindings if b.name.text not in self._values}
        while self._waiting:
            self._resolve(next(iter(self._waiting)))

    @contextmanager
    def collecting_needs(self) -> Iterator[list[Condition]]:
        """Gathers what must hold for the expressions lowered inside to be defined.

        It is gathered from the tree, since sympy turns `x/x` into 1.
        """
        outer, self._needs = self._needs, []
        try:
            yield self._needs
        finally:
            self._needs = outer

    def value(self, node: tree.Node) -> Expr:
        if self.report.has_error_in(node.span):
            raise Skipped
        return self._value(node)

    def rational(self, node: tree.Node, purpose: str) -> Expr:
        if not (number := self.value(node)).is_Rational:
            raise self.fail(node.span, f"{purpose} must be a rational number")
        return number

    def condition(self, node: tree.Node) -> Condition:
        if self.report.has_error_in(node.span):
            raise Skipped
        match node:
            case tree.Logic(operands=parts, connective=connective):
                joined = (any_of if connective == "or" else all_of)([self.condition(part) for part in parts])
                return negated(joined) if connective == "not" else joined
            case tree.Chain(operands=operands, relations=relations):
                values = [self._value(operand) for operand in operands]
                links = zip(values, relations, values[1:], strict=False)
                return all_of([self._relation(*link, node.span) for link in links])
            case tree.Membership(operands=(*subjects, tree.Compound() as members)):
                allowed = [self._value(member) for member in members.operands]
                return all_of([self.membership(self._value(s), allowed, members, node.span) for s in subjects])
        raise Skipped

    def membership(self, subject: Expr, allowed: list[Expr], members: tree.Node, span: Span) -> Condition:
        if isinstance(members, tree.Choices):
            return any_of([self._relation(subject, "==", value, span) for value in allowed])
        low, high = allowed
        if not (low - high).free_symbols and constant_range(low - high)[0] > 0:
            raise self.fail(members.span, "this range is empty", "write the lower end first")
        return all_of([self._relation(low, "<=", subject, span), self._relation(subject, "<=", high, span)])

    def fail(self, span: Span, message: str, fix: str | None = None) -> Skipped:
        self.report.error(span, message, fix)
        return Skipped()

    def _relation(self, left: Expr, relation: str, right: Expr, span: Span) -> Condition:
        difference = right - left if relation.startswith(">") else left - right
        if difference.free_symbols <= set(self.finite) and (cases := self._by_cases(difference, relation, span)):
            return cases
        if relation in ("==", "!="):
            fix = "compare a state with `<=` or `>=`"
            raise self.fail(span, "an equality takes only controls that have a finite set", fix)
        return conditions.compare(difference, relation in ("<", ">"), span)

    def _by_cases(self, difference: Expr, relation: str, span: Span) -> Condition | None:
        """A comparison of finite controls alone, worked out exactly for each of their values."""
        symbols = sorted(difference.free_symbols, key=str)
        if math.prod(len(self.finite[symbol]) for symbol in symbols) > limits.FINITE_CHOICES:
            return None
        cases = []
        for choice in itertools.product(*(self.finite[symbol] for symbol in symbols)):
            values = dict(zip(symbols, choice, strict=True))
            if not (number := functions.substitute(difference, values)).is_Rational:
                return None
            if {"==": number == 0, "!=": number != 0, "<": number < 0, ">": number < 0}.get(relation, number <= 0):
                cases.append(values)
        if relation == "==" and symbols and not cases:
            raise self.fail(span, "no value of the control meets this equality", "check it against the control's set")
        if len(symbols) == 1:
            return conditions.one_of(symbols[0], [case[symbols[0]] for case in cases], self.finite[symbols[0]])
        return any_of(all_of(conditions.one_of(s, [case[s]], self.finite[s]) for s in symbols) for case in cases)

    def _resolve(self, name: str) -> None:
        binding = self._waiting.pop(name)
        self._values[name] = None
        try:
            with self.collecting_needs() as needs:
                self._values[name] = self.value(binding.value), all_of(needs)
        except Skipped:
            pass

    def _value(self, node: tree.Node) -> Expr:
        try:
            expr = self._build(node)
            self._sizes.check(expr)
        except TooLarge as refusal:
            raise self.fail(node.span, str(refusal)) from None
        if any(abs(term.as_coeff_Mul()[0]) > _LARGEST for term in sympy.Add.make_args(expr)) or (
            not expr.is_Atom and not expr.free_symbols and not max(map(abs, constant_range(expr))) <= _LARGEST
        ):
            raise self.fail(node.span, f"this holds a number beyond the limit of 1e{limits.DECIMAL_EXPONENT}")
        return expr

    def _build(self, node: tree.Node) -> Expr:
        match node:
            case tree.Number(value=number):
                return functions.to_rational(number)
            case tree.Name(text=name):
                if name in self._waiting:
                    self._resolve(name)
                known = self._values.get(name, (sympy.pi, conditions.ALWAYS) if name in tree.PI_NAMES else None)
                if known is None:
                    raise Skipped
                self._needs.append(known[1])
                return known[0]
            case tree.Sum(operands=terms, signs=signs):
                return sympy.Add(*(sign * self._value(term) for sign, term in zip(signs, terms, strict=True)))
            case tree.Product():
                return self._product(node)
            case tree.Power(operands=(base, exponent)):
                return self._power(self._value(base), self._value(exponent), node.span)
            case tree.Call(operands=arguments, function=function):
                return self._call(function.text.lower(), [self._value(argument) for argument in arguments], node.span)
        raise Skipped

    def _product(self, node: tree.Product) -> Expr:
        factors = []
        for operand, divides in zip(node.operands, node.divides, strict=True):
            if isinstance(operand, tree.Sum) and len(operand.operands) == 1:
                # Keep the sign of `-(a + b)*c` apart, or sympy multiplies it into the sum.
                factors.append(sympy.Integer(operand.signs[0]))
                operand = operand.operands[0]
            factor = self._value(operand)
            factors.append(self._power(factor, sympy.S.NegativeOne, operand.span) if divides else factor)
        self._sizes.check_product(factors)
        return sympy.Mul(*factors)

    def _power(self, base: Expr, exponent: Expr, span: Span) -> Expr:
        self._sizes.check_power(base, exponent)
        if exponent.is_Integer:
            if exponent < 0:
                self._need(-functions.call("abs", base), True, span, "this divides by zero")
            return base**exponent
        if exponent.is_Rational and exponent.q == 2:
            return self._power(self._call("sqrt", [base], span), 2 * exponent, span)
        if base.free_symbols or not constant_range(base)[0] > 0:
            counts = (len(self.listed[s]) if s in self.listed else math.inf for s in exponent.free_symbols)
            if exponent.free_symbols and math.prod(counts) <= limits.EXPONENT_VALUES:
                return self._power_by_cases(base, exponent, span)
            self._need_for_real_power(base, exponent, span)
        return base if base == 0 else functions.call("exp", exponent * functions.call("log", base))

    def _need_for_real_power(self, base: Expr, exponent: Expr, span: Span) -> None:
        complaint = "a power that is not whole needs a positive base"
        if exponent.free_symbols:
            self._need(-base, False, span, complaint)
            self._need(-functions.call("max", base, exponent), True, span, complaint)
            return
        low, high = constant_range(exponent)
        if not exponent.is_Rational and math.ceil(low) <= high:
            raise self.fail(span, "dsps cannot tell whether this exponent is whole", "write it as a plain number")
        self._need(-base, not (exponent > 0 if exponent.is_Rational else low > 0), span, complaint)

    def _power_by_cases(self, base: Expr, exponent: Expr, span: Span) -> Expr:
        """Each value of a finite exponent has a rule of its own, under a switch that is 1 there and 0 at the others."""
        symbols = sorted(exponent.free_symbols, key=str)
        sets = [sorted({self.rational(node, "a member of a finite set") for node in self.listed[s]}) for s in symbols]
        terms = []
        for choice in itertools.product(*sets):
            values = dict(zip(symbols, choice, strict=True))
            if (number := functions.substitute(exponent, values)).has(sympy.zoo, sympy.nan):
                continue  # the exponent's own need rules this case out
            others = [(s, o) for s, members in zip(symbols, sets, strict=True) for o in members if o != values[s]]
            switch = sympy.Mul(*((s - other) ** 2 / (values[s] - other) ** 2 for s, other in others))
            # Switched off, the base becomes a number at which this power is defined.
            idle = 0 if number.is_Rational and number > 0 else 1
            own = base if number.is_Integer and number >= 0 else switch * base + idle * (1 - switch)
            terms.append(switch * self._power(own, number, span))
        return sympy.Add(*terms)

    def _call(self, word: str, arguments: list[Expr], span: Span) -> Expr:
        if word in ("sqrt", "log"):
            self._need(-arguments[0], word == "log", span, f"`{word}` is undefined at this number")
        elif word == "tan":
            cosine = functions.call("cos", arguments[0])
            self._need(-functions.call("abs", cosine), True, span, "`tan` is undefined at this number")
        return functions.call(word, *arguments)

    def _need(self, expr: Expr, strict: bool, span: Span, complaint: str) -> None:
        if expr.free_symbols:
            self._needs.append(conditions.Comparison(expr, strict, span))
        elif not ((high := expr if expr.is_Rational else constant_range(expr)[1]) < 0 or (high == 0 and not strict)):
            raise self.fail(span, complaint)
