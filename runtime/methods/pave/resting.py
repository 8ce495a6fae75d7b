"""Seeks wedges in which the plant comes to rest: a speed, a law that brakes it, and the safe boxes along its limit."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.compiler.model.parts import limits_of
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.paving import check_wedges
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.checkers.wedges import Wedges, needed_travels
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Flags, Floats

_SHARES_BRAKED = (0.4, 0.1)  # of the speed, in a step. Below a half, so that no rounding of an input overshoots
_SLAB_BITS, _STRIP_BITS, _MOST_WEDGES = 10, 6, 256
_WIDEST = 1 / 32  # of the speed's range


def find_wedges(model: Model, endless: Flags) -> Wedges | None:
    if not model.controls:
        return None
    motion = Motion(model)
    for place, read in enumerate(motion.reads):
        for axis in sorted(read - motion.constant) if place not in read else ():
            for offsets, gains, top in _braking_laws(model, axis) if model.safe.box[axis][0] == 0 else ():
                boxes = _safe_boxes(model, motion, place, axis, top)
                wedges = Wedges(axis, offsets, gains, boxes, np.zeros(boxes.shape))
                with suppress(NotProved):
                    if len(boxes):
                        wedges = wedges._replace(travels=needed_travels(model, wedges, endless))
                        check_wedges(model, wedges, endless)
                        return wedges
    return None


def held_boxes(wedges: Wedges, endless: Flags) -> Floats:
    """A box within each wedge, over all its speeds."""
    margins = 1.001 * wedges.travels * wedges.boxes[:, wedges.axis, 1, None, None]
    faces = wedges.faces(endless)
    return np.asarray(faces + (margins + 4 * (margins > 0) * np.spacing(np.abs(wedges.boxes))) * [1, -1])


def _braking_laws(model: Model, axis: int) -> Iterator[tuple[Floats, Floats, float]]:
    """Offsets, gains, and the speed up to which they serve. In proportion first; in full suits a clipped speed."""
    size, count = len(model.states), len(model.control_names)
    ranges = np.hstack([inward(region.box) for region in model.controls]).T
    idle = np.clip(0.0, *ranges.T)
    for region in (region for region in model.controls if region.values):
        control = model.control_variables.index(region.variables[0])
        ranges[control], idle[control] = (region.values[0], region.values[-1]), min(region.values, key=abs)
    low, high = outward((*model.safe.box, *limits_of((*model.controls, *model.disturbances))))
    point = low / 2 + high / 2
    point[axis], point[size : size + count] = high[axis] / 4, idle
    near, widest = Boxes(model.symbols, point[None], point[None]), float(high[axis] * _WIDEST)
    for control, symbol in enumerate(model.symbols[size : size + count]):
        effect = float(np.mean([near.slope(mode.updates[axis], symbol) for mode in model.modes]))
        is_own, brake = np.arange(count) == control, ranges[control, int(effect < 0)]
        if 0 < (step := -effect * brake) < np.inf:
            for share in _SHARES_BRAKED:
                yield idle, np.where(is_own, -share / effect, 0.0), min(0.99 * step / share, widest)
            for share in (0.9, 0.25):
                yield np.where(is_own, brake, idle), np.zeros(count), min(share * step, widest)


def _safe_boxes(model: Model, motion: Motion, place: int, axis: int, top: float) -> Floats:
    """The safe stretches along `place`, in each strip of the constant states that the safe set reads."""
    frame, ends = cell_grid_of(model.safe.box), np.column_stack(inward(model.safe.box))

    def sides(state: int, bits: int) -> Floats:
        edges = frame.halved(state, bits, ends[state])
        return np.column_stack([edges[:-1], edges[1:]])

    read = symbols_in(model.safe.condition) if not model.safe.is_box else set()
    cut = [state for state in motion.constant if model.safe.symbols[state] in read]
    strips = [sides(state, _STRIP_BITS // len(cut) if state in cut else 0) for state in range(len(ends))]
    strips[axis], strips[place], found = np.array([[0.0, top]]), sides(place, 0), []
    for strip in itertools.product(*strips):
        slabs = np.tile(strip, (2**_SLAB_BITS, 1, 1))
        slabs[:, place] = sides(place, _SLAB_BITS)
        is_safe = Boxes(model.safe.symbols, slabs[:, :, 0], slabs[:, :, 1]).truth(model.safe.condition).surely
        for start, end in np.flatnonzero(np.diff(is_safe, prepend=False, append=False)).reshape(-1, 2):
            found.append(np.column_stack([slabs[start, :, 0], slabs[end - 1, :, 1]]))
    return np.array(found[:_MOST_WEDGES]).reshape(-1, len(ends), 2)
