"""Steps on plain intervals: of a simulated run, to check it, and of cells, to take them off the safe set's border."""

from fractions import Fraction
from functools import lru_cache

import numpy as np

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import holds_at
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, box_of
from dsps.runtime.checkers.seams import landings
from dsps.runtime.methods.candidate.controlled import step_boxes
from dsps.runtime.methods.initial_set.members import Member
from dsps.runtime.sampling.inputs import member_boxes
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

_STEP_SECONDS = 2e-4  # for each state


def is_unsafe(model: Model, start: Member) -> bool:
    safe = model.safe
    return not Boxes(safe.symbols, start.low[None], start.high[None]).truth(safe.condition).possibly[0]


def checked_length(model: Model, start: Member, run: Trajectory, budget: Budget) -> int | None:
    """The step at which the run's modes and disturbances are proved to have led out of the safe set."""
    with budget.cutting_short():
        return _length(model, start, run)
    return None


def _length(model: Model, start: Member, run: Trajectory) -> int | None:
    low, high = start.low[None], start.high[None]
    modes, safe = {mode.name: mode for mode in model.modes}, model.safe
    for step, (name, values) in enumerate(zip(run.modes, run.disturbances, strict=True), 1):
        mode = modes[name]
        sides = [_member_box(r, tuple(values[v.name] for v in r.variables)) for r in mode.disturbances]
        known = [side for side in sides if side is not None]
        spend(_STEP_SECONDS * len(model.states))
        if len(known) < len(sides):
            return None
        boxes = step_boxes(model, mode, low, high, *np.vstack([np.empty((0, 2)), *known]).T)
        if not boxes.truth(model.guards_defined_when).possibly[0]:
            return step
        if not boxes.truth(all_of([model.guards_defined_when, mode.guard])).surely[0]:
            return None
        if not (defined := boxes.truth(mode.defined_when)).surely[0]:
            return None if defined.possibly[0] else step
        (_, low, high), *others = landings(model, mode.updates, boxes)
        if others or not np.isfinite(high - low).all():
            return None
        if not Boxes(safe.symbols, low, high).truth(safe.condition).possibly[0]:
            return step
    return None


def images(model: Model, low: Floats, high: Floats) -> tuple[Flags, Integers, Floats, Floats]:
    """Which cells surely have a next state; and boxes that hold all of those, with the cell that each is of."""
    is_sound = Boxes(model.safe.symbols, low, high).truth(model.guards_defined_when).surely.copy()
    pieces: list[tuple[Integers, Floats, Floats]] = [(np.empty(0, np.int64), low[:0], high[:0])]
    for mode in model.modes:
        ranges = outward(box_of(mode.disturbances))
        rows = np.flatnonzero(step_boxes(model, mode, low, high, *ranges).truth(mode.guard).possibly)
        if len(rows):
            boxes = step_boxes(model, mode, low[rows], high[rows], *ranges)
            is_sound[rows] &= boxes.truth(mode.defined_when).surely
            pieces += [(rows[has_it], start, end) for has_it, start, end in landings(model, mode.updates, boxes)]
    owners, start, end = (np.concatenate(parts) for parts in zip(*pieces, strict=True))
    is_sound[owners[~np.isfinite(end - start).all(axis=1)]] = False
    is_sound &= np.isin(np.arange(len(low)), owners)
    kept = is_sound[owners]
    return is_sound, owners[kept], start[kept], end[kept]


@lru_cache(maxsize=256)
def _member_box(region: Region, values: tuple[float, ...]) -> Floats | None:
    """(variables, 2): a box at the values that is proved to hold a member."""
    point = np.array(values)
    if not region.values and holds_at(region.condition, region.symbols, tuple(map(Fraction, values))):
        return np.column_stack([point, point])
    return next((box for box in member_boxes(region) if ((box[:, 0] <= point) & (point <= box[:, 1])).all()), None)
