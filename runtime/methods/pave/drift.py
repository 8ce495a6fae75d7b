"""What a search does about states that drift or come to rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.functions import substitute
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion, written_changes
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.endless import endless_sides
from dsps.runtime.checkers.wedges import Wedges
from dsps.runtime.methods.pave.resting import find_wedges
from dsps.runtime.support.arrays import Flags, Floats

# How much longer a cell is along a constant state that a drifting one sums, since its width is lost once and not in
# each step; and along a state that does not matter at all.
_LONG, _UNCUT = 8.0, 2.0**40


class DriftPlan(NamedTuple):
    endless: Flags
    wedges: Wedges | None
    lengths: Floats  # of a cell along each state, beside the usual
    blocker: str | None  # a state that takes every box out of the set


def plan_for_drift(model: Model) -> DriftPlan:
    endless, motion = endless_sides(model), Motion(model)
    wedges, lengths = find_wedges(model, endless), np.where(endless.all(axis=1), _UNCUT, 1.0)
    for axis in motion.unread if wedges or endless.any() else ():
        lengths[list(motion.reads[axis] & motion.constant)] = _LONG
    return DriftPlan(endless, wedges, lengths, None if wedges else _blocker(model, motion, endless))


def with_room_to_turn(model: Model, endless: Flags, wedges: Wedges | None) -> Model:
    """With a window that is a third wider along the states that steer a one-sided drift.

    To open a gap, a speed may have to leave the window. And fewer runs escape an outer set by leaving it.
    """
    steered = [axis for axis, sides in enumerate(endless) if sides.sum() == 1]
    if not (steered and model.controls):
        return model
    motion, window = Motion(model), list(model.safe.window or ())
    fixed = {*motion.unread, *motion.constant, *motion.ranged, *(each.axis for each in model.periodic)}
    for axis in set().union(*map(motion.influences, steered)) - fixed:
        (low, high), (least, most) = model.safe.box[axis], model.safe.limits[axis]
        down, up = least < low and not (wedges and wedges.axis == axis), high < most
        room = (high - low) / (3 * max(down + up, 1))
        window[axis] = max(low - down * room, least), min(high + up * room, most)
    return replace(model, safe=replace(model.safe, window=tuple(window), is_box=False))


def _blocker(model: Model, motion: Motion, endless: Flags) -> str | None:
    """It moves only one way, towards a side that has an end, and no input stills it all over a box."""
    low, high = outward((*model.safe.box, *limits_of((*model.controls, *model.disturbances))))
    frame, inputs = Boxes(model.symbols, low[None], high[None]), {each.symbol for each in model.control_variables}
    for axis in sorted(motion.unread - {each.axis for each in model.periodic}):
        changes = [substitute(written_changes(model, mode)[axis], model.plant.laws) for mode in model.plant.modes]
        if all(change.is_polynomial() and change != 0 and not change.free_symbols & inputs for change in changes):
            ends = np.array([frame.natural(change) for change in changes])
            if (ends.min() >= 0 and not endless[axis, 1]) or (ends.max() <= 0 and not endless[axis, 0]):
                return model.state_names[axis]
    return None
