"""Conditions, with every negation pushed down to the comparisons."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from sympy import Expr

from dsps.compiler.algebra.functions import substitute
from dsps.dsl.diagnostics import Span


@dataclass(frozen=True)
class Inequality:
    """`expr <= 0` or `expr < 0`."""

    expr: Expr
    strict: bool = False
    span: Span = field(default=Span(), compare=False, repr=False)


@dataclass(frozen=True)
class OneOf:
    """A finite control has one of `values`, out of all its `choices`."""

    symbol: Expr
    values: tuple[Expr, ...]
    choices: tuple[Expr, ...]


@dataclass(frozen=True)
class AllOf:
    parts: tuple["Condition", ...]


@dataclass(frozen=True)
class AnyOf:
    parts: tuple["Condition", ...]


Condition = Inequality | OneOf | AllOf | AnyOf
ALWAYS = AllOf(())
NEVER = AnyOf(())


def all_of(parts: Iterable[Condition]) -> Condition:
    return _joined(AllOf, NEVER, parts)


def any_of(parts: Iterable[Condition]) -> Condition:
    return _joined(AnyOf, ALWAYS, parts)


def compare(expr: Expr, strict: bool = False, span: Span = Span()) -> Condition:  # noqa: B008
    if expr.is_Rational:
        return ALWAYS if expr < 0 or (expr == 0 and not strict) else NEVER
    return Inequality(expr, strict, span)


def one_of(symbol: Expr, values: Iterable[Expr], choices: tuple[Expr, ...]) -> Condition:
    wanted = set(values)
    kept = tuple(choice for choice in choices if choice in wanted)
    return ALWAYS if kept == choices else OneOf(symbol, kept, choices) if kept else NEVER


def negated(condition: Condition) -> Condition:
    match condition:
        case Inequality():
            return replace(condition, expr=-condition.expr, strict=not condition.strict)
        case OneOf(symbol, values, choices):
            return one_of(symbol, set(choices) - set(values), choices)
        case AllOf(parts):
            return any_of(map(negated, parts))
        case AnyOf(parts):
            return all_of(map(negated, parts))


def mapped(condition: Condition, change: Callable[[Inequality | OneOf], Condition]) -> Condition:
    if isinstance(condition, Inequality | OneOf):
        return change(condition)
    join = all_of if isinstance(condition, AllOf) else any_of
    return join(mapped(part, change) for part in condition.parts)


def with_values(condition: Condition, values: dict[Expr, Expr]) -> Condition:
    def change(atom: Inequality | OneOf) -> Condition:
        if isinstance(atom, Inequality):
            return compare(substitute(atom.expr, values), atom.strict, atom.span)
        if atom.symbol not in values:
            return atom
        return ALWAYS if values[atom.symbol] in atom.values else NEVER

    return mapped(condition, change)


def as_comparisons(condition: Condition) -> Condition:
    """The same on the finite sets, with each value widened so that rounding cannot miss it."""

    def change(atom: Inequality | OneOf) -> Condition:
        if isinstance(atom, Inequality):
            return atom
        reach = min(high - low for low, high in zip(atom.choices, atom.choices[1:], strict=False)) / 4
        return any_of(
            all_of([Inequality(value - reach - atom.symbol), Inequality(atom.symbol - value - reach)])
            for value in atom.values
        )

    return mapped(condition, change)


def comparisons(condition: Condition) -> Iterator[Inequality]:
    if isinstance(condition, Inequality):
        yield condition
    elif not isinstance(condition, OneOf):
        for part in condition.parts:
            yield from comparisons(part)


def conjuncts(condition: Condition) -> tuple[Condition, ...]:
    return condition.parts if isinstance(condition, AllOf) else (condition,)


def symbols_in(condition: Condition) -> set[Expr]:
    return {symbol for atom in comparisons(as_comparisons(condition)) for symbol in atom.expr.free_symbols}


def disjuncts(condition: Condition) -> Iterator[tuple[Inequality, ...]]:
    """Conjunctions whose union is the condition. There may be very many."""
    stack: list[tuple[tuple[Inequality, ...], tuple[Condition, ...]]] = [((), (as_comparisons(condition),))]
    while stack:
        chosen, pending = stack.pop()
        match pending:
            case ():
                yield chosen
            case (Inequality() as atom, *rest):
                stack.append(((*chosen, atom), tuple(rest)))
            case (AllOf(parts), *rest):
                stack.append((chosen, (*parts, *rest)))
            case (AnyOf(parts), *rest):
                stack.extend((chosen, (part, *rest)) for part in reversed(parts))


def _joined(kind: type[AllOf] | type[AnyOf], decisive: Condition, parts: Iterable[Condition]) -> Condition:
    flat = dict.fromkeys(inner for part in parts for inner in (part.parts if isinstance(part, kind) else (part,)))
    if decisive in flat:
        return decisive
    return next(iter(flat)) if len(flat) == 1 else kind(tuple(flat))
