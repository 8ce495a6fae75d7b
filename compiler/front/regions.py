"""Conditions to closed, bounded, non-empty regions."""

from collections.abc import Sequence

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import NEVER, AllOf, Comparison, Condition, all_of, compare, comparisons
from dsps.compiler.algebra.pieces import maximands
from dsps.compiler.algebra.polynomials import affine_form
from dsps.compiler.front.lowering import Lowering
from dsps.compiler.intervals.bounds import EmptySet, Unbounded, bounding_box
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import find_point
from dsps.compiler.model.definition import Region, Variable
from dsps.dsl import tree
from dsps.dsl.diagnostics import Span


def safe_region(lowering: Lowering, states: tuple[Variable, ...], program: tree.Program) -> Region:
    with lowering.collecting_needs() as needs:
        parts = [lowering.condition(node) for node in program.safe]
    region = bounded_region(lowering, states, all_of(parts), all_of(needs), "the safe set", program.safe[0].span)
    for state, (low, high) in zip(states, region.box, strict=True):
        if high - low <= max(float(abs(low)), float(abs(high)), 1e-290) * 2.0**-40:
            message = f"the safe set has no width in `{state.name}`" + (" that a double resolves" if high > low else "")
            raise lowering.fail(region.span, message, "make a fixed value a `param`, or shift the state's origin")
    return region


def input_regions(lowering: Lowering, inputs: tree.Inputs, variables: Sequence[Variable], role: str) -> list[Region]:
    """One region for a statement with `where`, and otherwise one for each variable."""
    regions, ranges = [], []
    for variable, members in zip(variables, inputs.sets, strict=True):
        if isinstance(members, tree.Choices):
            listed = (lowering.rational(node, "a member of a finite set") for node in members.operands)
            values = tuple(sorted(set(map(functions.to_fraction, listed))))
            regions.append(Region((variable,), (), ((values[0], values[-1]),), values=values, span=inputs.span))
        elif members is not None:
            ends = [lowering.value(node) for node in members.operands]
            ranges.append(lowering.membership(variable.symbol, ends, members, inputs.span))
            if inputs.where is None:
                regions.append(bounded_region(lowering, (variable,), ranges[-1], all_of([]), role, inputs.span))
    if inputs.where is None:
        return regions
    with lowering.collecting_needs() as needs:
        condition = all_of([*ranges, lowering.condition(inputs.where)])
    return [bounded_region(lowering, tuple(variables), condition, all_of(needs), role, inputs.span)]


def bounded_region(
    lowering: Lowering,
    variables: tuple[Variable, ...],
    condition: Condition,
    needs: Condition,
    role: str,
    span: Span,
) -> Region:
    symbols = [variable.symbol for variable in variables]
    for atom in comparisons(condition):
        if atom.strict:
            lowering.report.warn(atom.span, f"{role} is closed, so its border counts as inside", "write `<=` or `>=`")
    closed = condition if condition == NEVER else convex_pieces(condition, symbols)
    try:
        if closed == NEVER:
            raise EmptySet
        constraints = tuple(comparisons(closed))
        box, is_box = bounding_box(constraints, needs, symbols)
        if not is_box and find_point(all_of([needs, closed]), symbols, box) == (None, True):
            raise EmptySet
    except EmptySet:
        raise lowering.fail(span, f"{role} is empty", "no point meets all of its conditions") from None
    except Unbounded as missing:
        name = variables[missing.axis].name
        message = f"{role} must be bounded, and dsps finds no {missing.side} bound on `{name}`"
        raise lowering.fail(span, message, f"add `{name} in [low, high]`") from None
    return Region(variables, constraints, box, is_box, defined_when=needs, span=span)


def convex_pieces(condition: Condition, symbols: Sequence[Expr]) -> Condition:
    """The closure, with `abs(x) <= 1` as two planes, and each bound on one variable as `x <= c`."""
    pieces = []
    for atom in comparisons(condition):
        for expr in maximands(atom.expr):
            form = affine_form(expr, symbols)
            slopes = [abs(slope) for slope in form[0] if slope] if form else []
            if form and len(slopes) <= 1:
                scale = slopes[0] if slopes else 1
                terms = zip((*form[0], form[1]), (*symbols, 1), strict=True)
                expr = sympy.Add(*(functions.to_rational(value / scale) * factor for value, factor in terms))
            pieces.append(compare(expr, False, atom.span))
    return all_of(pieces)


def not_evident(needs: Condition, regions: Sequence[Region]) -> Condition:
    """The needs that may fail somewhere in the regions' boxes."""
    if needs == all_of([]):
        return needs
    low, high = outward(tuple(side for region in regions for side in region.box))
    boxes = Boxes([symbol for region in regions for symbol in region.symbols], low[None], high[None])
    parts = needs.parts if isinstance(needs, AllOf) else (needs,)
    return all_of(part for part in parts if isinstance(part, Comparison) and not boxes.truth(part).surely[0])
