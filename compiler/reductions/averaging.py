"""The averaged model of a plant whose modes are picked by on/off controls, as of a power converter.

It has one mode, which weights the plant's by the controls. At the controls' own values it is the plant, exactly.
Between them it has slopes, by which a controller can be designed and its tube can shrink.
"""

from collections.abc import Sequence
from dataclasses import replace

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, NEVER, symbols_in, with_values
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode
from dsps.compiler.model.plant import WrittenMode
from dsps.compiler.reductions import sampling, wrapping

_MOST_SWITCHES = 4


def averaged(model: Model) -> Model | None:
    """None unless two-valued controls alone pick one mode, and each mode is defined everywhere."""
    plant = model.plant
    read = set[Expr]().union(*(symbols_in(mode.guard) for mode in plant.modes))
    switches = {
        region.symbols[0]: tuple(map(to_rational, region.values))
        for region in model.controls
        if len(region.values) == 2 and region.symbols[0] in read
    }
    needs = {plant.guards_defined_when, *(mode.defined_when for mode in (*plant.modes, *model.modes))}
    needs |= {mode.rates_defined_when for mode in plant.modes}
    if not 0 < len(read) == len(switches) <= _MOST_SWITCHES or needs != {ALWAYS} or plant.laws:
        return None
    if len({mode.flowing for mode in plant.modes}) > 1:
        return None
    updates = _weighted(plant.modes, list(switches.items()), {})
    return None if updates is None else _with_one_mode(model, updates)


def _weighted(
    modes: Sequence[WrittenMode], switches: list[tuple[Expr, tuple[Expr, ...]]], values: dict[Expr, Expr]
) -> list[Expr] | None:
    """By the switches that have no value yet. What two modes share cancels in their difference."""
    if not switches:
        guards = [with_values(mode.guard, values) for mode in modes]
        if guards.count(ALWAYS) != 1 or guards.count(NEVER) != len(modes) - 1:
            return None
        return [substitute(update, values) for update in modes[guards.index(ALWAYS)].updates]
    (switch, (off, on)), *others = switches
    when_off, when_on = (_weighted(modes, others, {**values, switch: value}) for value in (off, on))
    if when_off is None or when_on is None:
        return None
    return [a + (switch - off) / (on - off) * (b - a) for a, b in zip(when_off, when_on, strict=True)]


def _with_one_mode(model: Model, updates: list[Expr]) -> Model:
    plant = model.plant
    disturbances = tuple(dict.fromkeys(region for mode in plant.modes for region in mode.disturbances))
    written = WrittenMode("averaged", ALWAYS, disturbances, tuple(updates), flowing=plant.modes[0].flowing)
    following, needs = sampling.next_states(plant := replace(plant, modes=(written,)), written)
    mode = Mode(written.name, ALWAYS, disturbances, wrapping.wrapped(plant, following), needs)
    return replace(model, modes=(mode,), plant=plant, is_covered=True)
