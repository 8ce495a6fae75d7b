"""Periodic states: each is wrapped into its range after every step."""

from collections.abc import Sequence

from sympy import Expr

from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.algebra.limits import WHOLE_LINE, Limits
from dsps.compiler.model.plant import Plant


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
