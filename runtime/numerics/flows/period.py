"""The affine model of a flow on a region, over the whole period, in as many parts as it needs.

A run's offset from the centre's run is an interval-affine map of its offset at the start. The parts' maps are
multiplied in a balanced tree, so that a rotation widens them once for each level and not once for each part.
"""

from typing import Any

import numpy as np

from dsps.runtime.numerics.flows.layout import MARGIN, MOST_TRIES, RATES
from dsps.runtime.numerics.flows.part import find_centre_end, find_slopes, find_tube, is_lipschitz
from dsps.runtime.numerics.flows.registers import (
    WHOLE_LINE,
    compose,
    copy,
    entry,
    evaluate,
    get,
    hull,
    magnitude,
    meet,
    middle,
    minus,
    output,
    plus,
    put,
    times,
    width,
)
from dsps.runtime.numerics.jit import helper, separate
from dsps.runtime.numerics.rounding import Pair
from dsps.runtime.support.arrays import Integers

_SHORTEST, _SHORTEST_FOR_ACCURACY = 2.0**-20, 2.0**-16  # of a part, in periods
_FREE_TRIES = 2**9  # past these, a run must keep the pace that MOST_TRIES asks for
# The centre's error: by the region's width in a period and in any part, and by the state's size.
_ERROR_PER_PERIOD, _ERROR_PER_PART, _ERROR_PER_SIZE, _LEAST_ERROR = 2.0**-11, 2.0**-17, 1e-10, 1e-100
_GOOD_SPEED, _ROOM_TO_DOUBLE = 0.75, 16
_ROUGH_PART = 2.0**-7
_FARTHEST = float(np.finfo(float).max)


@separate
def build_model(_entry: Integers, program: Any, site: Any, slot: int, registers: Any) -> None:
    """Fills the slot, from its region alone. Its slopes are finite only if every run exists and is defined."""
    _begin(site, slot, registers)
    left, length, parts, tries, depth = 1.0, 1.0, 0, 0, 0
    while left > 0 and length >= _SHORTEST and (1 - left) * MOST_TRIES >= tries - _FREE_TRIES:
        length, tries = _fitted(length, left), tries + 1
        speed, strain = _try_part(program, site, length, registers)
        if not (strain <= 1 or (strain < np.inf and length <= _SHORTEST_FOR_ACCURACY)):
            length /= 2
            continue
        depth = _take_part(site, slot, length, parts, depth, registers)
        left, parts = left - length, parts + 1
        length *= 2 if strain * _ROOM_TO_DOUBLE <= 1 and 2 * speed <= _GOOD_SPEED else 1
    put(registers, slot + site.slot_cost, (float(tries), float(tries)))
    if left > 0:
        _note_failure(program, site, slot, left, registers)
        return
    whole = site.so_far + (depth - 1) * entry(site, site.size, 0)
    for axis in range(site.size):
        error = get(registers, whole + entry(site, axis, site.count))
        put(registers, slot + site.slot_end + axis, plus(get(registers, site.centre + axis), error))
        copy(registers, whole + entry(site, axis, 0), slot + site.slot_slopes + axis * site.count, site.count)
    copy(registers, site.box, slot + site.slot_bounds, site.size)
    _keep_faces(program, site, slot, registers)


@helper
def _fitted(length: float, left: float) -> float:
    """Lengths are powers of 2, so that times add exactly."""
    while length > left:
        length /= 2
    return length


@helper
def _begin(site: Any, slot: int, registers: Any) -> None:
    copy(registers, slot, site.box, site.count)
    copy(registers, slot, site.whole_tube, site.size)
    copy(registers, slot, site.peaks, site.size)
    for along in range(site.count):
        put(registers, site.centre + along, middle(get(registers, slot + along)))
    copy(registers, site.centre, slot + site.slot_centre, site.count)
    for axis in range(site.size):
        registers[site.widest + axis, 0] = width(get(registers, slot + axis))


@helper
def _try_part(program: Any, site: Any, length: float, registers: Any) -> tuple[float, float]:
    """The speed, and a strain that is above 1 if a shorter part would be much tighter, and infinite on failure."""
    if not find_tube(program, site, length, registers):
        return np.inf, np.inf
    speed, strain = find_slopes(program, site, length, registers)
    if speed == np.inf or (strain > 1 and length > _SHORTEST_FOR_ACCURACY):
        return np.inf, np.inf
    find_centre_end(program, site, length, registers)
    for axis in range(site.size):
        size = magnitude(hull(get(registers, site.whole_tube + axis), get(registers, site.tube + axis)))
        allowed = (_ERROR_PER_PERIOD * length + _ERROR_PER_PART) * registers[site.widest + axis, 0]
        error = width(get(registers, site.end + axis)) / 2
        strain = max(strain, error / (allowed + _ERROR_PER_SIZE * size + _LEAST_ERROR))
    return speed, strain


