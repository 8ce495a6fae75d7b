"""Periodic states: each is wrapped into its range after every step."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

from sympy import Expr

from dsps.compiler.algebra.conditions import (
    Comparison,
    Condition,
    any_of,
    comparisons,
    conjuncts,
    symbols_in,
    with_values,
)
from dsps.compiler.algebra.enclosed import ball_of, expand_enclosed, is_enclosed_polynomial
from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.algebra.limits import WHOLE_LINE, Limits, is_bounded
from dsps.compiler.model.plant import Plant, Wrapping
from dsps.compiler.model.refusals import Refused

_MOST_TURNS = 8
_TYPED_END = 1e-3  # of a turn: 3.14 and 3.142 stand for pi


def ranges(plant: Plant) -> Limits:
    """Hold every state that a step can reach. They are no part of the safe set, so their ends are no border."""
    sides = [WHOLE_LINE] * len(plant.states)
    for axis, low, high in plant.periodic:
        start, end = ball_of(low), ball_of(high)
        sides[axis] = start.middle - start.radius, end.middle + end.radius
    return tuple(sides)


def wrapped(plant: Plant, updates: Sequence[Expr]) -> tuple[Expr, ...]:
    ends = {axis: (low, high) for axis, low, high in plant.periodic}
    return tuple(WRAP(update, *ends[axis]) if axis in ends else update for axis, update in enumerate(updates))


def read_modulo(plant: Plant, condition: Condition, written: Limits) -> Condition | None:
    """With any part beyond a periodic range wrapped into it. None if `written`, its limits, has none."""
    result = None
    for wrapping in plant.periodic:
        (axis, low, high), state = wrapping, plant.states[wrapping.axis]
        turns = _turns(wrapping, state.symbol, condition, written) if is_bounded(written[axis : axis + 1]) else range(1)
        if turns.stop - turns.start > _MOST_TURNS:
            raise Refused(f"this reaches over {_MOST_TURNS} turns of `{state.name}`", "leave it unbounded")
        if turns != range(1):
            part = result or condition
            result = any_of(with_values(part, {state.symbol: state.symbol + turn * (high - low)}) for turn in turns)
    return result


def _turns(wrapping: Wrapping, symbol: Expr, condition: Condition, written: Limits) -> range:
    """Each that the set may touch. An end that is written as the range's own is not blurred by rounding."""
    axis, low, high = wrapping
    own = [part for part in conjuncts(condition) if symbol in symbols_in(part)]
    bounds = {part.expr for part in own if isinstance(part, Comparison)}
    if len(own) == 2 and bounds == {low - symbol, symbol - high}:
        return range(1)
    starts, widths = (
        (ball.middle - ball.radius, ball.middle + ball.radius) for ball in map(ball_of, (low, high - low))
    )
    first, last = ([(side - start) / width for start in starts for width in widths] for side in written[axis])
    least = math.floor(min(first))
    return range(max(least, 0) if low - symbol in bounds else least, math.floor(max(last)) + 1)


def bounds_beyond_range(plant: Plant, condition: Condition) -> Iterator[tuple[Comparison, str]]:
    """Bounds that no wrapped state reaches, each with its state's name. A range about the whole turn is no slip."""
    for axis, _, _ in plant.periodic:
        state, (start, end) = plant.states[axis], ranges(plant)[axis]
        bounds = [(atom, at) for atom in comparisons(condition) if (at := _bound_on(state.symbol, atom)) is not None]
        turns = [(atom, (at - start) / (end - start)) for atom, at in bounds]
        cuts_the_turn = any(_TYPED_END < turn < 1 - _TYPED_END for _, turn in turns)
        for atom, turn in turns:
            if not -_TYPED_END <= turn <= 1 + _TYPED_END and (cuts_the_turn or atom not in conjuncts(condition)):
                yield atom, state.name


def _bound_on(symbol: Expr, atom: Comparison) -> Fraction | None:
    if atom.expr.free_symbols != {symbol} or not is_enclosed_polynomial(atom.expr):
        return None
    terms = expand_enclosed(atom.expr, [symbol]).middle
    return -terms.get((0,), Fraction(0)) / terms[(1,)] if max(terms, default=None) == (1,) else None
