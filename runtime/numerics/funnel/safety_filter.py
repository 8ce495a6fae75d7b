"""Chooses an input from which the tube is proved: the wanted one, or one near it, or a backup controller's.

Any but a backup controller's must pass with more caution than a state needs to be in the set. So the next state is in
the set with room to spare, although an enclosure from inside another need not lie in it.
"""

import numpy as np

from dsps.runtime.numerics.affine.assembler import EVERYWHERE
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    HIGH,
    LAW,
    LOW,
    PHASE,
    PLAN_STRIDE,
    SPENT,
    STEPS,
    USED,
    Work,
    about_middle,
    clamped,
    set_interval,
)
from dsps.runtime.numerics.affine.operations import run, truth
from dsps.runtime.numerics.affine.program import ALLOWED, FIRST_STATE, Bytecode
from dsps.runtime.numerics.funnel.cores.settling import MOVING
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.inputs import GIVEN, TAKEN, Controls, load_inputs, nearest_value
from dsps.runtime.numerics.funnel.manoeuvres import proving_law
from dsps.runtime.numerics.funnel.tube import Course
from dsps.runtime.numerics.jit import helper, inlined

FOR_BACKUP, FOR_SET, FOR_WANTED = 0.0, 1.0, 2.0  # degrees of caution
_BACKUP_ROUNDS, SET_ROUNDS, _WANTED_ROUNDS = 12, 5, 2  # of a manoeuvre's search
BEST, WANTED, _BACKUP = range(TAKEN + 1, TAKEN + 4)  # rows of `Work.inputs`
_FINE_FOR_ONE, _FINE_FOR_MORE = 2.0**-10, 2.0**-6  # controls; shares of the way from the backup to the wanted input
_TURNS = 5  # halvings of the angle at which the search looks aside
_EFFORT = 1.25  # times one tube's limit: the steps after which the search ends
_FARTHEST = 1e6  # spans of a control, beyond its limit
_AT_REST = 1e-100  # a state below this gets the input for 0, so that it does not sink into the forms' least slack
_NUDGE = 1e-12  # of a control's span


@helper
def choose_input(program: Bytecode, targets: Targets, course: Course, work: Work, is_wanted: bool) -> bool:
    """For the box in `start`. Whether the row BEST now holds a proved input: near the row WANTED, or a backup's."""
    law = proving_law(program, targets, course, work, 0, program.laws, FOR_SET, False, SET_ROUNDS)
    if law < 0:
        law = proving_law(program, targets, course, work, 0, program.laws, FOR_BACKUP, False, _BACKUP_ROUNDS)
    if law < 0 or not _load_backup(program, course.controls, work, law):
        return False
    # A tube from one state holds for every value of its first inputs' forms, and so for their centres.
    is_planned, is_taken = work.state[PLAN_STRIDE] > 0, work.state[STEPS] > 0
    for axis in range(program.states):
        is_taken &= work.start[axis, LOW] == work.start[axis, HIGH]
    if is_wanted and _approach(program, targets, course, course.controls, work, law):
        return True
    # A core's proof does not speak for a rounded input. On a limit at rest, rounding may go the wrong way.
    attempts = 1 + (2 * program.controls if targets.stops.laws.shape[0] else 0)
    for attempt in range(0 if is_planned and is_taken else attempts):
        _copy_input(program, work, _BACKUP, GIVEN)
        if attempt:
            nudged = (attempt - 1) // 2
            work.inputs[GIVEN, nudged] += (_NUDGE if attempt % 2 else -_NUDGE) * _span(course.controls, nudged)
        _allow(program, course.controls, work)
        if _is_allowed(program, work, attempt == 0 and not course.controls.may_stray[law]) and (
            proving_law(program, targets, course, work, law, program.laws, FOR_BACKUP, True, _BACKUP_ROUNDS) >= 0
        ):
            _copy_input(program, work, GIVEN, BEST)
            return True
    for control in range(program.controls):
        work.inputs[BEST, control] = clamped(work.inputs[TAKEN, control], course.controls.saturations[law, control])
    return is_taken


@inlined
def _load_backup(program: Bytecode, controls: Controls, work: Work, law: int) -> bool:
    """The first input of the proof that was just found. False if it is beyond the doubles."""
    for axis in range(program.states):
        centre = about_middle(work.start[axis, LOW], work.start[axis, HIGH])[0]
        set_interval(work, FIRST_STATE + axis, 0.0 if abs(centre) < _AT_REST else centre, 0.0)
    work.state[USED], work.state[LAW], work.state[PHASE] = program.ball, law, MOVING
    load_inputs(program, controls, work, 0)
    for control in range(program.controls):
        value = work.values[FIRST_STATE + program.states + control, CENTRE]
        work.inputs[_BACKUP, control] = clamped(value, controls.saturations[law, control])
        if not abs(work.inputs[_BACKUP, control]) < np.inf:
            return False
    _copy_input(program, work, _BACKUP, BEST)
    return True


