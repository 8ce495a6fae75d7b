"""Affine forms in registers, and their sums.

A register holds centre + l . eta + g . epsilon, within its slack. The unknowns are shared by all registers: eta lies in
the unit ball and has the first columns, and each epsilon lies in [-1, 1]. Slack is a register's own, and takes each
rounding. NaN or an infinite slack means that nothing is known, and passes no test.
"""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.runtime.numerics.affine.columns import add_columns, fill_columns, set_columns, spread_of
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

CENTRE, SPREAD, SLACK = range(3)  # columns of `values`; the spread bounds |l|_2 + |g|_1
LOW, HIGH = range(2)  # the ends of an interval

# Entries of `state`.
USED = 0  # columns
LIMIT = 1  # of those, past which the order is reduced
IS_KINKED = 2  # whether a SIGN has met both sides of 0
HALVINGS = 3  # from the period to a flow's integration step
LAST_FAILED = 4  # facet of a core
HAS_PARTED = 5  # whether the tube has branched
CORE_LAW = 6  # of the core last entered
STEPS = 7  # of this tube
SPENT = 8  # steps, of many tubes
INSTRUCTIONS = 9  # run, or work that is worth so many
LAW = 10  # that the tube is under now
PHASE = 11  # of its settling
MARK = 12  # the step at which that was last looked at
LATCHES = 13  # boxes that it has been asked to return to; -1 once a branch has
COASTING = 14  # the stopping core whose signs the given input keeps, or -1
PLAN_STRIDE = 15  # steps for each input of the plan, or 0 with none
PEAK = 16  # the step at which a simulated trajectory was least safe
_ENTRIES = 17
PLAN_INPUTS = 3

_OWN_GENERATOR = 0.02  # of the spread: a larger remainder gets one, so that its uses can cancel
_STACK_HEIGHT = 256


class Work(NamedTuple):
    """One thread's working space."""

    forms: Floats  # (registers, columns); past its count, a row holds rubbish
    values: Floats  # (registers, 3)
    counts: Integers
    state: Integers
    start: Floats  # (n, 2): the box that a tube starts from
    inputs: Floats  # (5, m): the first step's inputs, and those that the filter keeps
    branches: Floats  # (2, branches, n, columns): the enclosures of this step and of the next
    branch_values: Floats  # (2, branches, n, 3)
    branch_states: Integers  # (2, branches, 2): USED, or 0 in an empty place, and LIMIT
    wrapped: Floats  # (n, 3): the next states' values, whole turns away
    combination: Floats  # (columns,): of several forms, for a moment
    lengths: Floats  # (columns,): of each column, in some metric
    shape: Floats  # (ball, ball): of an ellipsoid
    moves: Floats  # (ball, 2): how far back and forth each state may go in one integration step
    guesses: Floats  # (ball, 2): at wider moves
    remainders: Floats  # (ball, 3): of that step's series
    stack: Integers  # of a search in a paving
    boxes: Floats  # (registers, 2): each register as a plain interval
    numbers: Floats  # (registers,): and as a plain number
    future: Floats  # (n, 2): a box that is to hold every later state
    anchor: Floats  # (n,): the middle of the box that a tube is to return to
    halves: Floats  # (n,): its half widths
    latched: Floats  # (n, 2): each state's range as it began
    swept: Floats  # (n, 2): and since
    plans: Floats  # (2, PLAN_INPUTS * m): the inputs of a manoeuvre, and those of the best so far
    is_offset: Integers  # (m,): whether they are added to the law's, or else take their place
    saturated: Integers  # (m,): for how many of the plan's steps the law is at a limit
    levels: Floats  # (4, constraints): the highest of each along a trajectory
    slopes: Floats  # (PLAN_INPUTS * m, constraints): of those


def working_space(program: Bytecode, constraints: int = 0) -> Work:
    size, registers, ball, columns = program.states, len(program.centres), program.ball, program.columns
    return Work(
        forms=np.zeros((registers, columns)),
        values=np.zeros((registers, 3)),
        counts=np.zeros(registers, np.int64),
        state=np.zeros(_ENTRIES, np.int64),
        start=np.zeros((size, 2)),
        inputs=np.zeros((5, program.controls)),
        branches=np.zeros((2, program.branches, size, columns)),
        branch_values=np.zeros((2, program.branches, size, 3)),
        branch_states=np.zeros((2, program.branches, 2), np.int64),
        wrapped=np.zeros((size, 3)),
        combination=np.zeros(columns),
        lengths=np.zeros(columns),
        shape=np.zeros((ball, ball)),
        moves=np.zeros((ball, 2)),
        guesses=np.zeros((ball, 2)),
        remainders=np.zeros((ball, 3)),
        stack=np.zeros(_STACK_HEIGHT, np.int64),
        boxes=np.zeros((registers, 2)),
        numbers=np.zeros(registers),
        future=np.zeros((size, 2)),
        anchor=np.zeros(size),
        halves=np.zeros(size),
        latched=np.zeros((size, 2)),
        swept=np.zeros((size, 2)),
        plans=np.zeros((2, PLAN_INPUTS * program.controls)),
        is_offset=np.zeros(program.controls, np.int64),
        saturated=np.zeros(program.controls, np.int64),
        levels=np.zeros((4, constraints)),
        slopes=np.zeros((PLAN_INPUTS * program.controls, constraints)),
    )


