"""Answers for a flow from affine models on regions many cells wide, which neighbouring cells share.

The regions tried depend only on the box and the cell's size, and a model only on its region. So no answer depends on
what the cache holds, nor on which thread asks.
"""

import numpy as np

from dsps.compiler.intervals.roundoff import UP
from dsps.runtime.numerics.flows.layout import FlowTables, Site
from dsps.runtime.numerics.flows.period import build_model
from dsps.runtime.numerics.flows.registers import copy, get, hull, magnitude, meet, minus, plus, put, times, width
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.parallel_compile import KernelCall
from dsps.runtime.numerics.rounding import Pair
from dsps.runtime.support.arrays import Floats, Integers

_SIDES = (64.0, 16.0, 16.0, 4.0)  # of the regions tried, in cells; the last resort is the box itself
_WITH_ALL_INPUTS = 2  # the first so many span every input
_MOST_SLACK = 1 / 16  # what a model may add at each end, as a share of the cell or of the image
_LOOKUPS_PER_TRY = 50  # what one step of the integrator costs
_NEAR_POWER = 1.4  # a cell's side is a power of 2 but for rounding, which must not decide
_HASH, _FINEST, _MOST_INDICES = 6364136223846793005, 2.0**40, 2.0**20  # these only spread regions over the slots


def model_builders(flows: FlowTables | None, registers: Floats) -> list[KernelCall]:
    """One if a program has flows. It must be linked before the program runs."""
    return [KernelCall(build_model, (flows.builder, flows, flows.sites[0], 0, registers))] if flows else []


@helper
def flow_result(flows: FlowTables, row: int, registers: Floats, work: Integers) -> Pair:
    """Of a row of code. An end is finite only if the flow is proved to be defined; else it holds the defined ends."""
    site, first, result = flows.sites[flows.code[row, 3]], flows.code[row, 2], flows.code[row, 4]
    is_known = registers[site.memo, 0] == registers[flows.grain, 0]
    for along in range(site.count):
        start = get(registers, flows.places[first + along])
        if not width(start) < np.inf:
            return -np.inf, np.inf
        is_known &= start == get(registers, site.query + along)
    if not is_known:
        for along in range(site.count):
            put(registers, site.query + along, get(registers, flows.places[first + along]))
        _choose_model(flows, site, registers)
    slot = int(registers[site.memo, 1])
    if result >= site.size:
        return get(registers, slot + site.slot_slopes + result - site.size)
    registers[flows.remainder, 0] = width(get(registers, slot + site.slot_end + result)) * UP
    if result == 0:  # so that a search looks at the clock more often where images are dear
        work[0] += int(registers[site.memo + 1, 0])
    return _end(flows, site, slot, result, registers)


@inlined
def _end(flows: FlowTables, site: Site, slot: int, axis: int, registers: Floats) -> Pair:
    bounds, total = get(registers, slot + site.slot_bounds + axis), get(registers, slot + site.slot_end + axis)
    if not width(bounds) < np.inf:
        return bounds
    if flows.starts[site.first_start + axis].is_steady:
        return get(registers, site.query + axis)
    for along in range(site.count):
        offset = minus(get(registers, site.query + along), get(registers, slot + site.slot_centre + along))
        total = plus(total, times(get(registers, slot + site.slot_slopes + axis * site.count + along), offset))
    return meet(total, bounds)


@helper
def _choose_model(flows: FlowTables, site: Site, registers: Floats) -> None:
    """Notes in the memo the grain, the slot, and the cost of a model that no other box shares."""
    slot, cost, grain = 0, 0.0, registers[flows.grain, 0]
    for level in range(0 if grain else len(_SIDES), len(_SIDES) + 1):
        key = _find_region(flows, site, level, grain, registers)
        slot = site.cache + (key * _HASH >> 40 & site.slots - 1) * site.slot_rows
        is_cached = True
        for along in range(site.count):
            is_cached &= get(registers, slot + along) == get(registers, site.region + along)
        if not is_cached:
            copy(registers, site.region, slot, site.count)
            build_model(flows.builder, flows, site, slot, registers)
        if level == len(_SIDES):
            cost = _LOOKUPS_PER_TRY * registers[slot + site.slot_cost, 0]
        elif _serves(flows, site, slot, grain, registers):
            break
    put(registers, site.memo, (grain, float(slot)))
    registers[site.memo + 1, 0] = cost


@inlined
def _find_region(flows: FlowTables, site: Site, level: int, grain: float, registers: Floats) -> int:
    """It holds the query. Returns a number that tells most regions apart."""
    key = level
    for along in range(site.count):
        about, start = flows.starts[site.first_start + along], get(registers, site.query + along)
        if level == len(_SIDES):
            region, place = start, (start[0] + 2 * start[1]) / about.unit * _FINEST
        elif about.is_input and level < _WITH_ALL_INPUTS:
            region, place = (about.low, about.high), 0.0
        else:
            cell = grain * about.unit
            while cell * _NEAR_POWER < width(start):
                cell *= 2
            side = cell * _SIDES[level]
            index = np.floor((start[0] + start[1]) / 2 / side)
            region = meet((index * side - cell, (index + 1) * side + cell), (about.low, about.high))
            place = index + about.unit / cell * _MOST_INDICES
        put(registers, site.region + along, hull(region, start))
        key = key * _HASH + int(place if abs(place) < 2.0**62 else 0.0)
    return key


@inlined
def _serves(flows: FlowTables, site: Site, slot: int, grain: float, registers: Floats) -> bool:
    """Whether the model proves an escape, or else adds little to the query's image."""
    if not width(get(registers, slot + site.slot_bounds)) < np.inf:
        for axis in range(site.size):
            low, high = get(registers, slot + site.slot_bounds + axis)
            if low > -np.inf or high < np.inf:
                return True
        return False
    for axis in range(site.size):
        # The remainder counts once at a box's centre, and twice from there.
        slack, image = 3 * width(get(registers, slot + site.slot_end + axis)) / 2, 0.0
        for along in range(site.count):
            slope = get(registers, slot + site.slot_slopes + axis * site.count + along)
            image += magnitude(slope) * width(get(registers, site.query + along))
        if not slack <= _MOST_SLACK * max(image, grain * flows.starts[site.first_start + axis].unit) < np.inf:
            return False
    return True
