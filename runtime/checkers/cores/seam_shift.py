"""The same model with the seams of some periodic states moved half a turn on, for a core that lies across one.

A value under the old range's end stands for itself, and any other for the state that is a turn lower. The model need
not be periodic in the state, so each side gets modes of its own, and both sides' safe conditions must hold.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dsps.compiler.algebra.conditions import all_of, compare, with_values
from dsps.compiler.algebra.functions import WRAP, substitute
from dsps.compiler.algebra.limits import Limits
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode
from dsps.compiler.model.periodic import PeriodicRange
from dsps.runtime.support.arrays import require_count, require_type


def turned_axes(model: Model, saved: dict[str, Any]) -> list[int]:
    """Of a saved core. Raises ValueError if they do not fit the model."""
    require_type(axes := saved.get("turned", []), "turned", list)
    for axis in axes:
        require_count(axis, "turned")
    if len(set(axes)) < len(axes) or not set(axes) <= {periodic.axis for periodic in model.periodic}:
        raise ValueError("`turned` does not fit the model")
    return list(axes)


def turned(model: Model, axes: Sequence[int]) -> Model:
    for periodic in model.periodic:
        model = _turned(model, periodic) if periodic.axis in axes else model
    return model


def _turned(model: Model, old: PeriodicRange) -> Model:
    (axis, low, high), safe = old, model.safe
    symbol, new = safe.symbols[axis], PeriodicRange(axis, (low + high) / 2, high + (high - low) / 2)
    back = {symbol: symbol - (high - low)}
    plant = replace(model.plant, periodic=tuple(new if each == old else each for each in model.periodic))

    def on_side(mode: Mode, is_past: bool) -> Mode:
        values = back if is_past else {}
        updates = [substitute(update, values) for update in mode.updates]
        updates[axis] = WRAP(updates[axis].args[0], new.low, new.high)
        guard = all_of([with_values(mode.guard, values), compare(high - symbol if is_past else symbol - high)])
        return replace(mode, guard=guard, updates=tuple(updates), defined_when=with_values(mode.defined_when, values))

    def moved(limits: Limits) -> Limits:
        return (*limits[:axis], new.limits, *limits[axis + 1 :])

    others = [replace(h, expr=substitute(h.expr, back)) for h in safe.constraints if h.expr.has(symbol)]
    return replace(
        model,
        plant=plant,
        modes=tuple(on_side(mode, is_past) for mode in model.modes for is_past in (False, True)),
        guards_defined_when=all_of([model.guards_defined_when, with_values(model.guards_defined_when, back)]),
        safe=replace(
            safe,
            constraints=(*safe.constraints, *others),
            defined_when=all_of([safe.defined_when, with_values(safe.defined_when, back)]),
            limits=moved(safe.limits),
            window=safe.window and moved(safe.window),
            is_box=safe.is_box and not others,
        ),
    )
