"""Follows one funnel from the box in `Work.start`."""

from typing import Any, NamedTuple

from dsps.runtime.numerics.funnel import members
from dsps.runtime.numerics.funnel.flowing import flow_ahead
from dsps.runtime.numerics.funnel.forms import (
    CENTRE,
    CORE_LAW,
    HALVINGS,
    HAS_PARTED,
    LIMIT,
    SLACK,
    SPENT,
    SPREAD,
    STEPS,
    UP,
    USED,
    add_generator,
    radius,
    reach,
    set_interval,
)
from dsps.runtime.numerics.funnel.merging import settle
from dsps.runtime.numerics.funnel.operations import run, truth
from dsps.runtime.numerics.funnel.program import (
    BALL,
    CONTROLS,
    FIRST_LAW,
    FIRST_NEXT,
    FIRST_NOISE,
    FIRST_STATE,
    GUARDS,
    LAST_NOISE,
    LAWS,
    MEMBERS,
    OWN_FLOW,
    SAFE,
    SEGMENT,
    STATES,
)
from dsps.runtime.numerics.funnel.segments import EVERYWHERE, NOWHERE, SOMEWHERE
from dsps.runtime.numerics.funnel.targets import has_entered
from dsps.runtime.numerics.jit import helper, inlined, kernel
from dsps.runtime.numerics.references import reference
from dsps.runtime.support.arrays import Floats

ENTERED, LEFT, LOST, TOO_LONG = range(4)  # every run entered a core; some run surely left; neither could be shown
_GOES_ON = 4
ANY_INPUT = -1  # as a law: follows all controls at once, to show that none of them avoids an escape

# For each unit of caution: what a step adds to each state, in core widths, and to what its disturbances do.
_DRIFT, _NOISE_SHARE = 1e-9, 0.01
_HOPELESS = 1e6  # core widths


class Course(NamedTuple):
    """What all the funnels of one call share."""

    ranges: Floats  # (controls and disturbances, 2): the centre and the radius of each
    steps: int
    seeks_escape: bool  # then a member that has left is done, and one mode that surely fires is enough


@kernel
def follow_boxes(
    program: Any, targets: Any, course: Any, work: Any, starts: Any, caution: float, laws: Any, steps: Any
) -> None:
    """For each start (n, 2): the first law that proves it, or -1; and the steps that it took.

    In seeking an escape, 0 stands for one that was found.
    """
    program, targets, course, work = reference(program), reference(targets), reference(course), reference(work)
    for index in range(len(starts)):
        for axis in range(program.sizes[STATES]):
            work.start[axis, 0], work.start[axis, 1] = starts[index, axis, 0], starts[index, axis, 1]
        if course.seeks_escape:
            outcome = follow(program, targets, course, work, ANY_INPUT, 0.0, False, program.sizes[MEMBERS])
            laws[index] = 0 if outcome == LEFT else -1
        else:
            laws[index] = proving_law(program, targets, course, work, 0, max(program.sizes[LAWS], 1), caution, False)
        steps[index] = work.state[STEPS]


@helper
def proving_law(
    program: Any, targets: Any, course: Any, work: Any, first: int, count: int, caution: float, has_input: bool
) -> int:
    """Tries so many laws in turn from `first`, and returns -1 if none does. `has_input` is for the first step."""
    longest = 0
    for turn in range(count):
        law = (first + turn) % max(program.sizes[LAWS], 1)
        # Runs that part are first joined at once, which is quick, and then kept apart by their last modes.
        outcome = follow(program, targets, course, work, law, caution, has_input, 1)
        if outcome != ENTERED and outcome != LEFT and work.state[HAS_PARTED]:
            outcome = follow(program, targets, course, work, law, caution, has_input, program.sizes[MEMBERS])
        if outcome == ENTERED:
            return int(law if work.state[STEPS] else work.state[CORE_LAW])
        longest = max(longest, work.state[STEPS])
    work.state[STEPS] = longest
    return -1


