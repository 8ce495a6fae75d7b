"""The inputs of one step of a tube: a backup controller's, a manoeuvre's, or a given one."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON, FEW_ROUNDINGS, TINY
from dsps.runtime.numerics.affine.assembler import EVERYWHERE
from dsps.runtime.numerics.affine.columns import spread_of
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    HIGH,
    LAW,
    LOW,
    PHASE,
    PLAN_INPUTS,
    PLAN_STRIDE,
    SLACK,
    SPREAD,
    STEPS,
    USED,
    Work,
    add_generator,
    radius,
    set_interval,
)
from dsps.runtime.numerics.affine.operations import run, truth
from dsps.runtime.numerics.affine.program import ALLOWED, FIRST_STATE, Bytecode
from dsps.runtime.numerics.funnel.cores.settling import MOVING
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

GIVEN, TAKEN = range(2)  # rows of `Work.inputs`, for the first step: one to try, and the centre of the law's
_WIDE, _FILLED = 0.02, 1 - 1e-6  # of the saturation's width
TRIED, KEPT = range(2)  # rows of `Work.plans`


class Controls(NamedTuple):
    limits: Floats  # (m, 2): doubles within the controls' own
    values: Floats  # (m, most): of a finite control, with NaN after the last
    saturations: Floats  # (laws, m, 2): each holds its law's values
    errors: Floats  # (laws, m): how far a finite control's nearest value may be from the law's; 0 for another control
    may_stray: Integers  # (laws,): whether its saturation may reach beyond a shaped control set


@inlined
def is_finite_control(controls: Controls, control: int) -> bool:
    return abs(controls.values[control, 0]) < np.inf


@helper
def nearest_value(controls: Controls, control: int, wanted: float) -> float:
    """Of a finite control. Any other has the wanted value."""
    nearest, gap = wanted, np.inf
    for place in range(controls.values.shape[1]):
        if abs(controls.values[control, place] - wanted) < gap:
            nearest = controls.values[control, place]
            gap = abs(nearest - wanted)
    return nearest


@inlined
def planned_place(program: Bytecode, work: Work, step: int) -> int:
    """Where the plan's inputs for this step begin, or -1 after the last."""
    stride = work.state[PLAN_STRIDE]
    return step // stride * program.controls if step < PLAN_INPUTS * stride else -1


@inlined
def planned_offset(work: Work, place: int, control: int) -> float:
    return work.plans[TRIED, place + control] if place >= 0 and work.is_offset[control] else 0.0


@inlined
def set_input(program: Bytecode, work: Work, control: int, value: float) -> None:
    """A double may stand for an allowed value that is none."""
    set_interval(work, FIRST_STATE + program.states + control, value, abs(value) * EPSILON)


@helper
def load_inputs(program: Bytecode, controls: Controls, work: Work, step: int) -> bool:
    """Under the tube's law and its plan. False if they are not shown to be allowed.

    Each state of the enclosure gets an allowed input within the controls' forms. That is all that a proof needs, so
    the inputs may depend on the step and on the enclosure's centre.
    """
    law, place = work.state[LAW], planned_place(program, work, step)
    for axis in range(program.states if work.state[PHASE] == MOVING else 0):
        set_interval(work, program.first_reference + axis, work.values[FIRST_STATE + axis, CENTRE], 0.0)
    for control in range(program.controls):
        set_interval(work, program.first_offset + control, planned_offset(work, place, control), 0.0)
    shared = work.state[USED]
    run(program, work, program.first_law + law)
    for control in range(program.controls):
        if is_finite_control(controls, control):
            _unsaturate(program, controls, work, control, shared)
            _quantise(program, controls, work, control, controls.errors[law, control])
        elif place >= 0 and not work.is_offset[control]:
            set_input(program, work, control, work.plans[TRIED, place + control])
        if work.state[STEPS] == 0:
            work.inputs[TAKEN, control] = work.values[FIRST_STATE + program.states + control, CENTRE]
    if controls.may_stray[law]:
        run(program, work, ALLOWED)
        return truth(program, work, ALLOWED, 0) == EVERYWHERE
    return True


@inlined
def _unsaturate(program: Bytecode, controls: Controls, work: Work, control: int, shared: int) -> None:
    """Where only part of a wide enclosure saturates the law, a lower gain takes its place, and leaves no remainder.

    The law's value is then a linear form in the states' own unknowns, the first `shared`. It stays within the
    saturation, so an allowed value is as near to it as to the law's.
    """
    register, ends = FIRST_STATE + program.states + control, controls.saturations[work.state[LAW], control]
    centre, half, span = work.values[register, CENTRE], radius(work, register), ends[HIGH] - ends[LOW]
    if not (0 < _WIDE * span < half < np.inf and (centre - half < ends[LOW] or centre + half > ends[HIGH])):
        return
    count = min(shared, work.counts[register])
    share = min(_FILLED * span / 2 / max(spread_of(work.forms[register], program.ball, count), TINY), 1.0)
    for column in range(count):
        work.forms[register, column] *= share
    work.counts[register] = count
    spread = spread_of(work.forms[register], program.ball, count)
    values, room = work.values[register], spread + (1 - _FILLED) * span / 4
    values[CENTRE], values[SPREAD] = min(max(centre, ends[LOW] + room), ends[HIGH] - room), spread
    values[SLACK] = (abs(ends[LOW]) + abs(ends[HIGH])) * FEW_ROUNDINGS  # far from 0, the centre rounds past the room


@inlined
def _quantise(program: Bytecode, controls: Controls, work: Work, control: int, error: float) -> None:
    """A thin enclosure takes one value. In a wide one each state takes its nearest: the law, plus a bounded error."""
    register = FIRST_STATE + program.states + control
    centre, half = work.values[register, CENTRE], radius(work, register)
    value = nearest_value(controls, control, centre)
    is_one = nearest_value(controls, control, centre - half) == nearest_value(controls, control, centre + half)
    if abs(centre) < np.inf and (half < error / 2 or is_one):
        set_input(program, work, control, value)
    else:
        add_generator(work, register, error)
