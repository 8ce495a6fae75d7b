"""What the rates' signs show, in plain intervals: faces that no trajectory crosses, and escapes that blow up."""

import numpy as np

from dsps.compiler.intervals.roundoff import TINY
from dsps.runtime.numerics.flows.layout import MARGIN, RATES, SLOPES, FlowTables, Site
from dsps.runtime.numerics.flows.registers import copy, evaluate, get, output, plus, put, times, width
from dsps.runtime.numerics.jit import helper
from dsps.runtime.numerics.rounding import Pair
from dsps.runtime.support.arrays import Floats

_INFLATION, _SPARE_ROUNDS = 0.25, 3  # in the search for a tube
_ROUGH_STEP = 2.0**-7  # periods
_FARTHEST = float(np.finfo(float).max)
_WHOLE_LINE = -np.inf, np.inf


@helper
def is_lipschitz(flows: FlowTables, site: Site, states: int, registers: Floats) -> bool:
    """Whether the rates are defined, with finite slopes, all over those states."""
    evaluate(flows, site, MARGIN, states, registers)
    evaluate(flows, site, SLOPES, states, registers)
    for index in range(site.size * site.count):
        if not width(output(flows, site, SLOPES, index, registers)) < np.inf:
            return False
    return output(flows, site, MARGIN, 0, registers)[1] < 0


@helper
def _rate_on_face(flows: FlowTables, site: Site, axis: int, at: float, registers: Floats) -> Pair:
    """With the other states anywhere in the whole tube."""
    copy(registers, site.whole_tube, site.guess, site.size)
    put(registers, site.guess + axis, (at, at))
    evaluate(flows, site, RATES, site.guess, registers)
    return output(flows, site, RATES, axis, registers)


@helper
def keep_faces(flows: FlowTables, site: Site, slot: int, registers: Floats) -> None:
    """No run of a Lipschitz field crosses a face on which its rate never points out, so such a bound is exact."""
    for axis in range(site.size):
        about, bounds = flows.starts[site.first_start + axis], slot + site.slot_bounds + axis
        for side in range(2):
            outward, edge = 2 * side - 1, about.high if side else about.low
            if (
                registers[slot + axis, side] == edge
                and outward * registers[bounds, side] > outward * edge
                and outward * _rate_on_face(flows, site, axis, edge, registers)[side] <= 0
                and is_lipschitz(flows, site, site.whole_tube, registers)
            ):
                registers[bounds, side] = edge


@helper
def note_failure(flows: FlowTables, site: Site, slot: int, left: float, registers: Floats) -> None:
    """Bounds are the whole line, or else a half-line beyond the safe set that holds the end of every defined run."""
    for index in range(site.size * site.count):
        put(registers, slot + site.slot_slopes + index, _WHOLE_LINE)
    for axis in range(site.size):
        put(registers, site.whole_tube + axis, _WHOLE_LINE)
    is_undefined, has_arrived = _first_order_steps(flows, site, left, registers)
    for axis in range(site.size):
        about, (highest, lowest) = flows.starts[site.first_start + axis], get(registers, site.peaks + axis)
        low, high = get(registers, site.box + axis) if has_arrived else _WHOLE_LINE
        # Every run has been past each peak, and none returns through a face on which its rate points away.
        if _rate_on_face(flows, site, axis, highest, registers)[0] > 0:
            low = max(low, highest)
        if _rate_on_face(flows, site, axis, lowest, registers)[1] < 0:
            high = min(high, lowest)
        if is_undefined or low > about.most_safe:
            put(registers, slot + site.slot_bounds + axis, (_FARTHEST if is_undefined else low, np.inf))
        else:
            put(registers, slot + site.slot_bounds + axis, (-np.inf, high if high < about.least_safe else np.inf))


@helper
def _first_order_steps(flows: FlowTables, site: Site, left: float, registers: Floats) -> tuple[bool, bool]:
    """Moves the box on by first-order steps, which need no slopes, and hold the runs that stay defined.

    Returns whether none does, and whether the box reached the period's end.
    """
    while left > 0:
        length = min(_ROUGH_STEP, left)  # both are whole ticks, so times add exactly
        if not _find_tube(flows, site, length, registers):
            return False, False
        for axis in range(site.size):
            move = times((length, length), get(registers, site.rates + axis))
            put(registers, site.box + axis, plus(get(registers, site.box + axis), move))
        evaluate(flows, site, MARGIN, site.box, registers)
        if output(flows, site, MARGIN, 0, registers)[0] > 0:
            return True, False
        left -= length
    return False, True


@helper
def _find_tube(flows: FlowTables, site: Site, length: float, registers: Floats) -> bool:
    """If box + [0, length] * rates(guess) is strictly inside the guess, no run can be the first to reach its edge."""
    copy(registers, site.box, site.guess, site.size)
    for _ in range(site.size + _SPARE_ROUNDS + 1):
        evaluate(flows, site, RATES, site.guess, registers)
        is_inside = True
        for axis in range(site.size):
            rate, box = output(flows, site, RATES, axis, registers), get(registers, site.box + axis)
            put(registers, site.rates + axis, rate)
            tube, guess = plus(box, times((0.0, length), rate)), get(registers, site.guess + axis)
            if not width(tube) < np.inf:
                return False
            if not (tube[0] > guess[0] and tube[1] < guess[1]):
                margin = _INFLATION * max(box[0] - tube[0], tube[1] - box[1]) + TINY
                put(registers, site.guess + axis, plus(tube, (-margin, margin)))
                is_inside = False
        if is_inside:
            return True
    return False
