"""Conditions to closed, non-empty regions."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import (
    ALWAYS,
    NEVER,
    AllOf,
    Condition,
    Inequality,
    OneOf,
    all_of,
    compare,
    comparisons,
    conjuncts,
    mapped,
)
from dsps.compiler.algebra.limits import Limits, Unbounded, as_box, is_bounded
from dsps.compiler.algebra.pieces import maximands
from dsps.compiler.algebra.polynomials import affine_form
from dsps.compiler.algebra.quadrics import dot
from dsps.compiler.intervals.bounds import EmptySet, find_limits
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import find_point, near_part
from dsps.compiler.model.parts import Region, Variable
from dsps.compiler.model.refusals import Refused
from dsps.dsl.diagnostics import Span

_LEAST_WIDTH = 2.0**-40  # as a share of the distance from the origin


def region_of(
    variables: tuple[Variable, ...], condition: Condition, needs: Condition, role: str, span: Span, cut: Limits = ()
) -> Region:
    """The condition's closure. `cut` narrows the limits, and adds no constraint. Raises Refused."""
    symbols = [variable.symbol for variable in variables]
    pieces = closed_pieces(condition, symbols)
    try:
        if NEVER in pieces:
            raise EmptySet
        constraints = tuple(
            piece if isinstance(piece, Inequality) else Inequality(_level(piece), span=span) for piece in pieces
        )
        bounding = (*constraints, *_as_comparisons(cut, symbols))
        limits, is_box = find_limits(bounding, needs, symbols)
        is_doubtful = not is_box and not _holds_middle(bounding, needs, symbols, limits)
        if is_doubtful and find_point(all_of([needs, *pieces]), symbols, limits) == (None, True):
            raise EmptySet
    except EmptySet:
        raise Refused(f"{role} is empty", "no point meets all of its conditions", span) from None
    return Region(variables, constraints, limits, is_box, defined_when=needs, span=span)


def require_bounded(region: Region, role: str) -> Region:
    try:
        as_box(region.limits)
    except Unbounded as missing:
        name = region.variables[missing.axis].name
        message = f"{role} must be bounded, and dsps finds no {missing.side} bound on `{name}`"
        raise Refused(message, f"add `{name} in [low, high]`", region.span) from None
    return region


def require_width(region: Region, role: str) -> Region:
    for state, side in zip(region.variables, region.window or region.limits, strict=True):
        low, high = side
        if is_bounded((side,)) and high - low <= max(-low, high, 1e-290) * _LEAST_WIDTH:
            message = f"{role} has no width in `{state.name}`" + (" that a double resolves" if high > low else "")
            raise Refused(message, "make a fixed value a `param`, or shift the state's origin", region.span)
    return region


def with_window(safe: Region, window: Limits, span: Span) -> Region:
    cut = tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(safe.limits, window, strict=True))
    if cut == safe.limits:
        return safe
    role = "the safe set's part in the window"
    seen = require_width(region_of(safe.variables, all_of(safe.constraints), safe.defined_when, role, span, cut), role)
    return replace(safe, window=seen.limits, is_box=seen.is_box)


def closed_pieces(condition: Condition, symbols: Sequence[Expr]) -> tuple[Condition, ...]:
    """Conjuncts of the closure, with `abs(x) <= 1` as two planes, and each bound on one variable as `x <= c`."""

    def closed(atom: Inequality | OneOf) -> Condition:
        if isinstance(atom, OneOf):
            return atom
        return all_of(compare(_normalised(expr, symbols), False, atom.span) for expr in maximands(atom.expr))

    return conjuncts(mapped(condition, closed))


def not_evident(needs: Condition, symbols: Sequence[Expr], limits: Limits) -> Condition:
    """The needs that may fail somewhere within the limits."""
    if needs == ALWAYS:
        return needs
    boxes = Boxes(symbols, *(end[None] for end in outward(limits)))
    return all_of(need for need in conjuncts(needs) if not boxes.truth(need).surely[0])


def _normalised(expr: Expr, symbols: Sequence[Expr]) -> Expr:
    if len(expr.free_symbols) > 1 and all(term.as_coeff_Mul()[1].is_Atom for term in sympy.Add.make_args(expr)):
        return expr
    form = affine_form(expr, symbols)
    slopes = [(symbol, slope) for symbol, slope in zip(symbols, form[0], strict=True) if slope] if form else []
    if not form or len(slopes) > 1:
        return expr
    scale = abs(slopes[0][1]) if slopes else 1
    return sympy.Add(*(functions.to_rational(value / scale) * factor for factor, value in (*slopes, (1, form[1]))))


def _level(condition: Condition) -> Expr:
    """At most 0 just where a closed condition holds."""
    if isinstance(condition, Inequality | OneOf):
        return next(comparisons(condition)).expr
    return functions.call("max" if isinstance(condition, AllOf) else "min", *map(_level, condition.parts))


def _as_comparisons(limits: Limits, symbols: Sequence[Expr]) -> Iterable[Inequality]:
    for symbol, ends in zip(symbols, limits, strict=False):
        for side, end in zip((-1, 1), ends, strict=True):
            if isinstance(end, Fraction):
                yield Inequality(side * (symbol - functions.to_rational(end)))


def _holds_middle(constraints: Sequence[Inequality], needs: Condition, symbols: Sequence[Expr], limits: Limits) -> bool:
    """For a polyhedron in many states, this spares an exact linear program."""
    middle = [(low + high) / 2 for low, high in near_part(limits)]
    forms = (affine_form(constraint.expr, symbols) for constraint in constraints)
    return needs == ALWAYS and all(form and dot(form[0], middle) + form[1] <= 0 for form in forms)
