"""Follows one reachable tube from the box in `Work.start`."""

from typing import NamedTuple

from dsps.compiler.intervals.roundoff import EPSILON, UP
from dsps.runtime.numerics.affine.assembler import EVERYWHERE, NOWHERE, SOMEWHERE
from dsps.runtime.numerics.affine.boxes import clipped_range, is_future_safe, state_range
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    COASTING,
    HALVINGS,
    HAS_PARTED,
    HIGH,
    INSTRUCTIONS,
    LATCHES,
    LAW,
    LIMIT,
    LOW,
    MARK,
    PHASE,
    PLAN_INPUTS,
    PLAN_STRIDE,
    SLACK,
    SPENT,
    SPREAD,
    STEPS,
    USED,
    Work,
    about_middle,
    set_range,
)
from dsps.runtime.numerics.affine.operations import run, truth
from dsps.runtime.numerics.affine.program import (
    CLIPPED,
    FIRST_NOISE,
    FIRST_STATE,
    GUARDS,
    LAST_NOISE,
    OWN_FLOW,
    SAFE,
    SEGMENT,
    Bytecode,
)
from dsps.runtime.numerics.funnel.branches import load_branch, store_next
from dsps.runtime.numerics.funnel.cores.entry import has_entered
from dsps.runtime.numerics.funnel.cores.settling import MOVING, RETURNING, settle
from dsps.runtime.numerics.funnel.cores.stopping import coasting_core
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.inputs import GIVEN, Controls, load_inputs, set_input
from dsps.runtime.numerics.funnel.order_reduction import reduce_order
from dsps.runtime.numerics.funnel.taylor import integrate, is_hopeless
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats

# Every trajectory entered a core; one surely left the safe set; neither could be shown.
ENTERED, LEFT, LOST, TOO_LONG, GOES_ON = range(5)
ANY_INPUT = -1  # as a law: follows all controls at once, to show that none of them avoids an escape

_NOISE_SHARE = 0.01  # that each unit of caution adds to what a step's disturbances do
_NEVER = 2**30  # as a step
_STEP_INSTRUCTIONS = 4  # and the square of the states, stand for a step's work beside its code


class Course(NamedTuple):
    """What all the tubes of one call share."""

    ranges: Floats  # (controls and disturbances, 2): the ends of each
    steps: int
    seeks_escape: bool  # then a branch that has left is done, and one mode that surely fires is enough
    controls: Controls
    horizon: int  # of a simulation; with 0 there are none, and so no manoeuvres
    substeps: int  # of its period
    constraints: int  # whose levels it reads, from the program's first function