@helper
def follow(
    program: Any, targets: Any, course: Any, work: Any, law: int, caution: float, has_input: bool, count: int
) -> int:
    """With up to `count` members. More caution widens each enclosure, and allows fewer steps."""
    _begin(program, work)
    last = course.steps - int(caution * (1 + course.steps // 32))
    for step in range(max(last, 0) + 1 + has_input):
        side, is_open, work.state[STEPS] = step % 2, False, step
        work.state[SPENT] += 1
        for place in range(count):
            if work.member_states[side, place, USED]:
                members.load(program, work, side, place)
                is_given = has_input and step == 0
                outcome = _look(program, targets, course, work, is_given)
                if outcome == _GOES_ON:
                    _load_controls(program, course, work, law, is_given)
                    outcome = _step(program, targets, course, work, caution, 1 - side, place, count)
                if outcome == _GOES_ON:
                    is_open = True
                elif outcome != (LEFT if course.seeks_escape else ENTERED):
                    return int(outcome)
        if not is_open:
            return LEFT if course.seeks_escape else ENTERED
    return TOO_LONG


@inlined
def _begin(program: Any, work: Any) -> None:
    for place in range(program.sizes[MEMBERS]):
        work.member_states[0, place, USED] = work.member_states[1, place, USED] = 0
    for axis in range(program.sizes[STATES]):
        values = work.member_values[0, 0, axis]
        values[CENTRE], values[SPREAD], values[SLACK] = work.start[axis, 0], 0.0, work.start[axis, 1]
    work.member_states[0, 0, USED], work.member_states[0, 0, LIMIT] = program.sizes[BALL], 3 * program.sizes[BALL]
    work.state[HAS_PARTED] = work.state[HALVINGS] = 0


@inlined
def _look(program: Any, targets: Any, course: Any, work: Any, must_step: bool) -> int:
    size, metric = program.sizes[STATES], targets.metric
    settle(program, work, metric, FIRST_STATE, size)
    if not must_step and has_entered(program, targets, work):
        return ENTERED
    used = work.state[USED]
    run(program, work, SAFE)
    work.state[USED], safe = used, min(truth(program, work, SAFE, 0), _within_bounds(program, work))
    if safe == NOWHERE or not (safe == EVERYWHERE or course.seeks_escape):
        return LEFT if safe == NOWHERE else LOST
    for axis in range(size):
        if not radius(work, FIRST_STATE + axis) < _HOPELESS * metric[size, axis]:
            return LOST
    return _GOES_ON


@inlined
def _within_bounds(program: Any, work: Any) -> float:
    within = EVERYWHERE
    for axis in range(program.sizes[STATES]):
        register, low, high = FIRST_STATE + axis, program.bounds[axis, 0], program.bounds[axis, 1]
        centre, half = work.values[register, CENTRE], reach(work, register) if radius(work, register) != 0 else 0.0
        if centre + half < low or centre - half > high:  # by a last place at least, which the true bound is not
            return NOWHERE
        if not (low <= centre - half and centre + half <= high):
            within = SOMEWHERE
    return within


@inlined
def _load_controls(program: Any, course: Any, work: Any, law: int, is_given: bool) -> None:
    first = FIRST_STATE + program.sizes[STATES]
    for control in range(program.sizes[CONTROLS]):
        if is_given:  # it may stand for a value that is no double
            set_interval(work, first + control, work.inputs[0, control], abs(work.inputs[0, control]) * 2.0**-52)
        elif law == ANY_INPUT:
            _load_range(program, course, work, first + control)
    if program.sizes[CONTROLS] and law != ANY_INPUT and not is_given:
        run(program, work, FIRST_LAW + law)


@inlined
def _load_range(program: Any, course: Any, work: Any, register: int) -> None:
    place = register - FIRST_STATE - program.sizes[STATES]
    centre, half = course.ranges[place, 0], course.ranges[place, 1]
    is_wide = half > 2.0**-48 * abs(centre)
    set_interval(work, register, centre, 0.0 if is_wide else half)
    if is_wide:
        add_generator(work, register, half)


@inlined
def _step(program: Any, targets: Any, course: Any, work: Any, caution: float, side: int, place: int, count: int) -> int:
    """Under every mode that may fire."""
    used, limit, modes = work.state[USED], work.state[LIMIT], len(program.modes)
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
        outcome = _move(program, targets, course, work, caution, mode)
        if outcome != _GOES_ON:
            return LEFT if outcome == LEFT and fires == EVERYWHERE else LOST
        if not members.pass_on(program, work, side, place * modes + mode, count):
            return LOST
        fired += 1
        if must_be_sure:
            break
    return _GOES_ON if fired else LOST


@inlined
def _move(program: Any, targets: Any, course: Any, work: Any, caution: float, mode: int) -> int:
    about, metric, size = program.modes[mode], targets.metric, program.sizes[STATES]
    first_noise = work.state[USED]
    for place in range(about[FIRST_NOISE], about[LAST_NOISE]):
        _load_range(program, course, work, program.noises[place])
    last_noise = work.state[USED]
    run(program, work, about[SEGMENT])
    if truth(program, work, about[SEGMENT], 0) != EVERYWHERE:
        return LEFT if truth(program, work, about[SEGMENT], 0) == NOWHERE else LOST
    first = program.sizes[FIRST_NEXT]
    for register in range(first, first + program.sizes[BALL] if caution else first):
        for column in range(first_noise, min(last_noise, work.counts[register])):
            added = work.forms[register, column] * caution * _NOISE_SHARE
            work.forms[register, column] += added
            work.values[register, SPREAD] = (work.values[register, SPREAD] + abs(added)) * UP
            work.values[register, SLACK] += abs(work.forms[register, column]) * 2.0**-52
    if about[OWN_FLOW] >= 0 and not flow_ahead(program, work, metric, about[OWN_FLOW]):
        return LOST
    for axis in range(size):
        work.values[first + axis, SLACK] += caution * _DRIFT * metric[size, axis]
    return _GOES_ON
