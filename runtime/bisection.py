"""Proves, by interval bisection, that one step of a model keeps some boxes of states in a set.

It runs on the compiler's sympy expressions and numpy intervals, and shares no code with any search.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dsps.compiler.conditions import ALWAYS, Condition, all_of, symbols_in
from dsps.compiler.intervals import round_down, round_up
from dsps.compiler.model import Mode, Model, Region, variables_of
from dsps.compiler.printer import point_text
from dsps.compiler.ranges import Boxes, derivative, outward
from dsps.runtime.arrays import Flags, Floats
from dsps.runtime.verdict import NotProved

_BATCH = 2**15
_SMALLEST_SHARE = 2.0**-44


class Claim(NamedTuple):
    """Wherever `premise` holds in a box, `holds` does. Columns are the model's states, then other variables."""

    premise: Condition
    holds: Callable[[Boxes], Flags]  # true only if it holds all over a box
    widths: Callable[[Boxes], Floats]  # how much each side matters; the largest is halved
    complaint: str


Snap = Callable[[Floats], Floats]  # moves middles (k, n) of boxes of states to better places to cut


def prove(
    claim: Claim,
    model: Model,
    regions: tuple[Region, ...],
    low: Floats,
    high: Floats,
    most_boxes: float,
    snap: Snap,
) -> None:
    """Raises NotProved. `regions` follow the states in the columns."""
    variables = (*model.states, *variables_of(regions))
    symbols, size = [variable.symbol for variable in variables], len(model.states)
    pending = [(low, high)]
    while pending:
        low, high = pending.pop()
        if len(low) > _BATCH:
            pending.append((low[_BATCH:], high[_BATCH:]))
            low, high = low[:_BATCH], high[:_BATCH]
        most_boxes -= len(low)
        relevant = Boxes(symbols, low, high).truth(claim.premise).possibly
        low, high = low[relevant], high[relevant]
        is_open = ~claim.holds(Boxes(symbols, low, high))
        low, high = low[is_open], high[is_open]
        if not len(low):
            continue
        middle = np.clip(low / 2 + high / 2, low, high)
        points = Boxes(symbols, middle[:256], middle[:256])
        for point in points.low[points.truth(claim.premise).surely & ~claim.holds(points)]:
            raise NotProved(f"{claim.complaint}, as at {point_text(variables, point)}")
        widths = np.where((low < middle) & (middle < high), claim.widths(Boxes(symbols, low, high)), 0)
        if most_boxes < 0 or widths.max(axis=1).min() < _SMALLEST_SHARE:
            near = point_text(variables, middle[widths.max(axis=1).argmin()])
            raise NotProved(f"bisection could not rule out that {claim.complaint}, near {near}")
        snapped = snap(middle[:, :size])
        middle[:, :size] = np.where(
            (low[:, :size] < snapped) & (snapped < high[:, :size]), snapped, middle[:, :size]
        )
        is_cut = np.arange(len(symbols)) == widths.argmax(axis=1)[:, None]
        pending.append(
            (
                np.vstack([low, np.where(is_cut, middle, low)]),
                np.vstack([np.where(is_cut, middle, high), high]),
            )
        )


def prove_safe(
    model: Model, premise: Condition, low: Floats, high: Floats, most_boxes: float, snap: Snap
) -> None:
    claim = Claim(
        premise,
        lambda boxes: boxes.truth(model.safe.condition).surely,
        lambda boxes: _state_widths(model, boxes),
        "the set leaves the safe set",
    )
    prove(claim, model, (), low, high, most_boxes, snap)


def prove_step(
    model: Model,
    premise: Condition,
    lands: Callable[[Mode, Boxes], Flags],
    low: Floats,
    high: Floats,
    most_boxes: float,
    snap: Snap,
) -> None:
    """Columns are states, then controls. `lands` says where a mode's image is surely in the set."""
    defined = Claim(
        premise,
        lambda boxes: boxes.truth(model.guards_defined_when).surely,
        _widths_for(model, None),
        "a guard is undefined",
    )
    if model.guards_defined_when != ALWAYS:
        prove(defined, model, model.controls, low, high, most_boxes, snap)
    for mode in model.modes:
        claim = Claim(
            all_of([premise, mode.guard, *(region.condition for region in mode.disturbances)]),
            lambda boxes, mode=mode: boxes.truth(mode.defined_when).surely & lands(mode, boxes),  # type: ignore[misc]
            _widths_for(model, mode),
            f"a step of mode `{mode.name}` leaves the set",
        )
        for start, end in _disturbance_boxes(mode):
            whole = (
                np.hstack([ends, np.tile(more, (len(ends), 1))]) for ends, more in ((low, start), (high, end))
            )
            prove(claim, model, (*model.controls, *mode.disturbances), *whole, most_boxes, snap)  # type: ignore[call-arg]


def _disturbance_boxes(mode: Mode) -> Iterator[tuple[Floats, Floats]]:
    """One box for each choice of the finite disturbances."""
    options = [[((value, value),) for value in region.values] or [region.box] for region in mode.disturbances]
    for choice in itertools.product(*options):
        sides = [side for box in choice for side in box]
        yield np.array([round_down(low) for low, _ in sides]), np.array([round_up(high) for _, high in sides])


def _state_widths(model: Model, boxes: Boxes) -> Floats:
    """As shares of the safe set's box; in a tie the first state wins."""
    low, high = outward(model.safe.box)
    shares = (boxes.high - boxes.low)[:, : len(low)] / (high - low)
    return np.asarray(shares * (1 - 0.1 * np.arange(len(low)) / len(low)))


def _widths_for(model: Model, mode: Mode | None) -> Callable[[Boxes], Floats]:
    """An input counts by how far it moves the next state; in a condition, by its share of its own range too."""
    regions = (*model.controls, *(mode.disturbances if mode else ()))
    ranges = [max(float(high - low), 1e-300) for region in regions for low, high in region.box]
    conditioned = symbols_in(all_of([mode.guard, mode.defined_when]) if mode else model.guards_defined_when)

    def widths(boxes: Boxes) -> Floats:
        columns = list(_state_widths(model, boxes).T)
        for place, full in enumerate(ranges, len(columns)):
            symbol, width = boxes.symbols[place], boxes.high[:, place] - boxes.low[:, place]
            columns.append(width / full * (symbol in conditioned))
            for update, (low, high) in zip(mode.updates if mode else (), model.safe.box, strict=False):
                slope = np.abs(boxes.natural(derivative(update, symbol))).max(axis=0)
                moved = np.where(
                    np.isfinite(slope), 2 * np.nan_to_num(slope, posinf=0) / float(high - low), 1 / full
                )
                columns[-1] = np.maximum(columns[-1], moved * width)
        return np.column_stack(columns)

    return widths
