"""The pieces into which a seam cuts an image. `compiler/model/periodic.py` defines the seam."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.periodic import PeriodicRange
from dsps.compiler.reductions import wrapping
from dsps.runtime.support.arrays import Flags, Floats


def range_conditions(model: Model) -> tuple[Inequality, ...]:
    """They hold at every state."""
    return wrapping.range_conditions(model.plant)


def before_wrapping(updates: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(update.args[0] if update.func is WRAP else update for update in updates)


def unwrapped(model: Model) -> Model:
    """For those who wrap each image themselves."""
    if not model.periodic:
        return model
    return replace(model, modes=tuple(replace(mode, updates=before_wrapping(mode.updates)) for mode in model.modes))


def landings(model: Model, updates: Sequence[Expr], boxes: Boxes) -> Iterator[tuple[Flags, Floats, Floats]]:
    """Pieces that together hold each box's next states: which boxes have this piece, and its ends for those.

    An image that is not finite stays so, since it may stand for a value that does not exist.
    """
    ranges = {each.axis: each for each in model.periodic}
    everyone = np.ones(len(boxes.low), dtype=bool)
    sides = [
        _arcs(ranges[axis], image) if axis in ranges else [(everyone, image)]
        for axis, image in enumerate(map(boxes.tight, before_wrapping(updates)))
    ]
    for choice in itertools.product(*sides):
        rows = np.logical_and.reduce([has_it for has_it, _ in choice])
        if rows.any():
            low, high = (np.column_stack([side[end][rows] for _, side in choice]) for end in (0, 1))
            yield rows, low, high


def _arcs(periodic: PeriodicRange, image: Interval) -> list[tuple[Flags, Interval]]:
    """Any whole number of turns will do. What then lies past one end of the range comes in at the other."""
    (first, last), (start, end), width = periodic.outer, periodic.inner, arithmetic.around(*periodic.turn)
    is_finite = np.isfinite(image.low) & np.isfinite(image.high)
    with np.errstate(all="ignore"):
        turns = np.floor((image.low - first) / width.low)
        moved = arithmetic.add(image, arithmetic.multiply(Interval(-turns, -turns), width))
        low, high = np.where(turns == 0, image, moved)
        lifted = arithmetic.add(Interval(low, high), width).low
        lowered = arithmetic.add(Interval(low, high), arithmetic.negate(width)).high
    is_under, is_over = low < start, high > end
    main = np.clip([np.where(is_under, first, low), np.where(is_over, last, high)], first, last)
    rest = np.clip([np.where(is_under, lifted, first), np.where(is_under, last, lowered)], first, last)
    is_finite &= ~np.isnan(main + rest).any(axis=0)
    main = np.where(is_finite, main, [[-np.inf], [np.inf]])
    return [(np.ones(len(low), dtype=bool), Interval(*main)), (is_finite & (is_under | is_over), Interval(*rest))]
