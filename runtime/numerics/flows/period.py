"""The affine model of a flow on a region, over the whole period, from the funnel's integrator.

Lemma. Each start is its middle plus a generator of its own, which is never merged. So an end's form is linear in the
starts but for its other generators and its slack, and those bound the model's remainder all over the region. The
model's slopes are not the flow's: between two starts of the region they may miss by twice that remainder.
"""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.runtime.numerics.affine.columns import spread_of
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    HALVINGS,
    LIMIT,
    SLACK,
    SPREAD,
    USED,
    Work,
    about_middle,
    add_generator,
    load_constants,
    reach,
    set_interval,
    widen,
)
from dsps.runtime.numerics.affine.program import FIRST_PROBE
from dsps.runtime.numerics.flows.faces import is_lipschitz, keep_faces, note_failure
from dsps.runtime.numerics.flows.layout import FlowTables, Site
from dsps.runtime.numerics.flows.registers import copy, get, hull, magnitude, meet, plus, put, width
from dsps.runtime.numerics.funnel.taylor import TICKS, symbol_register, try_step
from dsps.runtime.numerics.jit import helper, inlined, separate
from dsps.runtime.numerics.rounding import Pair
from dsps.runtime.support.arrays import Floats, Integers

_MOST_TRIES, _FREE_TRIES = 2**15, 2**10  # past the free ones, a run must keep the pace that the limit asks for
_WIDTH_PER_SIZE, _LEAST_WIDTH = 1e-5, 1e-95  # what a point's width counts for


@separate
def build_model(_entry: Integers, flows: FlowTables, site: Site, slot: int, registers: Floats) -> None:
    """Fills the slot, from its region alone. Its slopes are finite only if every run exists and is defined."""
    _begin(flows, site, slot, registers)
    elapsed, tries = 0, 0
    while elapsed < TICKS and elapsed * _MOST_TRIES >= (tries - _FREE_TRIES) * TICKS:
        _set_scales(flows, site, registers)
        later, tries = try_step(flows.program, flows.targets, flows.work, site.flow, elapsed), tries + 1
        if later < 0 or (later > elapsed and not _note_step(flows, site, registers)):
            break
        elapsed = later
    put(registers, slot + site.slot_cost, (float(tries), float(tries)))
    if elapsed == TICKS and _read_model(flows, site, slot, registers):
        copy(registers, site.box, slot + site.slot_bounds, site.size)
        keep_faces(flows, site, slot, registers)
    else:
        note_failure(flows, site, slot, 1 - elapsed / TICKS, registers)


@helper
def _begin(flows: FlowTables, site: Site, slot: int, registers: Floats) -> None:
    program, work = flows.program, flows.work
    copy(registers, slot, site.box, site.count)
    copy(registers, slot, site.whole_tube, site.size)
    copy(registers, slot, site.peaks, site.size)
    load_constants(program, work)
    work.state[USED], work.state[LIMIT], work.state[HALVINGS] = program.ball, program.kept, 0
    for state in range(program.states):  # one that does not flow would keep what the last model left in it
        set_interval(work, program.first_next + state, 0.0, 0.0)
    for along in range(site.count):
        centre, half = about_middle(registers[slot + along, 0], registers[slot + along, 1])
        put(registers, slot + site.slot_centre + along, (centre, centre))
        set_interval(work, symbol_register(program, site.flow, along), centre, 0.0)
        add_generator(work, symbol_register(program, site.flow, along), half)
    work.state[USED] = program.ball + program.pinned
    for state in range(program.states):
        flows.targets.widths[state], flows.targets.metric[state, state] = _LEAST_WIDTH, 0.0


@inlined
def _set_scales(flows: FlowTables, site: Site, registers: Floats) -> None:
    """Errors are weighed against the widest that each state has been."""
    for axis in range(site.size):
        state = symbol_register(flows.program, site.flow, axis) - flows.program.first_next
        least = _WIDTH_PER_SIZE * magnitude(get(registers, site.whole_tube + axis))
        flows.targets.widths[state] = max(flows.targets.widths[state], width(get(registers, site.box + axis)), least)
        flows.targets.metric[state, state] = 1 / flows.targets.widths[state]


@inlined
def _range(work: Work, register: int) -> Pair:
    return work.values[register, CENTRE] - reach(work, register), work.values[register, CENTRE] + reach(work, register)


@inlined
def _note_step(flows: FlowTables, site: Site, registers: Floats) -> bool:
    """False where the rates have no finite slopes, since a checker then finds no enclosure."""
    for axis in range(site.size):
        tube = _range(flows.work, flows.program.flows[site.flow, FIRST_PROBE] + axis)
        put(registers, site.tube + axis, tube)
        if not width(tube) + reach(flows.work, symbol_register(flows.program, site.flow, axis)) < np.inf:
            return False
    if not is_lipschitz(flows, site, site.tube, registers):
        return False
    for axis in range(site.size):
        tube = get(registers, site.tube + axis)
        box = meet(_range(flows.work, symbol_register(flows.program, site.flow, axis)), tube)
        put(registers, site.box + axis, box)
        put(registers, site.peaks + axis, meet(get(registers, site.peaks + axis), box))
        put(registers, site.whole_tube + axis, hull(get(registers, site.whole_tube + axis), tube))
    return True


@inlined
def _read_model(flows: FlowTables, site: Site, slot: int, registers: Floats) -> bool:
    """Returns whether it is finite. The forms are spent."""
    work, first, total = flows.work, flows.program.ball, 0.0
    for axis in range(site.size):
        register, is_steady = (
            symbol_register(flows.program, site.flow, axis),
            flows.starts[site.first_start + axis].is_steady,
        )
        form, values = work.forms[register], work.values[register]
        widen(work, register, first + site.count)
        rest = values[SLACK] + values[SPREAD] * FEW_ROUNDINGS  # for the rounding of the slopes
        for along in range(site.count):
            half = about_middle(registers[slot + along, 0], registers[slot + along, 1])[1]
            slope = (1.0 if along == axis else 0.0) if is_steady else form[first + along] / half if half else 0.0
            put(registers, slot + site.slot_slopes + axis * site.count + along, (slope, slope))
            form[first + along], rest, total = 0.0, rest + half * TINY * TINY, total + abs(slope)
        rest = (rest + spread_of(form, first, work.counts[register])) * UP
        end = plus((values[CENTRE], values[CENTRE]), (-rest, rest))
        put(
            registers, slot + site.slot_end + axis, get(registers, slot + site.slot_centre + axis) if is_steady else end
        )
        total += width(end)
    return total < np.inf
