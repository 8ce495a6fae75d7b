"""Checks that every safe state has a mode, and warns where it has two."""

import itertools
from collections.abc import Sequence

from dsps.compiler.algebra.conditions import (
    NEVER,
    Condition,
    Inequality,
    OneOf,
    all_of,
    mapped,
    negated,
    symbols_in,
    with_values,
)
from dsps.compiler.algebra.functions import to_fraction, to_rational
from dsps.compiler.intervals.witness import find_point
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, limits_of, point_text, symbols_of, variables_of
from dsps.dsl.diagnostics import Report

_MOST_PAIRS = 500


def check_guards(model: Model, guarded: Sequence[Mode], report: Report) -> bool:
    """`guarded` are the modes written with `when`. Returns whether every safe state is proved to have a mode."""
    is_decided = True
    if len(guarded) == len(model.modes):
        uncovered = all_of([model.guards_defined_when, *(negated(mode.guard) for mode in guarded)])
        where, is_decided = _safe_state_where(model, uncovered)
        fix = "widen a guard, or add a mode with `otherwise`"
        if where:
            report.error(guarded[-1].span, f"no mode applies at the safe state {where}", fix)
        elif not is_decided:
            message = "dsps could not prove that every safe state has a mode, and assumes so"
            report.warn(guarded[-1].span, message, "write one guard as `otherwise`")
    warned = set()
    for first, second in itertools.islice(itertools.combinations(guarded, 2), _MOST_PAIRS):
        if second.name not in warned:
            where, _ = _safe_state_where(model, mapped(all_of([first.guard, second.guard]), _interior))
            if where:
                warned.add(second.name)
                message = f"the guards of `{first.name}` and `{second.name}` overlap, as at {where}"
                report.warn(second.span, message, "there either mode may fire, and the worse one counts")
    return is_decided


def _interior(atom: Inequality | OneOf) -> Condition:
    return Inequality(atom.expr, True) if isinstance(atom, Inequality) else atom


def _safe_state_where(model: Model, condition: Condition) -> tuple[str | None, bool]:
    used = symbols_in(condition)
    controls = [region for region in model.controls if used & set(region.symbols)]
    finite = tuple(region for region in controls if region.values)
    regions = (model.safe, *(region for region in controls if not region.values))
    symbols = symbols_of(regions)
    is_decided = True
    for choice in itertools.product(*(map(to_rational, region.values) for region in finite)):
        fixed = with_values(condition, {region.symbols[0]: value for region, value in zip(finite, choice, strict=True)})
        if fixed == NEVER:
            continue
        found = find_point(all_of([*(region.condition for region in regions), fixed]), symbols, limits_of(regions))
        if found.point is not None:
            return point_text(variables_of((*regions, *finite)), (*found.point, *map(to_fraction, choice))), True
        is_decided &= found.is_decided
    return None, is_decided
