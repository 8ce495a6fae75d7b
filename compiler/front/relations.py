"""Syntax-tree conditions to the compiler's. A comparison of vectors holds entry by entry."""

import itertools
import math
from functools import partial

import sympy
from sympy import Expr

from dsps.compiler.algebra import conditions, functions
from dsps.compiler.algebra.conditions import ALWAYS, NEVER, Condition, all_of, any_of, negated
from dsps.compiler.front.lowering import Lowering
from dsps.compiler.front.matrices import Array, entrywise, shape_text
from dsps.compiler.front.scalars import is_infinite
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.refusals import Refused, Skipped
from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Span


def lower_condition(lowering: Lowering, node: tree.Node) -> Condition:
    if lowering.report.has_error_in(node.span):
        raise Skipped
    with lowering.reporting(node.span):
        match node:
            case tree.Logic(operands=parts, connective=connective):
                joined = (any_of if connective == "or" else all_of)([lower_condition(lowering, part) for part in parts])
                return negated(joined) if connective == "not" else joined
            case tree.Chain(operands=operands, relations=relations):
                values = [lowering.array(operand) for operand in operands]
                links = zip(values, relations, values[1:], strict=False)
                return all_of([_compared(lowering, *link, node.span) for link in links])
            case tree.Membership(operands=(*subjects, tree.Compound() as members)):
                allowed = [lowering.array(member) for member in members.operands]
                values = [lowering.array(subject) for subject in subjects]
                if len(values) > 1 or isinstance(members, tree.Choices):
                    _require_no_spreading(values, allowed)
                return all_of([_membership(lowering, value, allowed, members, node.span) for value in values])
    raise Skipped


def within(lowering: Lowering, subject: Expr, low: Expr, high: Expr, bounds: Span, span: Span) -> Condition:
    """Raises Refused if the range is empty."""
    if is_infinite(low) or is_infinite(high):
        is_empty = low is sympy.oo or high is -sympy.oo
    else:
        is_empty = not (low - high).free_symbols and constant_range(low - high)[0] > 0
    if is_empty:
        raise Refused("this range is empty", "write the lower end first", bounds)
    return all_of([_relation(lowering, low, "<=", subject, span), _relation(lowering, subject, "<=", high, span)])


def _compared(lowering: Lowering, left: Array, relation: str, right: Array, span: Span) -> Condition:
    entries = entrywise(lambda a, b: _relation(lowering, a, relation, b, span), [left, right], "compare")
    return (any_of if relation == "!=" else all_of)(entries.flat)


def _require_no_spreading(subjects: list[Array], allowed: list[Array]) -> None:
    """In `p, v in [low, high]`, each of p and v would have to be within every entry's range."""
    for member in allowed:
        if member.size > 1 and any(subject.size == 1 for subject in subjects):
            fix = "join the numbers in a column, as in `[p; v] in [low, high]`" if len(subjects) > 1 else None
            raise Refused(f"a number stands left of `in`, and {shape_text(member)} right of it", fix)


def _membership(lowering: Lowering, subject: Array, allowed: list[Array], members: tree.Node, span: Span) -> Condition:
    def is_listed(entry: Expr, *values: Expr) -> Condition:
        return any_of([_relation(lowering, entry, "==", value, span) for value in values])

    if isinstance(members, tree.Choices) and any(member.size > 1 for member in allowed):
        return any_of([_compared(lowering, subject, "==", member, span) for member in allowed])
    test = is_listed if isinstance(members, tree.Choices) else partial(within, lowering, bounds=members.span, span=span)
    return all_of(entrywise(test, [subject, *allowed], "compare").flat)


def _relation(lowering: Lowering, left: Expr, relation: str, right: Expr, span: Span) -> Condition:
    if relation.startswith(">"):
        left, right = right, left
    if (is_infinite(left) or is_infinite(right)) and relation not in ("==", "!="):
        return ALWAYS if left is -sympy.oo or right is sympy.oo else NEVER
    difference = left - right
    is_finite = not is_infinite(left) and not is_infinite(right) and difference.free_symbols <= lowering.finite.keys()
    if is_finite and (cases := _by_cases(lowering.finite, difference, relation)):
        return cases
    if relation == "==" and lowering.takes_equality and not is_infinite(left) and not is_infinite(right):
        return all_of(conditions.compare(side * difference, False, span) for side in (1, -1))
    if relation in ("==", "!="):
        raise Refused("an equality takes only controls that have a finite set", "compare a state with `<=` or `>=`")
    return conditions.compare(difference, relation in ("<", ">"), span)


def _by_cases(finite: dict[Expr, tuple[Expr, ...]], difference: Expr, relation: str) -> Condition | None:
    """A comparison of finite controls alone, worked out exactly for each of their values."""
    symbols = sorted(difference.free_symbols, key=str)
    if math.prod(len(finite[symbol]) for symbol in symbols) > limits.FINITE_CHOICES:
        return None
    cases = []
    for choice in itertools.product(*(finite[symbol] for symbol in symbols)):
        values = dict(zip(symbols, choice, strict=True))
        if not (number := functions.substitute(difference, values)).is_Rational:
            return None
        if {"==": number == 0, "!=": number != 0, "<": number < 0, ">": number < 0}.get(relation, number <= 0):
            cases.append(values)
    if relation == "==" and symbols and not cases:
        raise Refused("no value of the control meets this equality", "check it against the control's set")
    if len(symbols) == 1:
        return conditions.one_of(symbols[0], [case[symbols[0]] for case in cases], finite[symbols[0]])
    return any_of(all_of(conditions.one_of(s, [case[s]], finite[s]) for s in symbols) for case in cases)
