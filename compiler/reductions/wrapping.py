"""What a model's updates and sets mean for a periodic state, which `model/periodic.py` defines."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

from sympy import Expr

from dsps.compiler.algebra.conditions import (
    ALWAYS,
    NEVER,
    Condition,
    Inequality,
    OneOf,
    all_of,
    any_of,
    comparisons,
    conjuncts,
    mapped,
    negated,
    symbols_in,
    with_values,
)
from dsps.compiler.algebra.enclosed import ball_of, expand_enclosed, is_enclosed_polynomial
from dsps.compiler.algebra.functions import WRAP, substitute
from dsps.compiler.algebra.limits import WHOLE_LINE, Limits, is_bounded
from dsps.compiler.algebra.pieces import maximands
from dsps.compiler.intervals.bounds import EmptySet, find_limits
from dsps.compiler.intervals.witness import find_point, holds_at
from dsps.compiler.model.periodic import PeriodicRange
from dsps.compiler.model.plant import Plant
from dsps.compiler.model.refusals import Refused

_MOST_TURNS = 8
_TYPED_END = 1e-3  # of a turn: 3.14 and 3.142 stand for pi


def ranges(plant: Plant, others: Limits = ()) -> Limits:
    """Hold every state that a step can reach. They are no part of the safe set, so their ends are no border."""
    sides = list(others or [WHOLE_LINE] * len(plant.states))
    for each in plant.periodic:
        sides[each.axis] = each.limits
    return tuple(sides)


def range_conditions(plant: Plant) -> tuple[Inequality, ...]:
    """They hold at every state."""
    return tuple(atom for each in plant.periodic for atom in each.conditions(plant.states[each.axis].symbol))


def wrapped(plant: Plant, updates: Sequence[Expr]) -> tuple[Expr, ...]:
    ends = {axis: (low, high) for axis, low, high in plant.periodic}
    return tuple(WRAP(update, *ends[axis]) if axis in ends else update for axis, update in enumerate(updates))


def without_restated(plant: Plant, condition: Condition) -> Condition:
    """Decides each bound that all of a range meets, or none of it. It would be a false border at the seam."""

    def is_met(expr: Expr, strict: bool) -> bool:
        for axis, low, high in plant.periodic:
            if _bound_on(symbol := plant.states[axis].symbol, expr) is not None:
                first, last = (sum(ball_of(substitute(expr, {symbol: end}).expand())) for end in (low, high))
                return (first < 0 if strict else first <= 0) and last <= 0
        return False

    def change(atom: Inequality | OneOf) -> Condition:
        if isinstance(atom, OneOf):
            return atom
        parts = maximands(atom.expr)
        if any(is_met(-part, not atom.strict) for part in parts):
            return NEVER
        kept = [part for part in parts if not is_met(part, atom.strict)]
        return atom if kept == parts else all_of(Inequality(part, atom.strict, atom.span) for part in kept)

    return mapped(condition, change) if plant.periodic else condition


def read_modulo(plant: Plant, condition: Condition, written: Limits) -> Condition | None:
    """With any part beyond a periodic range wrapped into it. None if `written`, its limits, has none."""
    result = None
    for each in plant.periodic:
        (axis, low, high), state = each, plant.states[each.axis]
        turns = _turns(each, state.symbol, condition, written) if is_bounded(written[axis : axis + 1]) else range(1)
        if turns.stop - turns.start > _MOST_TURNS:
            raise Refused(f"this reaches over {_MOST_TURNS} turns of `{state.name}`", "leave it unbounded")
        if turns != range(1):
            parts = conjuncts(result or condition)
            own = [part for part in parts if state.symbol in symbols_in(part)]
            moved = (with_values(all_of(own), {state.symbol: state.symbol + turn * (high - low)}) for turn in turns)
            result = all_of([*(part for part in parts if part not in own), any_of(moved)])
    return result


def candidate_modulo(plant: Plant, condition: Condition) -> Condition | None:
    """As `read_modulo`, if that is seen to add a state; else None, since a union is harder to prove."""
    symbols, atoms = [state.symbol for state in plant.states], list(comparisons(condition))
    with suppress(EmptySet, Refused):
        written = list(find_limits(atoms, ALWAYS, symbols).limits)
        for axis, low, high in plant.periodic:
            if {low - symbols[axis], symbols[axis] - high} <= {atom.expr for atom in atoms}:
                written[axis] = WHOLE_LINE
        if (union := read_modulo(plant, condition, tuple(written))) is not None:
            added = all_of([union, negated(condition), *range_conditions(plant)])
            point = find_point(added, symbols, ranges(plant, tuple(written))).point
            return union if point and holds_at(added, symbols, point) else None
    return None


def _turns(periodic: PeriodicRange, symbol: Expr, condition: Condition, written: Limits) -> range:
    """Each that the set may touch. An end that is written as the range's own is not blurred by rounding."""
    axis, low, high = periodic
    own = [part for part in conjuncts(condition) if symbol in symbols_in(part)]
    bounds = {part.expr for part in own if isinstance(part, Inequality)}
    if len(own) == 2 and bounds == {low - symbol, symbol - high}:
        return range(1)
    starts, widths = ((middle - radius, middle + radius) for middle, radius in (periodic.start, periodic.turn))
    first, last = ([(side - start) / width for start in starts for width in widths] for side in written[axis])
    stated = [turn for turn, end in enumerate((low, high)) if end - symbol in bounds]
    return range(max([math.floor(min(first)), *stated]), math.floor(max(last)) + 1)


def bounds_beyond_range(plant: Plant, condition: Condition) -> Iterator[tuple[Inequality, str]]:
    """Bounds that no wrapped state reaches, each with its state's name. A range about the whole turn is no slip."""
    for each in plant.periodic:
        state, (start, end) = plant.states[each.axis], each.limits
        bounds = [(atom, _bound_on(state.symbol, atom.expr)) for atom in comparisons(condition)]
        turns = [(atom, (at - start) / (end - start)) for atom, at in bounds if at is not None]
        cuts_the_turn = any(_TYPED_END < turn < 1 - _TYPED_END for _, turn in turns)
        for atom, turn in turns:
            if not -_TYPED_END <= turn <= 1 + _TYPED_END and (cuts_the_turn or atom not in conjuncts(condition)):
                yield atom, state.name


def _bound_on(symbol: Expr, expr: Expr) -> Fraction | None:
    if expr.free_symbols != {symbol} or not is_enclosed_polynomial(expr):
        return None
    terms = expand_enclosed(expr, [symbol]).middle
    return -terms.get((0,), Fraction(0)) / terms[(1,)] if max(terms, default=None) == (1,) else None
