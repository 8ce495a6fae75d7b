"""Proves, by interval bisection, that something holds all over some boxes.

It runs on the compiler's sympy expressions and numpy intervals, and shares no code with any search.
"""

import itertools
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of, symbols_in
from dsps.compiler.algebra.limits import Box, is_bounded
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import near_part
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, point_text, variables_of
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats

_BATCH = 2**14
_GROUP, _LEAST_GROUPED = 12, 2**10
_LEAST_RANGE = 2.0**-40  # of its distance from the origin, for a frame to have edges
_SMALLEST_SHARE = 2.0**-44


class BoxClaim(NamedTuple):
    """Wherever the premise holds, so does the conclusion. A box's columns are the states, then the inputs."""

    premise: Condition
    conclusion: Callable[[Boxes], Flags]  # true only if it holds all over the box
    complaint: str
    inputs: tuple[Region, ...] = ()
    # These only guide the cuts: the next state, and the conditions that inputs may decide.
    updates: tuple[Expr, ...] = ()
    conditions: Condition = ALWAYS


def prove(claim: BoxClaim, model: Model, low: Floats, high: Floats, most_boxes: float) -> None:
    """Raises NotProved."""
    variables, ranges = (*model.states, *variables_of(claim.inputs)), _ranges((model.safe, *claim.inputs), low, high)
    frame = cell_grid_of(ranges[: len(model.states)])
    symbols, size = [variable.symbol for variable in variables], len(model.states)
    pending = [_left_by_hulls(claim, symbols, low, high)]
    while pending:
        low, high = pending.pop()
        if len(low) > _BATCH:
            pending.append((low[_BATCH:], high[_BATCH:]))
            low, high = low[:_BATCH], high[:_BATCH]
        most_boxes -= len(low) + 100
        spend(1e-3 + 5e-7 * low.size)
        is_open = _is_open(claim, symbols, low, high)
        low, high = low[is_open], high[is_open]
        if not len(low):
            continue
        middle = np.clip(low / 2 + high / 2, low, high)
        points = Boxes(symbols, middle[:256], middle[:256])
        for point in points.low[points.truth(claim.premise).surely & ~claim.conclusion(points)]:
            raise NotProved(f"{claim.complaint}, as at {point_text(variables, point)}")
        widths = np.where((low < middle) & (middle < high), _widths(claim, model, ranges, Boxes(symbols, low, high)), 0)
        if most_boxes < 0 or widths.max(axis=1).min() < _SMALLEST_SHARE:
            near = point_text(variables, middle[widths.max(axis=1).argmin()])
            raise NotProved(f"bisection could not rule out that {claim.complaint}, near {near}")
        edges = frame.coarsest_edges(low[:, :size], high[:, :size])
        middle[:, :size] = np.where((low[:, :size] < edges) & (edges < high[:, :size]), edges, middle[:, :size])
        is_cut = np.arange(len(symbols)) == widths.argmax(axis=1)[:, None]
        pending.append(
            (np.vstack([low, np.where(is_cut, middle, low)]), np.vstack([np.where(is_cut, middle, high), high]))
        )


def _is_open(claim: BoxClaim, symbols: list[Expr], low: Floats, high: Floats) -> Flags:
    is_open = Boxes(symbols, low, high).truth(claim.premise).possibly
    is_open[is_open] = ~claim.conclusion(Boxes(symbols, low[is_open], high[is_open]))
    return is_open


def _left_by_hulls(claim: BoxClaim, symbols: list[Expr], low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Boxes that follow each other in a list mostly lie together, and what holds on their hull holds on each."""
    if len(low) < _LEAST_GROUPED:
        return low, high
    firsts = np.arange(0, len(low), _GROUP)
    is_open = _is_open(claim, symbols, np.minimum.reduceat(low, firsts), np.maximum.reduceat(high, firsts))
    is_left = np.repeat(is_open, _GROUP)[: len(low)]
    return low[is_left], high[is_left]


def surely(condition: Condition) -> Callable[[Boxes], Flags]:
    return lambda boxes: boxes.truth(condition).surely


def prove_steps(
    model: Model, lands: Callable[[Mode, Boxes], Flags], low: Floats, high: Floats, most_boxes: float
) -> None:
    """From boxes of states and controls, every step is defined and `lands`."""
    defined = model.guards_defined_when
    prove(
        BoxClaim(ALWAYS, surely(defined), "a guard is undefined", model.controls, (), defined),
        model,
        low,
        high,
        most_boxes,
    )

    def is_sound(mode: Mode, boxes: Boxes) -> Flags:
        return boxes.truth(mode.defined_when).surely & lands(mode, boxes)

    for mode in model.modes:
        claim = BoxClaim(
            all_of([mode.guard, *(region.condition for region in mode.disturbances)]),
            partial(is_sound, mode),
            f"a step of mode `{mode.name}` leaves the set",
            (*model.controls, *mode.disturbances),
            mode.updates,
            all_of([mode.guard, mode.defined_when]),
        )
        for start, end in _disturbance_boxes(mode):
            starts, ends = np.tile(start, (len(low), 1)), np.tile(end, (len(low), 1))
            prove(claim, model, np.hstack([low, starts]), np.hstack([high, ends]), most_boxes)


def _disturbance_boxes(mode: Mode) -> Iterator[tuple[Floats, Floats]]:
    """One box for each choice of the finite disturbances."""
    options: list[list[Box]] = [
        [((value, value),) for value in region.values] or [region.box] for region in mode.disturbances
    ]
    for choice in itertools.product(*options):
        yield outward(tuple(side for box in choice for side in box))


def _ranges(regions: tuple[Region, ...], low: Floats, high: Floats) -> Box:
    """What each side is measured by: its region's range or, where that has no end, the boxes' own."""
    sides = [side for region in regions for side in region.window or region.limits]
    for axis, side in enumerate(sides):
        start, end = low[:, axis].min(initial=np.inf), high[:, axis].max(initial=-np.inf)
        if not is_bounded((side,)) and _LEAST_RANGE * max(-start, end) < end - start < np.inf:
            sides[axis] = Fraction(start), Fraction(end)
    return near_part(tuple(sides))


def _widths(claim: BoxClaim, model: Model, ranges: Box, boxes: Boxes) -> Floats:
    """How much each side matters. An input counts by how far it moves the next state."""
    low, high = outward(ranges)
    shares, size = (boxes.high - boxes.low) / np.maximum(high - low, 1e-300), len(model.states)
    shares[:, :size] *= 1 - 0.1 * np.arange(size) / size  # in a tie, the first state
    deciding = symbols_in(claim.conditions)
    for place, symbol in enumerate(boxes.symbols[size:], size):
        weight = np.full(len(shares), float(symbol in deciding or not claim.updates))
        for axis, update in enumerate(claim.updates):
            slope = np.abs(boxes.slope(update, symbol)).max(axis=0)
            weight = np.maximum(
                weight,
                np.where(slope < 1e200, slope, 0) * 2 * (high - low)[place] / (high - low)[axis] + (slope >= 1e200),
            )
        shares[:, place] *= weight
    return shares
