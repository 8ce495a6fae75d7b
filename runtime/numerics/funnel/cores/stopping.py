"""The test that the plant can stop from all of the states' enclosure. `checkers/cores/stopping.py` has the lemma."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, UP
from dsps.runtime.checkers.cores.stopping import DECAYS, DRIFTS, KEEPS_REST, KEEPS_SIGNS
from dsps.runtime.numerics.affine.boxes import (
    is_future_safe,
    product_below,
    product_range,
    run_on_boxes,
    set_box,
    state_range,
    sum_below,
)
from dsps.runtime.numerics.affine.forms import COASTING, HIGH, LOW, STEPS, Work
from dsps.runtime.numerics.affine.operations import output
from dsps.runtime.numerics.affine.program import CLIPPED, FIRST_STATE, Bytecode
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers


class Stops(NamedTuple):
    """Each has a row, as in `StoppingSet`."""

    laws: Integers
    roles: Integers
    normals: Floats  # (k, n, n), with a row of zeros for each state that does not decay
    is_one_sided: Integers
    travels: Floats
    domains: Floats
    coasting: Integers
    coast_inputs: Floats
    ranges: Floats  # of the controls and disturbances
    first_segment: int  # of the program: the drifting states' least rates, and then their greatest


@helper
def _size(program: Bytecode, stops: Stops, work: Work, core: int, has_signs: bool) -> float:
    """The greatest of the decaying coordinates; infinite if one may have the wrong sign."""
    size = 0.0
    for row in range(program.states):
        low, high = 0.0, 0.0
        for axis in range(program.states if stops.roles[core, row] == DECAYS else 0):
            weight = stops.normals[core, row, axis]
            if weight != 0:  # and it is the nearest double to the true one
                least, most = state_range(program, work, axis)
                doubt = abs(weight) * FEW_ROUNDINGS
                least, most = product_range(weight - doubt, weight + doubt, least, most)
                low, high = sum_below(low, least), -sum_below(-high, -most)
        if not (low >= -1 and high <= 1 and (low >= 0 or has_signs or not stops.is_one_sided[core, row])):
            return np.inf
        size = max(size, max(-low, high))
    return size


@helper
def can_stop(program: Bytecode, stops: Stops, work: Work, core: int, margins: Floats, caution: float) -> bool:
    """The box about all later states is widened by `caution` times the `margins`."""
    size = _size(program, stops, work, core, work.state[STEPS] == 1 and work.state[COASTING] == core)
    if not size <= 1:
        return False
    for axis in range(program.states):
        role, travel = stops.roles[core, axis], stops.travels[core, axis]
        low, high = (0.0, 0.0) if role == DECAYS else state_range(program, work, axis)
        if program.habits[axis] == CLIPPED:
            low, high = min(low, program.clips[axis, LOW]), max(high, program.clips[axis, HIGH])
        back = sum_below(product_below(size, travel[LOW]), -caution * margins[axis])
        forth = sum_below(product_below(size, -travel[HIGH]), -caution * margins[axis])
        low, high = low if back == 0 else sum_below(low, back), high if forth == 0 else -sum_below(-high, forth)
        work.future[axis, LOW], work.future[axis, HIGH] = low, high
    around_the_seams(program, work)
    _add_drifts(program, stops, work, core)
    around_the_seams(program, work)
    return _is_in_domain(program, stops, work, core) and is_future_safe(program, work)


@helper
def around_the_seams(program: Bytecode, work: Work) -> None:
    """A periodic state whose `future` may cross its seam may be anywhere in its range."""
    for axis in range(program.states):
        start, turn, doubt = program.wraps[axis, 0], program.wraps[axis, 1], 4 * program.wraps[axis, 2] * UP
        ends = work.future[axis]
        if turn != 0 and not (start + doubt < ends[LOW] and ends[HIGH] < start + turn - doubt):
            ends[LOW], ends[HIGH] = start - doubt, start + turn + doubt


@inlined
def _add_drifts(program: Bytecode, stops: Stops, work: Work, core: int) -> None:
    """A state that moves on at rest has no bound on each side to which it may move."""
    for axis in range(program.states):
        if stops.roles[core, axis] == DRIFTS:
            set_box(work, FIRST_STATE + axis, -np.inf, np.inf)
        else:
            set_box(work, FIRST_STATE + axis, work.future[axis, LOW], work.future[axis, HIGH])
    for place in range(stops.ranges.shape[0]):
        set_box(work, FIRST_STATE + program.states + place, stops.ranges[place, LOW], stops.ranges[place, HIGH])
    run_on_boxes(program, work, stops.first_segment + core)
    place = 0
    for axis in range(program.states):
        if stops.roles[core, axis] == DRIFTS:
            if not work.boxes[output(program, stops.first_segment + core, place), LOW] >= 0:
                work.future[axis, LOW] = -np.inf
            if not work.boxes[output(program, stops.first_segment + core, place + 1), HIGH] <= 0:
                work.future[axis, HIGH] = np.inf
            place += 2


@inlined
def _is_in_domain(program: Bytecode, stops: Stops, work: Work, core: int) -> bool:
    for axis in range(program.states):
        domain, ends = stops.domains[core, axis], work.future[axis]
        if not (domain[LOW] <= ends[LOW] and ends[HIGH] <= domain[HIGH]):
            return False
    return True


@inlined
def coasting_core(program: Bytecode, stops: Stops, work: Work, given: Floats) -> int:
    """One whose signs this input keeps from the start, as no form could show for a car at rest; or -1."""
    for axis in range(program.states):
        work.future[axis, LOW], work.future[axis, HIGH] = work.start[axis, LOW], work.start[axis, HIGH]
    for core in range(stops.laws.shape[0]):
        is_coasting = _is_in_domain(program, stops, work, core)
        for control in range(program.controls):
            coast = stops.coast_inputs[core, control]
            is_coasting &= given[control] == coast or not abs(coast) < np.inf
        size = _size(program, stops, work, core, False) if is_coasting else np.inf
        if (size <= 1 and stops.coasting[core] == KEEPS_SIGNS) or (size == 0 and stops.coasting[core] == KEEPS_REST):
            return core
    return -1
