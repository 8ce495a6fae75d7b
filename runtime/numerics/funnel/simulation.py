"""One trajectory in plain doubles, with each disturbance at its middle. It only tells which tubes to follow."""

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.numerics.affine.assembler import EVERYWHERE
from dsps.runtime.numerics.affine.forms import HIGH, LOW, PEAK, PLAN_INPUTS, PLAN_STRIDE, SPENT, Work, about_middle
from dsps.runtime.numerics.affine.numbers import run_on_numbers
from dsps.runtime.numerics.affine.operations import output
from dsps.runtime.numerics.affine.program import (
    FIELD,
    FIRST_PROBE,
    FIRST_STATE,
    FIRST_SYMBOL,
    FLOWING,
    GUARDS,
    OWN_FLOW,
    SEGMENT,
    SYMBOLS,
    Bytecode,
)
from dsps.runtime.numerics.funnel.inputs import (
    GIVEN,
    TRIED,
    is_finite_control,
    nearest_value,
    planned_offset,
    planned_place,
)
from dsps.runtime.numerics.funnel.tube import Course
from dsps.runtime.numerics.jit import helper, inlined

NOW, OTHER, FORECAST, LAST = range(4)  # rows of `Work.levels`
FAR_OUTSIDE = 1.0  # as a level, which is about -1 where the safe set is deepest
_CALM_STEPS, _FAINT = 8, 0.05  # and a rise of a level, over the horizon
_CHEAPER = 16  # times, than a tube's step


@helper
def simulate(
    program: Bytecode, course: Course, work: Work, law: int, has_input: bool, steps: int, row: int, records: bool
) -> int:
    """Leaves each constraint's highest level in that row of `levels`, and returns the steps that it took.

    It ends once it is far outside, or no constraint has come on for a while; if `steps` is negative, after so many.
    With `records`, it follows the law alone, and the plan takes the law's inputs.
    """
    numbers, levels, before, highest = work.numbers, work.levels[row], work.levels[LAST], -np.inf
    for axis in range(program.states):
        numbers[FIRST_STATE + axis] = about_middle(work.start[axis, LOW], work.start[axis, HIGH])[0]
    for place in range(program.controls, course.ranges.shape[0]):
        numbers[FIRST_STATE + program.states + place] = (course.ranges[place, LOW] + course.ranges[place, HIGH]) / 2
    for constraint in range(course.constraints):
        levels[constraint], before[constraint] = -np.inf, -np.inf
    taken, threatened = 0, PLAN_INPUTS * work.state[PLAN_STRIDE]
    while taken < -steps or (taken < steps and highest < FAR_OUTSIDE and taken < threatened * 5 // 4 + _CALM_STEPS):
        _simulated_inputs(program, course, work, law, taken - has_input, records)
        _advance(program, course, work)
        run_on_numbers(program, work, program.first_law + program.laws)
        taken += 1
        for constraint in range(course.constraints):
            level = numbers[output(program, program.first_law + program.laws, constraint)]
            level = level if level < 10 * FAR_OUTSIDE else 10 * FAR_OUTSIDE
            if (level - before[constraint]) * course.horizon > max(-level, _FAINT) and level >= levels[constraint]:
                threatened = max(threatened, taken)
            levels[constraint], before[constraint] = max(levels[constraint], level), level
            if level > highest:
                highest, work.state[PEAK] = level, taken - has_input
    work.state[SPENT] += 1 + taken // _CHEAPER
    return taken


@inlined
def _simulated_inputs(program: Bytecode, course: Course, work: Work, law: int, step: int, records: bool) -> None:
    """Step -1 has the given input."""
    numbers, first = work.numbers, FIRST_STATE + program.states
    place = planned_place(program, work, step) if step >= 0 else -1
    for axis in range(program.states):
        numbers[program.first_reference + axis] = numbers[FIRST_STATE + axis]
    for control in range(program.controls):
        numbers[program.first_offset + control] = planned_offset(work, -1 if records else place, control)
    run_on_numbers(program, work, program.first_law + law)
    for control in range(program.controls):
        value, ends = numbers[first + control], course.controls.saturations[law, control]
        if step < 0:
            numbers[first + control] = work.inputs[GIVEN, control]
        elif is_finite_control(course.controls, control):
            numbers[first + control] = nearest_value(course.controls, control, value)
        elif place >= 0 and records:
            work.plans[TRIED, place + control] += value / work.state[PLAN_STRIDE]
            work.saturated[control] += min(value - ends[LOW], ends[HIGH] - value) <= EPSILON * abs(value)
        elif place >= 0 and not work.is_offset[control]:
            numbers[first + control] = work.plans[TRIED, place + control]


@inlined
def _advance(program: Bytecode, course: Course, work: Work) -> None:
    """Under the first mode that fires."""
    numbers, mode = work.numbers, 0
    if program.modes.shape[0] > 1:
        run_on_numbers(program, work, GUARDS)
        while mode + 1 < program.modes.shape[0] and numbers[output(program, GUARDS, 1 + mode)] != EVERYWHERE:
            mode += 1
    run_on_numbers(program, work, program.modes[mode, SEGMENT])
    for _ in range(course.substeps if program.flows.shape[0] and program.modes[mode, OWN_FLOW] >= 0 else 0):
        _midpoint_step(program, work, program.modes[mode, OWN_FLOW], program.period / course.substeps)
    for axis in range(program.states):
        value, start, turn = numbers[program.first_next + axis], program.wraps[axis, 0], program.wraps[axis, 1]
        numbers[FIRST_STATE + axis] = value - turn * np.floor((value - start) / turn) if turn != 0 else value


@inlined
def _midpoint_step(program: Bytecode, work: Work, flow: int, length: float) -> None:
    numbers, about = work.numbers, program.flows[flow]
    for stage in range(3):
        for place in range(about[SYMBOLS]):
            symbol = program.flow_symbols[about[FIRST_SYMBOL] + place]
            is_moved = stage > 0 and place < about[FLOWING]
            move = stage * length / 2 * numbers[output(program, about[FIELD], 1 + place)] if is_moved else 0.0
            numbers[symbol if stage == 2 else about[FIRST_PROBE] + place] = numbers[symbol] + move
        if stage < 2:
            run_on_numbers(program, work, about[FIELD])
