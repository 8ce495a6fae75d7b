"""Follows one reachable tube from the box in `Work.start`."""

from typing import NamedTuple

from dsps.compiler.intervals.roundoff import EPSILON, UP
from dsps.runtime.numerics.affine.assembler import EVERYWHERE, NOWHERE, SOMEWHERE
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    CORE_LAW,
    HALVINGS,
    HAS_PARTED,
    HIGH,
    INSTRUCTIONS,
    LIMIT,
    LOW,
    SLACK,
    SPENT,
    SPREAD,
    STEPS,
    USED,
    Work,
    about_middle,
    add_generator,
    radius,
    reach,
    set_interval,
)
from dsps.runtime.numerics.affine.operations import run, truth
from dsps.runtime.numerics.affine.program import (
    FIRST_LAW,
    FIRST_NOISE,
    FIRST_STATE,
    GUARDS,
    LAST_NOISE,
    OWN_FLOW,
    SAFE,
    SEGMENT,
    Program,
)
from dsps.runtime.numerics.funnel.branches import load_branch, store_next
from dsps.runtime.numerics.funnel.cores.entry import has_entered
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.order_reduction import reduce_order
from dsps.runtime.numerics.funnel.taylor import integrate, is_hopeless
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats

# Every trajectory entered a core; one surely left the safe set; neither could be shown.
ENTERED, LEFT, LOST, TOO_LONG = range(4)
_GOES_ON = 4
ANY_INPUT = -1  # as a law: follows all controls at once, to show that none of them avoids an escape
GIVEN = 0  # the row of `Work.inputs` that may hold the first step's

# For each unit of caution: what a step adds to each state, in core widths, and to what its disturbances do.
_DRIFT, _NOISE_SHARE = 1e-9, 0.01
_STEP_INSTRUCTIONS = 4  # and the square of the states, stand for a step's work beside its code


class Course(NamedTuple):
    """What all the tubes of one call share."""

    ranges: Floats  # (controls and disturbances, 2): the ends of each
    steps: int
    seeks_escape: bool  # then a branch that has left is done, and one mode that surely fires is enough


@helper
def proving_law(
    program: Program,
    targets: Targets,
    course: Course,
    work: Work,
    first: int,
    count: int,
    caution: float,
    has_input: bool,
) -> int:
    """Tries so many laws in turn from `first`, and returns -1 if none does. `has_input` is for the first step."""
    longest = 0
    for turn in range(count):
        law = (first + turn) % max(program.laws, 1)
        # Trajectories that part are first joined at once, which is quick, and then kept apart by their last modes.
        outcome = follow(program, targets, course, work, law, caution, has_input, 1)
        if outcome != ENTERED and outcome != LEFT and work.state[HAS_PARTED]:
            outcome = follow(program, targets, course, work, law, caution, has_input, program.branches)
        if outcome == ENTERED:
            return law if work.state[STEPS] else work.state[CORE_LAW]
        longest = max(longest, work.state[STEPS])
    work.state[STEPS] = longest
    return -1