@helper
def _take_part(site: Any, slot: int, length: float, parts: int, depth: int, registers: Any) -> int:
    """Returns the new depth of the stack of maps."""
    for axis in range(site.size):
        end = get(registers, site.end + axis)
        put(registers, site.centre + axis, middle(end))
        put(registers, site.step + entry(site, axis, site.count), minus(end, middle(end)))
    depth = _push_step(site, parts, depth, registers)
    so_far = site.so_far + (depth - 1) * entry(site, site.size, 0)
    for axis in range(site.size):
        centre = get(registers, site.centre + axis)
        box = plus(centre, get(registers, so_far + entry(site, axis, site.count)))
        for along in range(site.count):
            offset = minus(get(registers, slot + along), get(registers, slot + site.slot_centre + along))
            box = plus(box, times(get(registers, so_far + entry(site, axis, along)), offset))
        box = hull(meet(box, _rough_end(site, axis, length, registers)), centre)
        put(registers, site.box + axis, box)
        put(registers, site.peaks + axis, meet(get(registers, site.peaks + axis), box))
        put(
            registers,
            site.whole_tube + axis,
            hull(get(registers, site.whole_tube + axis), get(registers, site.tube + axis)),
        )
        registers[site.widest + axis, 0] = max(registers[site.widest + axis, 0], width(box))
    return depth


@helper
def _rough_end(site: Any, axis: int, length: float, registers: Any) -> Pair:
    return plus(get(registers, site.box + axis), times((length, length), get(registers, site.rates + axis)))


@helper
def _push_step(site: Any, parts: int, depth: int, registers: Any) -> int:
    """The stack has a block for each binary digit 1 in the count of parts, with the product of all up to it."""
    entries = entry(site, site.size, 0)
    while parts & 1:
        parts, depth = parts >> 1, depth - 1
        compose(site, site.step, site.own + depth * entries, site.spare, True, registers)
        copy(registers, site.spare, site.step, entries)
    copy(registers, site.step, site.own + depth * entries, entries)
    if depth:
        compose(site, site.step, site.so_far + (depth - 1) * entries, site.so_far + depth * entries, True, registers)
    else:
        copy(registers, site.step, site.so_far, entries)
    return depth + 1


@helper
def _rate_on_face(program: Any, site: Any, axis: int, at: float, registers: Any) -> Pair:
    """With the other states anywhere in the whole tube."""
    copy(registers, site.whole_tube, site.guess, site.size)
    put(registers, site.guess + axis, (at, at))
    evaluate(program, site, RATES, site.guess, site.box, registers)
    return output(program, site, RATES, axis, registers)


@helper
def _keep_faces(program: Any, site: Any, slot: int, registers: Any) -> None:
    """No run of a Lipschitz field crosses a face on which its rate never points out, so such a bound is exact."""
    for axis in range(site.size):
        about, bounds = program.flows.starts[site.first_start + axis], slot + site.slot_bounds + axis
        for side in range(2):
            outward, edge = 2 * side - 1, about.high if side else about.low
            if (
                registers[slot + axis, side] == edge
                and outward * registers[bounds, side] > outward * edge
                and outward * _rate_on_face(program, site, axis, edge, registers)[side] <= 0
                and is_lipschitz(program, site, site.whole_tube, registers)
            ):
                registers[bounds, side] = edge


@helper
def _note_failure(program: Any, site: Any, slot: int, left: float, registers: Any) -> None:
    """Bounds are the whole line, or else a half-line beyond the safe set that holds the end of every defined run."""
    for index in range(site.size * site.count):
        put(registers, slot + site.slot_slopes + index, WHOLE_LINE)
    for axis in range(site.size):
        put(registers, site.whole_tube + axis, WHOLE_LINE)
    is_undefined, has_arrived = _walk_roughly(program, site, left, registers)
    for axis in range(site.size):
        about, (highest, lowest) = program.flows.starts[site.first_start + axis], get(registers, site.peaks + axis)
        low, high = get(registers, site.box + axis) if has_arrived else WHOLE_LINE
        # Every run has been past each peak, and none returns through a face on which its rate points away.
        if _rate_on_face(program, site, axis, highest, registers)[0] > 0:
            low = max(low, highest)
        if _rate_on_face(program, site, axis, lowest, registers)[1] < 0:
            high = min(high, lowest)
        if is_undefined or low > about.most_safe:
            put(registers, slot + site.slot_bounds + axis, (_FARTHEST if is_undefined else low, np.inf))
        else:
            put(registers, slot + site.slot_bounds + axis, (-np.inf, high if high < about.least_safe else np.inf))


@helper
def _walk_roughly(program: Any, site: Any, left: float, registers: Any) -> tuple[bool, bool]:
    """Moves the box on by first-order steps, which need no slopes, and hold the runs that stay defined.

    Returns whether none does, and whether the box reached the period's end.
    """
    while left > 0:
        length = _fitted(_ROUGH_PART, left)
        if not find_tube(program, site, length, registers):
            return False, False
        for axis in range(site.size):
            put(registers, site.box + axis, _rough_end(site, axis, length, registers))
        evaluate(program, site, MARGIN, site.box, site.box, registers)
        if output(program, site, MARGIN, 0, registers)[0] > 0:
            return True, False
        left -= length
    return False, True
