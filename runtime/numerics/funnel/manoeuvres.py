"""Looks for a proof of one box: under each backup controller, and then after a manoeuvre.

A manoeuvre is a few held inputs before a controller takes over. They are fitted to simulations, by Gauss and Newton's
method on how far each constraint is from its margin. Only the tube proves anything.
"""

import numpy as np

from dsps.runtime.numerics.affine.forms import (
    CORE_LAW,
    HAS_PARTED,
    HIGH,
    LOW,
    PEAK,
    PLAN_INPUTS,
    PLAN_STRIDE,
    STEPS,
    Work,
)
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.inputs import KEPT, TRIED, is_finite_control
from dsps.runtime.numerics.funnel.simulation import FAR_OUTSIDE, FORECAST, NOW, OTHER, simulate
from dsps.runtime.numerics.funnel.tube import ENTERED, GOES_ON, LEFT, Course, first_look, follow
from dsps.runtime.numerics.jit import helper, inlined

_TOLERANCE = 3e-3  # of a level, for what a simulation may get wrong
_FIRST_MARGIN, _MARGIN_GROWTH = 0.02, 3.0
_FIRST_TRUST, _NUDGE = 0.4, 1e-5  # of a control's span
_RETREATS, _SWEEPS = 3, 24
_DAMPING = 0.05  # of the cost, for a move as long as is trusted
_MOSTLY = 0.25  # of the plan's steps: a control that is at a limit for more gets no offset, but a value
_SLOW_GAIN = 0.9  # a round that leaves more of the cost ends the search


@helper
def proving_law(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    first: int,
    count: int,
    caution: float,
    has_input: bool,
    rounds: int,
) -> int:
    """Tries so many laws in turn from `first`, and then so many rounds of a manoeuvre. Returns -1 if none does.

    `has_input` is for the first step. The plan that the proof used stays in the working space.
    """
    work.state[PLAN_STRIDE], longest, best, least = 0, 0, -1, np.inf
    if course.horizon:
        outcome = first_look(program, targets, course, work, caution, has_input)
        if outcome != GOES_ON:
            return work.state[CORE_LAW] if outcome == ENTERED else -1
    for turn in range(count):
        law = (first + turn) % max(program.laws, 1)
        if course.horizon:
            taken = simulate(program, course, work, law, has_input, course.horizon, NOW, False)
            cost = _merit(course, work, NOW, _FIRST_MARGIN, taken)
            if cost < least:
                best, least = law, cost
            if _highest(course, work, NOW) > _TOLERANCE:
                longest = max(longest, work.state[PEAK])
                continue
        if _is_proved(program, targets, course, work, law, caution, has_input):
            return law if work.state[STEPS] else work.state[CORE_LAW]
        longest = max(longest, work.state[STEPS])
    if (
        course.horizon
        and rounds
        and best >= 0
        and _plan(program, targets, course, work, best, caution, has_input, rounds)
    ):
        return best
    work.state[PLAN_STRIDE], work.state[STEPS] = 0, longest
    return -1


@helper
def _is_proved(
    program: Bytecode, targets: Targets, course: Course, work: Work, law: int, caution: float, has_input: bool
) -> bool:
    """Trajectories that part are first joined at once, which is quick, and then kept apart by their last modes."""
    outcome = follow(program, targets, course, work, law, caution, has_input, 1)
    if outcome != ENTERED and outcome != LEFT and work.state[HAS_PARTED]:
        outcome = follow(program, targets, course, work, law, caution, has_input, program.branches)
    return outcome == ENTERED


@helper
def _cost(course: Course, work: Work, row: int, margin: float) -> float:
    cost = 0.0
    for constraint in range(course.constraints):
        cost += max(work.levels[row, constraint] + margin, 0.0) ** 2
    return cost


@inlined
def _highest(course: Course, work: Work, row: int) -> float:
    highest = -np.inf
    for constraint in range(course.constraints):
        highest = max(highest, work.levels[row, constraint])
    return highest


@helper
def _merit(course: Course, work: Work, row: int, margin: float, taken: int) -> float:
    """The least is the best. Of trajectories that end far outside, the later does so, the better."""
    return _cost(course, work, row, margin) + (course.horizon - taken) * (_highest(course, work, row) >= FAR_OUTSIDE)


@helper
def _room(program: Bytecode, course: Course, work: Work, law: int, place: int) -> tuple[float, float, float]:
    """The least and the most that this input of the plan may be, and its control's span, or 0 if it is finite."""
    control = place % program.controls
    low, high = course.controls.saturations[law, control, LOW], course.controls.saturations[law, control, HIGH]
    span = high - low if high - low < np.inf else 2 * (1 + abs(work.plans[TRIED, place]))
    span = 0.0 if is_finite_control(course.controls, control) else span
    return (-span, span, span) if work.is_offset[control] else (low, high, span)