@inlined
def load_constants(program: Bytecode, work: Work) -> None:
    """Before any code runs in a working space, which must begin as all zeros."""
    for register in range(program.centres.shape[0]):
        value = program.centres[register]
        if value != 0:
            set_interval(work, register, value, 0.0)
            work.boxes[register, LOW], work.boxes[register, HIGH], work.numbers[register] = value, value, value


@inlined
def radius(work: Work, register: int) -> float:
    return (work.values[register, SPREAD] + work.values[register, SLACK]) * UP


@inlined
def reach(work: Work, register: int) -> float:
    """As `radius`, with room for the rounding of the centre plus or minus it."""
    return (radius(work, register) + abs(work.values[register, CENTRE]) * FEW_ROUNDINGS) * UP


@inlined
def set_interval(work: Work, register: int, centre: float, slack: float) -> None:
    values = work.values[register]
    values[CENTRE], values[SPREAD], values[SLACK] = centre, 0.0, slack
    work.counts[register] = 0


@inlined
def about_middle(low: float, high: float) -> tuple[float, float]:
    """A centre and a radius. A point keeps a radius of 0."""
    middle = low if low == high else low / 2 + high / 2
    return middle, max(high - middle, middle - low) * UP


@inlined
def clamped(value: float, ends: Floats) -> float:
    return min(max(value, ends[LOW]), ends[HIGH])


@helper
def set_range(work: Work, register: int, low: float, high: float) -> None:
    """With a generator of its own, unless it is all but a point."""
    centre, half = about_middle(low, high)
    is_wide = half > 4 * FEW_ROUNDINGS * abs(centre)
    set_interval(work, register, centre, 0.0 if is_wide else half)
    if is_wide:
        add_generator(work, register, half)


@inlined
def widen(work: Work, register: int, count: int) -> None:
    fill_columns(work.forms[register], 0.0, work.counts[register], count)
    work.counts[register] = max(work.counts[register], count)


@helper
def add_generator(work: Work, register: int, size: float) -> None:
    used = work.state[USED]
    widen(work, register, used + 1)
    work.forms[register, used] = size
    work.values[register, SPREAD] = (work.values[register, SPREAD] + size) * UP
    work.state[USED] = used + 1


@inlined
def _add_scaled_columns(work: Work, target: int, source: int, weight: float) -> None:
    held, count = work.counts[target], work.counts[source]
    if count:
        add_columns(work.forms[target], work.forms[source], weight, min(held, count))
        set_columns(work.forms[target], work.forms[source], weight, held, count)
        work.counts[target] = max(held, count)


@inlined
def add_scaled(work: Work, target: int, source: int, weight: float, doubt: float) -> None:
    """The true weight is within `doubt`, which must cover this term's rounding too. `finish` must follow."""
    _add_scaled_columns(work, target, source, weight)
    into, term = work.values[target], work.values[source]
    into[CENTRE] += weight * term[CENTRE]
    into[SLACK] += abs(weight) * term[SLACK] + doubt * (abs(term[CENTRE]) + term[SPREAD] + term[SLACK])


@inlined
def add_deviation(work: Work, target: int, source: int, weight: float) -> None:
    """Adds weight * (source - its centre). `finish` must follow."""
    _add_scaled_columns(work, target, source, weight)
    work.values[target, SLACK] += abs(weight) * (work.values[source, SLACK] + FEW_ROUNDINGS * radius(work, source))


@inlined
def finish(program: Bytecode, work: Work, target: int, remainder: float) -> None:
    count, values = work.counts[target], work.values[target]
    values[SPREAD] = spread_of(work.forms[target], program.ball, count) if count else 0.0
    if count and remainder > _OWN_GENERATOR * values[SPREAD] and work.state[USED] < program.room:
        add_generator(work, target, remainder * UP)
        remainder = 0.0
    is_finite = abs(values[CENTRE]) < np.inf  # a sum that overflowed on its way may have any value
    values[SLACK] = (values[SLACK] + remainder) * UP + TINY if is_finite else np.inf


@helper
def combine(work: Work, weights: Floats, first: int, count: int) -> None:
    """The columns of a weighted sum of so many registers, into `combination`. The caller allows for its rounding."""
    fill_columns(work.combination, 0.0, 0, work.state[USED])
    for place in range(count):
        if weights[place] != 0:
            add_columns(work.combination, work.forms[first + place], weights[place], work.counts[first + place])