@helper
def follow(
    program: Program,
    targets: Targets,
    course: Course,
    work: Work,
    law: int,
    caution: float,
    has_input: bool,
    branches: int,
) -> int:
    """More caution widens each enclosure, and allows fewer steps."""
    _begin(program, work)
    last = course.steps - int(caution * (1 + course.steps // 32))
    for step in range(max(last, 0) + 1 + has_input):
        side, is_open, work.state[STEPS] = step % 2, False, step
        work.state[SPENT] += 1
        for place in range(branches):
            if work.branch_states[side, place, USED]:
                load_branch(program, work, side, place)
                work.state[INSTRUCTIONS] += _STEP_INSTRUCTIONS + program.ball * program.ball
                is_given = has_input and step == 0
                outcome = _look(program, targets, course, work, is_given)
                if outcome == _GOES_ON:
                    _load_controls(program, course, work, law, is_given)
                    outcome = _step(program, targets, course, work, caution, 1 - side, place, branches)
                if outcome == _GOES_ON:
                    is_open = True
                elif outcome != (LEFT if course.seeks_escape else ENTERED):
                    return outcome
        if not is_open:
            return LEFT if course.seeks_escape else ENTERED
    return TOO_LONG


@inlined
def _begin(program: Program, work: Work) -> None:
    for place in range(program.branches):
        work.branch_states[0, place, USED], work.branch_states[1, place, USED] = 0, 0
    for axis in range(program.states):
        values = work.branch_values[0, 0, axis]
        values[CENTRE], values[SLACK] = about_middle(work.start[axis, LOW], work.start[axis, HIGH])
        values[SPREAD] = 0.0
    work.branch_states[0, 0, USED], work.branch_states[0, 0, LIMIT] = program.ball, 3 * program.ball
    work.state[HAS_PARTED], work.state[HALVINGS] = 0, 0


@inlined
def _look(program: Program, targets: Targets, course: Course, work: Work, must_step: bool) -> int:
    reduce_order(program, targets, work, FIRST_STATE, program.states)
    is_in_core = has_entered(program, targets, work)
    if is_in_core:  # and so safe, even where the forms cannot show that
        return _GOES_ON if must_step else ENTERED
    used = work.state[USED]
    run(program, work, SAFE)
    work.state[USED] = used
    safe = min(truth(program, work, SAFE, 0), _within_bounds(program, work))
    if safe == NOWHERE:
        return LEFT
    if (safe != EVERYWHERE and not course.seeks_escape) or is_hopeless(program, targets, work, FIRST_STATE):
        return LOST
    return _GOES_ON


@inlined
def _within_bounds(program: Program, work: Work) -> int:
    within = EVERYWHERE
    for axis in range(program.states):
        register, low, high = FIRST_STATE + axis, program.bounds[axis, LOW], program.bounds[axis, HIGH]
        centre, half = work.values[register, CENTRE], reach(work, register) if radius(work, register) != 0 else 0.0
        if centre + half < low or centre - half > high:  # by a last place at least, which the true bound is not
            return NOWHERE
        if not (low <= centre - half and centre + half <= high):
            within = SOMEWHERE
    return within


@inlined
def _load_controls(program: Program, course: Course, work: Work, law: int, is_given: bool) -> None:
    first = FIRST_STATE + program.states
    for control in range(program.controls):
        if is_given:  # it may stand for a value that is no double
            set_interval(work, first + control, work.inputs[GIVEN, control], abs(work.inputs[GIVEN, control]) * EPSILON)
        elif law == ANY_INPUT:
            _load_range(program, course, work, first + control)
    if program.controls and law != ANY_INPUT and not is_given:
        run(program, work, FIRST_LAW + law)


@helper
def _load_range(program: Program, course: Course, work: Work, register: int) -> None:
    ends = course.ranges[register - FIRST_STATE - program.states]
    centre, half = about_middle(ends[LOW], ends[HIGH])
    is_wide = half > 2.0**-48 * abs(centre)
    set_interval(work, register, centre, 0.0 if is_wide else half)
    if is_wide:
        add_generator(work, register, half)


@inlined
def _step(
    program: Program, targets: Targets, course: Course, work: Work, caution: float, side: int, place: int, branches: int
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
        if outcome != _GOES_ON:
            return LEFT if outcome == LEFT and fires == EVERYWHERE else LOST
        if not store_next(program, work, side, place * modes + mode, branches):
            return LOST
        fired += 1
        if must_be_sure:
            break
    return _GOES_ON if fired else LOST


@inlined
def _update(program: Program, targets: Targets, course: Course, work: Work, caution: float, mode: int) -> int:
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
        work.values[program.first_next + axis, SLACK] += caution * _DRIFT * targets.widths[axis]
    return _GOES_ON