@inlined
def _plan(
    program: Bytecode,
    targets: Targets,
    course: Course,
    work: Work,
    law: int,
    caution: float,
    has_input: bool,
    rounds: int,
) -> bool:
    """It spans the time up to the law's worst step. An offset keeps the feedback, but has no effect at a limit."""
    simulate(program, course, work, law, has_input, course.horizon, NOW, False)
    work.state[PLAN_STRIDE] = max(work.state[PEAK] // PLAN_INPUTS, 1)
    for place in range(PLAN_INPUTS * program.controls):
        work.plans[TRIED, place], work.saturated[place % program.controls] = 0.0, 0
    simulate(program, course, work, law, has_input, -PLAN_INPUTS * work.state[PLAN_STRIDE] - has_input, NOW, True)
    for place in range(PLAN_INPUTS * program.controls):
        control = place % program.controls
        work.is_offset[control] = work.saturated[control] < _MOSTLY * PLAN_INPUTS * work.state[PLAN_STRIDE]
        low, high, _ = _room(program, course, work, law, place)
        work.plans[TRIED, place] = 0.0 if work.is_offset[control] else min(max(work.plans[TRIED, place], low), high)
    taken = simulate(program, course, work, law, has_input, course.horizon, NOW, False)
    margin, trust = _FIRST_MARGIN, _FIRST_TRUST
    for _ in range(rounds):
        _find_slopes(program, course, work, law, has_input, taken)
        before, lasted = _merit(course, work, NOW, margin, taken), taken
        for _ in range(_RETREATS):
            _propose(program, course, work, law, margin, trust)
            lasted = simulate(program, course, work, law, has_input, course.horizon, OTHER, False)
            if _merit(course, work, OTHER, margin, lasted) < before:
                break
            trust, lasted = _longest_move(program, course, work, law) / 3, 0
        if lasted:
            for constraint in range(course.constraints):
                work.levels[NOW, constraint] = work.levels[OTHER, constraint]
            if _highest(course, work, NOW) < _TOLERANCE and _is_proved(
                program, targets, course, work, law, caution, has_input
            ):
                return True
        if _highest(course, work, NOW) < _TOLERANCE:  # then it is the tube's width that does not fit
            margin, trust = margin * _MARGIN_GROWTH, _FIRST_TRUST
        elif not lasted or _merit(course, work, NOW, margin, lasted) > _SLOW_GAIN * before:
            return False
        for place in range(0 if lasted else PLAN_INPUTS * program.controls):
            work.plans[TRIED, place] = work.plans[KEPT, place]
        taken, trust = lasted if lasted else taken, min(1.5 * trust, 1.0)
    return False


@inlined
def _longest_move(program: Bytecode, course: Course, work: Work, law: int) -> float:
    """As a share of its control's span. Where the limits are very wide, it is far less than was trusted."""
    longest = _NUDGE
    for place in range(PLAN_INPUTS * program.controls):
        _, _, span = _room(program, course, work, law, place)
        if span > 0:
            longest = max(longest, abs(work.plans[TRIED, place] - work.plans[KEPT, place]) / span)
    return longest


@inlined
def _find_slopes(program: Bytecode, course: Course, work: Work, law: int, has_input: bool, steps: int) -> None:
    """By differences. The plan is kept."""
    for place in range(PLAN_INPUTS * program.controls):
        value = work.plans[TRIED, place]
        _, high, span = _room(program, course, work, law, place)
        nudge = _NUDGE * (span if value + _NUDGE * span < high else -span)
        if nudge != 0:
            work.plans[TRIED, place] = value + nudge
            simulate(program, course, work, law, has_input, -steps, OTHER, False)
        for constraint in range(course.constraints):
            change = work.levels[OTHER, constraint] - work.levels[NOW, constraint]
            work.slopes[place, constraint] = change / nudge if nudge != 0 else 0.0
        work.plans[TRIED, place], work.plans[KEPT, place] = value, value


@inlined
def _propose(program: Bytecode, course: Course, work: Work, law: int, margin: float, trust: float) -> None:
    """Lowers the forecast cost one input at a time, within the saturation and the trusted distance."""
    forecast, cost = work.levels[FORECAST], _cost(course, work, NOW, margin)
    for constraint in range(course.constraints):
        forecast[constraint] = work.levels[NOW, constraint] + margin
    for place in range(PLAN_INPUTS * program.controls):
        work.plans[TRIED, place] = work.plans[KEPT, place]
    for turn in range(_SWEEPS * PLAN_INPUTS * program.controls):
        place = turn % (PLAN_INPUTS * program.controls)
        kept, value, slopes = work.plans[KEPT, place], work.plans[TRIED, place], work.slopes[place]
        low, high, span = _room(program, course, work, law, place)
        most = trust * span
        bend = _DAMPING * cost / most**2
        slope = bend * (value - kept)
        for constraint in range(course.constraints):
            if forecast[constraint] > 0:
                slope += slopes[constraint] * forecast[constraint]
                bend += slopes[constraint] ** 2
        if abs(slope / bend) < np.inf:
            moved = min(max(value - slope / bend, kept - most), kept + most)
            work.plans[TRIED, place] = min(max(moved, low), high)
            for constraint in range(course.constraints):
                forecast[constraint] += slopes[constraint] * (work.plans[TRIED, place] - value)
