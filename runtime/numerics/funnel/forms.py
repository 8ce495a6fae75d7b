"""Affine forms in registers, and their sums.

A register holds centre + l . eta + g . epsilon, within its slack. The unknowns are shared by all registers: eta lies in
the unit ball and has the first columns, and each epsilon lies in [-1, 1]. Slack is a register's own, and takes each
rounding. NaN or an infinite slack means that nothing is known, and passes no test.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.numerics.funnel.program import BALL, COLUMNS, CONTROLS, MEMBERS, ROOM, STATES, Program
from dsps.runtime.numerics.jit import inlined, unordered
from dsps.runtime.support.arrays import Floats, Integers

CENTRE, SPREAD, SLACK = range(3)  # columns of `values`; the spread bounds |l|_2 + |g|_1
# Entries of `state`: the columns in use, and how many of them call for merging; whether a SIGN met a kink; by how many
# halvings a flow's parts are shorter than the period; the facet that last failed; whether runs have parted; the law
# of the core last entered; the steps of this funnel, and of many.
USED, LIMIT, IS_KINKED, HALVINGS, HINT, HAS_PARTED, CORE_LAW, STEPS, SPENT = range(9)

UP = 1 + 2.0**-38  # above the rounding of any sum of sizes here, which has under 2^14 terms
ROUNDING = 2.0**-50  # of a few operations
TINY = 1e-140  # above all that underflow takes, also from a sum of squares; and its square is not subnormal
_OWN_GENERATOR = 0.02  # of the spread: a larger remainder gets one, so that its uses can cancel


class Work(NamedTuple):
    """One thread's working space."""

    forms: Floats  # (registers, columns); past its count, a row holds rubbish
    values: Floats  # (registers, 3)
    counts: Integers
    state: Integers
    members: Floats  # (2, members, n, columns): the enclosures of this step and of the next
    member_values: Floats  # (2, members, n, 3)
    member_states: Integers  # (2, members, 2): USED, or 0 in an empty place, and LIMIT
    start: Floats  # (n, 2): centres and radii
    inputs: Floats  # (4, m): the first step's input, and those that `filtering` keeps
    importance: Floats  # of each column
    square: Floats  # (ball, ball)
    moves: Floats  # (ball, 4): how far a flow's states go in one part, and their remainders
    stack: Integers


def working_space(program: Program, stack_height: int) -> Work:
    size, controls, ball, columns, members = program.sizes[[STATES, CONTROLS, BALL, COLUMNS, MEMBERS]].tolist()
    values = np.zeros((len(program.centres), 3))
    values[:, CENTRE] = program.centres
    return Work(
        forms=np.zeros((len(values), columns)),
        values=values,
        counts=np.zeros(len(values), np.int64),
        state=np.zeros(SPENT + 1, np.int64),
        members=np.zeros((2, members, size, columns)),
        member_values=np.zeros((2, members, size, 3)),
        member_states=np.zeros((2, members, 2), np.int64),
        start=np.zeros((size, 2)),
        inputs=np.zeros((4, controls)),
        importance=np.zeros(columns),
        square=np.zeros((ball, ball)),
        moves=np.zeros((ball, 4)),
        stack=np.zeros(stack_height, np.int64),
    )


@unordered
def spread_of(row: Any, ball: int, count: int) -> float:
    squares = sizes = 0.0
    for column in range(np.uint64(min(ball, count))):
        squares += row[column] * row[column]
    for column in range(np.uint64(ball), np.uint64(count)):
        sizes += abs(row[column])
    return float(np.sqrt(squares) + sizes) * UP + TINY


@inlined
def radius(work: Any, register: Any) -> Any:
    return (work.values[register, SPREAD] + work.values[register, SLACK]) * UP


@inlined
def reach(work: Any, register: Any) -> Any:
    """As `radius`, with room for the rounding of the centre plus or minus it."""
    return (radius(work, register) + abs(work.values[register, CENTRE]) * ROUNDING) * UP


@inlined
def set_interval(work: Any, register: Any, centre: float, slack: float) -> None:
    work.values[register, CENTRE], work.values[register, SPREAD], work.values[register, SLACK] = centre, 0.0, slack
    work.counts[register] = 0


@inlined
def widen(work: Any, register: Any, count: int) -> None:
    for column in range(np.uint64(work.counts[register]), np.uint64(count)):
        work.forms[register, column] = 0.0
    work.counts[register] = max(work.counts[register], count)


@inlined
def add_generator(work: Any, register: Any, size: float) -> None:
    used = work.state[USED]
    widen(work, register, used + 1)
    work.forms[register, used] = size
    work.values[register, SPREAD] = (work.values[register, SPREAD] + size) * UP
    work.state[USED] = used + 1


@inlined
def add_scaled(work: Any, target: Any, source: Any, weight: float, doubt: float) -> None:
    """The true weight is within `doubt`, which must cover this term's rounding too. `finish` must follow."""
    values, into, row = work.values, work.forms[target], work.forms[source]
    count = np.uint64(work.counts[source])
    shared = min(np.uint64(work.counts[target]), count)
    for column in range(shared):
        into[column] += weight * row[column]
    for column in range(shared, count):
        into[column] = weight * row[column]
    work.counts[target] = max(work.counts[target], work.counts[source])
    size = abs(values[source, CENTRE]) + values[source, SPREAD] + values[source, SLACK]
    values[target, CENTRE] += weight * values[source, CENTRE]
    values[target, SLACK] += abs(weight) * values[source, SLACK] + doubt * size


@inlined
def finish(program: Any, work: Any, target: Any, remainder: float) -> None:
    count, values = work.counts[target], work.values
    values[target, SPREAD] = spread_of(work.forms[target], program.sizes[BALL], count) if count else 0.0
    if count and remainder > _OWN_GENERATOR * values[target, SPREAD] and work.state[USED] < program.sizes[ROOM]:
        add_generator(work, target, remainder * UP)
        remainder = 0.0
    is_finite = abs(values[target, CENTRE]) < np.inf  # a sum that overflowed on its way may have any value
    values[target, SLACK] = (values[target, SLACK] + remainder) * UP + TINY if is_finite else np.inf


@inlined
def add_deviation(work: Any, target: Any, source: Any, weight: float) -> None:
    """Adds weight * (source - its centre). `finish` must follow."""
    centre, slack = work.values[target, CENTRE], work.values[target, SLACK]
    add_scaled(work, target, source, weight, 0.0)
    work.values[target, CENTRE] = centre
    work.values[target, SLACK] = slack + abs(weight) * (work.values[source, SLACK] + ROUNDING * radius(work, source))


@inlined
def copy_row(source: Any, target: Any, count: int) -> None:
    for column in range(np.uint64(count)):
        target[column] = source[column]
