"""From rates to next states. The mode, the inputs and the digital states are held for the period."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import flint
import sympy
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.algebra.conditions import Condition, all_of, symbols_in
from dsps.compiler.algebra.enclosed import Ball, shortened
from dsps.compiler.algebra.exponential import linear_flow
from dsps.compiler.algebra.flows import FLOW, Flow, FlowEnd
from dsps.compiler.algebra.functions import Enclosed, to_fraction
from dsps.compiler.model.plant import Plant, WrittenMode
from dsps.compiler.model.refusals import Refused
from dsps.compiler.reductions.feedback import closed_values
from dsps.dsl import limits

_MOST_EXACT_BITS = 256  # a longer ratio is enclosed, since every method would drag it along


def next_states(plant: Plant, mode: WrittenMode) -> tuple[list[Expr], Condition]:
    """Each state's next value under the feedback, and what must hold at the sample for them to be defined."""
    updates, needs = list(mode.updates), all_of([mode.defined_when, mode.rates_defined_when])
    if plant.sampling is None or not mode.flowing:
        return closed_values(plant, updates), needs
    period, states = plant.sampling.period, [plant.states[axis].symbol for axis in mode.flowing]
    rates = [updates[axis] for axis in mode.flowing]
    if plant.sampling.by_euler:
        ends = closed_values(plant, (state + period * rate for state, rate in zip(states, rates, strict=True)))
    else:
        forms = [form for rate in rates if (form := linear.linear_form(rate, frozenset(states)))]
        if len(forms) == len(rates) and symbols_in(mode.rates_defined_when).isdisjoint(states):
            ends = _linear_ends(plant, mode.name, period, states, forms)
        else:
            ends, needs = _flow_ends(plant, period, states, rates, mode.rates_defined_when), mode.defined_when
    flowed = dict(zip(mode.flowing, ends, strict=True))
    digital = iter(closed_values(plant, (update for axis, update in enumerate(updates) if axis not in flowed)))
    return [flowed[axis] if axis in flowed else next(digital) for axis in range(len(updates))], needs


def _flow_ends(plant: Plant, period: Expr, states: list[Expr], rates: list[Expr], needs: Condition) -> list[Expr]:
    held = sorted(symbols_in(needs).union(*(rate.free_symbols for rate in rates)) - set(states), key=str)
    flow = Flow(period, (*states, *held), tuple(rates), needs)
    starts = [*states, *closed_values(plant, held)]
    return [FLOW(FlowEnd(flow, axis), *starts) for axis in range(len(states))]


def _linear_ends(
    plant: Plant, name: str, period: Expr, states: list[Expr], forms: Sequence[linear.LinearForm]
) -> list[Expr]:
    """Whatever is free of the flowing states is held, so it counts as an input, linear or not."""
    slopes = [[own.get(state, sympy.S.Zero) for state in states] for own, _ in forms]
    gains, held = linear.weights_of([rest for _, rest in forms])
    try:
        middle, radius = linear_flow(slopes, gains, period)
    except OverflowError:
        raise Refused(f"within one period this grows beyond the limit of 1e{limits.DECIMAL_EXPONENT}") from None
    weights, terms = linear.weights_of([*states, *closed_values(plant, held)])
    sizes = flint.fmpq_mat(weights.nrows(), weights.ncols(), list(map(abs, weights.entries())))
    rows = zip((middle * weights).tolist(), (radius * sizes).tolist(), strict=True)
    return [
        linear.weighted_sum(
            [_weight(*ball, f"{name}[{axis},{j:04}]") for j, ball in enumerate(zip(*row, strict=True))], terms
        )
        for axis, row in enumerate(rows)
    ]


def _weight(middle: Any, radius: Any, label: str) -> Expr:
    if radius == 0 and middle.height_bits() <= _MOST_EXACT_BITS:
        return linear.from_flint(middle)
    ball = Ball(to_fraction(middle), to_fraction(radius) or abs(to_fraction(middle)) * Fraction(1, 2**_MOST_EXACT_BITS))
    return Enclosed(*shortened(ball), label)