@inlined
def _approach(program: Bytecode, targets: Targets, course: Course, controls: Controls, work: Work, law: int) -> bool:
    """Whether the best input is now another than the backup."""
    count = program.controls
    _limit_far_input(program, controls, work)
    _copy_input(program, work, WANTED, GIVEN)
    if _is_better(program, targets, course, controls, work, law, program.laws):
        return True
    work.state[SPENT], low, best_law, has_moved = 0, 0.0, law, False
    fine, most = _FINE_FOR_ONE if count == 1 else _FINE_FOR_MORE, _EFFORT * course.steps
    for other in range(law, law + program.laws):
        # A later law must first show that it gains a little.
        high, share = 1.0, 0.5 if other == law else low + 2 * fine
        while high - low > fine and share < high and (other == law or work.state[SPENT] < most):
            _go_towards(program, controls, work, share)
            if _is_better(program, targets, course, controls, work, other, 1):
                best_law, has_moved = other, True
            if _is_nearer(program, work):
                high = share
            else:
                low = share
            share = (low + high) / 2 if other == law or high - low > 3 * fine else high
    for way in range(2 * count * _TURNS if count > 1 else 0):
        if work.state[SPENT] < most:
            angle = (1.0 if way % 2 else -1.0) / (1 << (way // (2 * count)))
            _try_sideways(program, work, way // 2 % count, angle)
            has_moved |= _is_better(program, targets, course, controls, work, best_law, 1)
    return has_moved


@inlined
def _limit_far_input(program: Bytecode, controls: Controls, work: Work) -> None:
    """Moves a wanted input from so far beyond the limits that the doubles could not tell which input is nearer."""
    wanted, share = work.inputs[WANTED], 1.0
    for control in range(program.controls):
        span, excess = (
            _span(controls, control),
            abs(wanted[control] - clamped(wanted[control], controls.limits[control])),
        )
        if span > 0 and excess > 0:
            share = min(share, _FARTHEST * span / excess)
    for control in range(program.controls if share < 1 else 0):
        nearest = clamped(wanted[control], controls.limits[control])
        wanted[control] = nearest + share * (wanted[control] - nearest)


@inlined
def _go_towards(program: Bytecode, controls: Controls, work: Work, share: float) -> None:
    """Tries so much of the way from the backup to the wanted input."""
    for control in range(program.controls):
        backup, goal = work.inputs[_BACKUP, control], clamped(work.inputs[WANTED, control], controls.limits[control])
        work.inputs[GIVEN, control] = backup + share * (goal - backup)


@inlined
def _try_sideways(program: Bytecode, work: Work, control: int, angle: float) -> None:
    """Tries a little nearer to the wanted input than the best, and to one side."""
    before = _distance(program, work, BEST)
    _copy_input(program, work, BEST, GIVEN)
    work.inputs[GIVEN, control] += angle * before
    share = (1 - angle * angle / 4) * before / _distance(program, work, GIVEN)
    for each in range(program.controls):
        wanted = work.inputs[WANTED, each]
        work.inputs[GIVEN, each] = wanted + share * (work.inputs[GIVEN, each] - wanted)


@helper
def _is_better(
    program: Bytecode, targets: Targets, course: Course, controls: Controls, work: Work, law: int, laws: int
) -> bool:
    """Of the given input, under so many laws from this one on. If so, it becomes the best."""
    _allow(program, controls, work)
    if not _is_nearer(program, work) or not _is_allowed(program, work, False):
        return False
    if (
        proving_law(
            program,
            targets,
            course,
            work,
            law,
            laws,
            FOR_WANTED,
            True,
            _WANTED_ROUNDS if laws > 1 or program.laws == 1 else 0,
        )
        < 0
    ):
        return False
    _copy_input(program, work, GIVEN, BEST)
    return True


@helper
def _allow(program: Bytecode, controls: Controls, work: Work) -> None:
    """Moves each given control within its limits, or to its nearest value."""
    for control in range(program.controls):
        given = clamped(work.inputs[GIVEN, control], controls.limits[control])
        work.inputs[GIVEN, control] = nearest_value(controls, control, given)


@helper
def _is_allowed(program: Bytecode, work: Work, is_saturated: bool) -> bool:
    """Of the given input, in a shaped control set. It is if it lies in a saturation that was checked."""
    for control in range(program.controls):
        set_interval(work, FIRST_STATE + program.states + control, work.inputs[GIVEN, control], 0.0)
    run(program, work, ALLOWED)
    return is_saturated or truth(program, work, ALLOWED, 0) == EVERYWHERE


@inlined
def _is_nearer(program: Bytecode, work: Work) -> bool:
    """Whether the given input is nearer to the wanted one than the best is: by |g - w|^2 - |b - w|^2, factored."""
    scale, gain = _distance(program, work, BEST), 0.0
    for control in range(program.controls):
        given, best, wanted = work.inputs[GIVEN, control], work.inputs[BEST, control], work.inputs[WANTED, control]
        gain += (given - best) * ((given - wanted) / scale + (best - wanted) / scale)
    return gain < 0


@inlined
def _distance(program: Bytecode, work: Work, row: int) -> float:
    distance = 0.0
    for control in range(program.controls):
        distance = np.hypot(distance, work.inputs[row, control] - work.inputs[WANTED, control])
    return distance


@inlined
def _span(controls: Controls, control: int) -> float:
    """Or what stands for it, if the control lacks a limit."""
    low, high = controls.limits[control, LOW], controls.limits[control, HIGH]
    nearer = min(abs(low), abs(high))
    return high - low if high - low < np.inf else 1 + nearer if nearer < np.inf else 1.0


@inlined
def _copy_input(program: Bytecode, work: Work, source: int, target: int) -> None:
    for control in range(program.controls):
        work.inputs[target, control] = work.inputs[source, control]