@helper
def follow(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    law: int,
    caution: float,
    has_input: bool,
    branches: int,
) -> int:
    """Under the plan in the working space, if there is one. Caution widens each enclosure, and allows fewer steps."""
    _begin(program, work, law)
    if targets.stops.laws.shape[0] and has_input:
        work.state[COASTING] = coasting_core(program, targets.stops, work, work.inputs[GIVEN])
    last = course.steps - int(caution * (1 + course.steps // 32))
    for step in range(max(last, 0) + 1 + has_input):
        side, is_open, work.state[STEPS] = step % 2, False, step
        work.state[SPENT] += 1
        for place in range(branches):
            if work.branch_states[side, place, USED]:
                load_branch(program, work, side, place)
                work.state[INSTRUCTIONS] += _STEP_INSTRUCTIONS + program.ball * program.ball
                outcome = _look(program, targets, course, work, caution, step - has_input)
                if outcome == GOES_ON and not _load_controls(program, course, work, step - has_input):
                    outcome = LOST
                if outcome == GOES_ON:
                    outcome = _step(program, targets, course, work, caution, 1 - side, place, branches)
                if outcome == GOES_ON:
                    is_open = True
                elif outcome != (LEFT if course.seeks_escape else ENTERED):
                    return outcome
        if not is_open:
            return LEFT if course.seeks_escape else ENTERED
    return TOO_LONG


@inlined
def first_look(program: Bytecode, targets: Targets, course: Course, work: Work, caution: float, has_input: bool) -> int:
    """What is known before any step, whatever the law."""
    _begin(program, work, 0)
    load_branch(program, work, 0, 0)
    return _look(program, targets, course, work, caution, 0 - has_input)


@helper
def _begin(program: Bytecode, work: Work, law: int) -> None:
    for place in range(program.branches):
        work.branch_states[0, place, USED], work.branch_states[1, place, USED] = 0, 0
    for axis in range(program.states):
        values = work.branch_values[0, 0, axis]
        values[CENTRE], values[SLACK] = about_middle(work.start[axis, LOW], work.start[axis, HIGH])
        values[SPREAD] = 0.0
    work.branch_states[0, 0, USED], work.branch_states[0, 0, LIMIT] = program.ball, 3 * program.ball
    work.state[STEPS], work.state[HAS_PARTED], work.state[HALVINGS], work.state[LAW] = 0, 0, 0, law
    work.state[PHASE], work.state[MARK], work.state[LATCHES], work.state[COASTING] = MOVING, _NEVER, 0, -1


@helper
def _look(program: Bytecode, targets: Targets, course: Course, work: Work, caution: float, step: int) -> int:
    """At step -1 an input is given, so the tube must go on."""
    reduce_order(program, targets, work, FIRST_STATE, program.states)
    if has_entered(program, targets, work, caution):  # and so safe, even where the forms cannot show that
        return GOES_ON if step < 0 else ENTERED
    is_settling = not course.seeks_escape and step >= PLAN_INPUTS * work.state[PLAN_STRIDE]
    if targets.holds.laws.shape[0] and is_settling and not settle(program, targets.holds, work, caution):
        return LOST
    safe = _safety(program, work)
    if safe == NOWHERE:
        return LEFT if work.state[PHASE] != RETURNING else LOST
    if (safe != EVERYWHERE and not course.seeks_escape) or is_hopeless(program, targets, work, FIRST_STATE):
        return LOST
    return GOES_ON


@inlined
def _safety(program: Bytecode, work: Work) -> int:
    """Where in the enclosure the states are safe."""
    within, used = EVERYWHERE, work.state[USED]
    for axis in range(program.states):
        low, high = state_range(program, work, axis)
        ends = program.bounds[axis]
        if high < ends[LOW] or low > ends[HIGH]:  # by a last place at least, which the true bound is not
            return NOWHERE
        if not (ends[LOW] <= low and high <= ends[HIGH]):
            within = SOMEWHERE
        work.future[axis, LOW], work.future[axis, HIGH] = low, high
    run(program, work, SAFE)
    work.state[USED] = used
    safe = min(truth(program, work, SAFE, 0), within)
    return EVERYWHERE if safe == SOMEWHERE and is_future_safe(program, work) else safe


@inlined
def _load_controls(program: Bytecode, course: Course, work: Work, step: int) -> bool:
    if program.controls and step >= 0 and work.state[LAW] != ANY_INPUT:
        return load_inputs(program, course.controls, work, step)
    for control in range(program.controls):
        if step < 0:
            set_input(program, work, control, work.inputs[GIVEN, control])
        else:
            _load_range(program, course, work, FIRST_STATE + program.states + control)
    return True


@inlined
def _load_range(program: Bytecode, course: Course, work: Work, register: int) -> None:
    ends = course.ranges[register - FIRST_STATE - program.states]
    set_range(work, register, ends[LOW], ends[HIGH])


@inlined
def _step(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    caution: float,
    side: int,
    place: int,
    branches: int,
) -> int:
    """Under every mode that may fire."""
    used, limit, modes = work.state[USED], work.state[LIMIT], program.modes.shape[0]
    run(program, work, GUARDS)
    if truth(program, work, GUARDS, 0) != EVERYWHERE:
        return LEFT if truth(program, work, GUARDS, 0) == NOWHERE else LOST
    fired = 0
    for turn in range(2 * modes if course.seeks_escape else modes):
        mode, must_be_sure = turn % modes, course.seeks_escape and turn < modes
        fires = truth(program, work, GUARDS, 1 + mode)
        if fires == NOWHERE or (must_be_sure and fires != EVERYWHERE):
            continue
        work.state[USED], work.state[LIMIT] = used, limit
        work.state[HAS_PARTED] |= fired > 0
        outcome = _update(program, targets, course, work, caution, mode)
        if outcome != GOES_ON:
            return LEFT if outcome == LEFT and fires == EVERYWHERE else LOST
        if not store_next(program, work, side, place * modes + mode, branches):
            return LOST
        fired += 1
        if must_be_sure:
            break
    return GOES_ON if fired else LOST


@inlined
def _update(program: Bytecode, targets: Targets, course: Course, work: Work, caution: float, mode: int) -> int:
    """Encloses the next states under one mode."""
    about, first_noise = program.modes[mode], work.state[USED]
    for place in range(about[FIRST_NOISE], about[LAST_NOISE]):
        _load_range(program, course, work, program.noises[place])
    last_noise = work.state[USED]
    run(program, work, about[SEGMENT])
    if truth(program, work, about[SEGMENT], 0) != EVERYWHERE:
        return LEFT if truth(program, work, about[SEGMENT], 0) == NOWHERE else LOST
    for register in range(program.first_next, program.first_next + (program.ball if caution > 0 else 0)):
        for column in range(first_noise, min(last_noise, work.counts[register])):
            added = work.forms[register, column] * caution * _NOISE_SHARE
            work.forms[register, column] += added
            work.values[register, SPREAD] = (work.values[register, SPREAD] + abs(added)) * UP
            work.values[register, SLACK] += abs(work.forms[register, column]) * EPSILON
    if program.flows.shape[0] and about[OWN_FLOW] >= 0 and not integrate(program, targets, work, about[OWN_FLOW]):
        return LOST
    for axis in range(program.states):
        register, clip = program.first_next + axis, program.clips[axis]
        work.values[register, SLACK] += caution * targets.margins[axis]
        if program.habits[axis] == CLIPPED:  # a form forgets the clip, and its overshoot would add up
            low, high = clipped_range(program, work, register, axis)
            if low == clip[LOW] or high == clip[HIGH]:
                set_range(work, register, low, high)
    return GOES_ON
