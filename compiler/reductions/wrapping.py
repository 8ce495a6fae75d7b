"""Periodic states: each is wrapped into its range after every step."""

import math
from collections.abc import Sequence

from sympy import Expr

from dsps.compiler.algebra.conditions import Condition, any_of, with_values
from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.algebra.limits import WHOLE_LINE, Limits, is_bounded
from dsps.compiler.model.plant import Plant
from dsps.compiler.model.refusals import Refused

_ROUNDING = 1e-9  # of a turn
_MOST_TURNS = 8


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
    symbols, result = [state.symbol for state in plant.states], None
    for axis, low, high in plant.periodic:
        if not is_bounded(written[axis : axis + 1]):
            continue
        start, end = ranges(plant)[axis]
        first, last = ((side - start) / (end - start) for side in written[axis])
        turns = range(math.floor(first + _ROUNDING), math.floor(max(last - _ROUNDING, first + _ROUNDING)) + 1)
        if turns.stop - turns.start > _MOST_TURNS:
            raise Refused(f"this reaches over {_MOST_TURNS} turns of `{plant.states[axis].name}`", "leave it unbounded")
        if turns != range(1):
            part = result or condition
            result = any_of(with_values(part, {symbols[axis]: symbols[axis] + turn * (high - low)}) for turn in turns)
    return result
