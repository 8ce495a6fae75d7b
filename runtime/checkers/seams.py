"""Periodic states: their ranges in doubles, and the pieces into which the seam cuts an image."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Comparison
from dsps.compiler.algebra.enclosed import Ball, ball_of
from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval, round_down, round_up
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.runtime.support.arrays import Flags, Floats


class Circle(NamedTuple):
    """The range of the periodic state at `axis`."""

    axis: int
    start: Ball
    end: Ball

    @property
    def width(self) -> Ball:
        return Ball(self.end.middle - self.start.middle, self.start.radius + self.end.radius)

    @property
    def outer(self) -> tuple[float, float]:
        """Doubles that hold the range."""
        return round_down(self.start.middle - self.start.radius), round_up(self.end.middle + self.end.radius)

    @property
    def inner(self) -> tuple[float, float]:
        """Doubles that the range holds."""
        return round_up(self.start.middle + self.start.radius), round_down(self.end.middle - self.end.radius)


def circles_of(model: Model) -> list[Circle]:
    return [Circle(axis, ball_of(low), ball_of(high)) for axis, low, high in model.periodic]


def range_conditions(model: Model) -> tuple[Comparison, ...]:
    """They hold at every state, since a periodic coordinate is read modulo its range."""
    states = model.safe.symbols
    return tuple(Comparison(e) for axis, low, high in model.periodic for e in (low - states[axis], states[axis] - high))


def beyond_ranges(model: Model, constraints: Iterable[Comparison]) -> tuple[Comparison, ...]:
    """Without those that only restate a range. No box about an irrational end could be shown to meet them."""
    restated = range_conditions(model)
    return tuple(constraint for constraint in constraints if constraint not in restated)


def before_wrapping(updates: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(update.args[0] if update.func is WRAP else update for update in updates)


def unwrapped(model: Model) -> Model:
    """For those who wrap each image themselves."""
    if not model.periodic:
        return model
    return replace(
        model,
        safe=replace(model.safe, constraints=beyond_ranges(model, model.safe.constraints)),
        modes=tuple(replace(mode, updates=before_wrapping(mode.updates)) for mode in model.modes),
    )


def landings(model: Model, updates: Sequence[Expr], boxes: Boxes) -> Iterator[tuple[Flags, Floats, Floats]]:
    """Pieces that together hold each box's next states: which boxes have this piece, and its ends for those.

    An image that is not finite stays so, since it may stand for a value that does not exist.
    """
    circles = {circle.axis: circle for circle in circles_of(model)}
    everyone = np.ones(len(boxes.low), dtype=bool)
    sides = [
        _arcs(circles[axis], image) if axis in circles else [(everyone, image)]
        for axis, image in enumerate(map(boxes.tight, before_wrapping(updates)))
    ]
    for choice in itertools.product(*sides):
        rows = np.logical_and.reduce([has_it for has_it, _ in choice])
        if rows.any():
            low, high = (np.column_stack([side[end][rows] for _, side in choice]) for end in (0, 1))
            yield rows, low, high


def _arcs(circle: Circle, image: Interval) -> list[tuple[Flags, Interval]]:
    """Any whole number of turns will do. What then lies past one end of the range comes in at the other."""
    (first, last), (start, end), width = circle.outer, circle.inner, arithmetic.around(*circle.width)
    is_finite = np.isfinite(image.low) & np.isfinite(image.high)
    with np.errstate(all="ignore"):
        turns = np.floor((image.low - first) / width.low)
        moved = arithmetic.add(image, arithmetic.multiply(Interval(-turns, -turns), width))
        low, high = np.where(turns == 0, image, moved)
        lifted = arithmetic.add(Interval(low, high), width).low
        lowered = arithmetic.add(Interval(low, high), arithmetic.negate(width)).high
    is_under, is_over = low < start, high >= end
    main = np.clip([np.where(is_under, first, low), np.where(is_over, last, high)], first, last)
    rest = np.clip([np.where(is_under, lifted, first), np.where(is_under, last, lowered)], first, last)
    is_finite &= ~np.isnan(main + rest).any(axis=0)
    main = np.where(is_finite, main, [[-np.inf], [np.inf]])
    return [(np.ones(len(low), dtype=bool), Interval(*main)), (is_finite & (is_under | is_over), Interval(*rest))]
