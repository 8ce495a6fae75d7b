"""A core that is proved where a tube comes to rest: a box about it, to which all its trajectories return.

Lemma. If from each state of a box B the plant can be kept safe until, a step or more later, it is in B again, then it
can be kept safe forever. Let no change, guard or domain read some states. Then a trajectory that is shifted along them
is one too, so each may come back beyond a side of B, if all that the tube swept is still safe when it is extended
without end on that side.

So the tube is replaced by a box that holds it, and followed on. No equilibrium need be known, or be isolated.
"""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON, TINY, UP
from dsps.runtime.numerics.affine.boxes import is_future_safe, state_range
from dsps.runtime.numerics.affine.columns import spread_of
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    HIGH,
    LATCHES,
    LAW,
    LIMIT,
    LOW,
    MARK,
    PHASE,
    SLACK,
    SPREAD,
    STEPS,
    USED,
    Work,
    combine,
    radius,
    set_interval,
    set_range,
    widen,
)
from dsps.runtime.numerics.affine.program import CLIPPED, FIRST_STATE, Bytecode
from dsps.runtime.numerics.funnel.cores.facets import along
from dsps.runtime.numerics.funnel.cores.stopping import around_the_seams
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

# A law's reference follows the tube; it is fixed; the tube has been replaced by the box.
MOVING, HOLDING, RETURNING = range(3)
# Of a state: it returns, to one value or to wherever it was slow; it drifts; its habit keeps it in the box.
RETURNS, STAYS, DRIFTS, IS_KEPT = range(4)

_SLOW = 2e-3  # of a state's width, in one stride
_ROOM = 0.1  # of the tube's extent along each edge of the box, and of its greatest
_PATIENCE, _MOST_LATCHES = 12, 3  # strides for one box; and boxes


class Holds(NamedTuple):
    """The box is anchor + edges @ y, with |y| <= halves. Only the rows and columns of states that return are not 0."""

    of_law: Integers  # the hold that each law leads to, or -1
    laws: Integers
    roles: Integers
    edges: Floats
    normals: Floats  # the nearest doubles to the inverse of `edges`
    floors: Floats  # the least half width
    strides: Integers  # about a time constant, in steps
    widths: Floats  # of the states


@helper
def _extent(program: Bytecode, holds: Holds, work: Work, hold: int, row: int) -> float:
    """Bounds |y| along one edge. `along` has room for the rounding of the normal."""
    value, slack, _ = along(program, work, holds.normals[hold, row], work.anchor)
    combine(work, holds.normals[hold, row], FIRST_STATE, program.states)
    return (abs(value) + slack + spread_of(work.combination, program.ball, work.state[USED])) * UP


@helper
def _fits(program: Bytecode, holds: Holds, work: Work, hold: int) -> bool:
    for row in range(program.states):
        if holds.roles[hold, row] <= STAYS and not _extent(program, holds, work, hold, row) <= work.halves[row]:
            return False
    return True


@helper
def _box_about(program: Bytecode, holds: Holds, work: Work, hold: int, room: float) -> None:
    """It holds the enclosure, with so many times the usual room."""
    most = 0.0
    for axis in range(program.states):
        work.anchor[axis] = work.values[FIRST_STATE + axis, CENTRE]
    for row in range(program.states):
        work.halves[row] = _extent(program, holds, work, hold, row) if holds.roles[hold, row] <= STAYS else 0.0
        most = max(most, work.halves[row])
    for row in range(program.states):
        work.halves[row] += room * (_ROOM * (work.halves[row] + most) + holds.floors[hold])
    work.state[MARK] = work.state[STEPS]


@inlined
def settle(program: Bytecode, holds: Holds, work: Work, caution: float) -> bool:
    """Moves the tube on to its next phase when it is ready. False if it is not going to return."""
    hold, phase = holds.of_law[work.state[LAW]], work.state[PHASE]
    waited = work.state[STEPS] - work.state[MARK]
    if hold < 0 or 0 <= waited < holds.strides[hold] * (_PATIENCE if phase == RETURNING else 1):
        return True
    if phase == MOVING:
        if waited > 0 and _is_slow(program, holds, work, hold):
            work.state[PHASE], work.state[LAW] = HOLDING, holds.laws[hold]
    elif phase == RETURNING or _fits(program, holds, work, hold):
        # A branch that has ended in one box rests on that box's proof.
        if not 0 <= work.state[LATCHES] < _MOST_LATCHES:
            return False
        _box_about(program, holds, work, hold, 1 + caution / 4)
        _latch(program, holds, work, hold)
        return True
    _box_about(program, holds, work, hold, 0.4)
    return True


@inlined
def _is_slow(program: Bytecode, holds: Holds, work: Work, hold: int) -> bool:
    for axis in range(program.states):
        moved = abs(work.values[FIRST_STATE + axis, CENTRE] - work.anchor[axis])
        least = _SLOW * holds.widths[axis] + radius(work, FIRST_STATE + axis)
        for edge in range(program.states):
            least += abs(holds.edges[hold, axis, edge]) * holds.floors[hold]
        if holds.roles[hold, axis] == RETURNS and not moved < least:
            return False
    return True


@inlined
def _latch(program: Bytecode, holds: Holds, work: Work, hold: int) -> None:
    for axis in range(program.states):
        low, high = state_range(program, work, axis)
        if program.habits[axis] == CLIPPED:
            low, high = min(low, program.clips[axis, LOW]), max(high, program.clips[axis, HIGH])
        work.latched[axis, LOW], work.latched[axis, HIGH] = low, high
    used = program.ball + program.states
    work.state[USED] = used
    for axis in range(program.states):
        register = FIRST_STATE + axis
        if holds.roles[hold, axis] > STAYS:
            set_range(work, register, work.latched[axis, LOW], work.latched[axis, HIGH])
            continue
        set_interval(work, register, work.anchor[axis], 0.0)
        widen(work, register, used)
        for edge in range(program.states):
            work.forms[register, program.ball + edge] = holds.edges[hold, axis, edge] * work.halves[edge]
        work.values[register, SPREAD] = spread_of(work.forms[register], program.ball, used)
        work.values[register, SLACK] = work.values[register, SPREAD] * EPSILON + TINY
    for axis in range(program.states):
        work.swept[axis, LOW], work.swept[axis, HIGH] = state_range(program, work, axis)
    work.state[LIMIT] = work.state[USED] + 2 * program.ball
    work.state[PHASE] = RETURNING
    work.state[LATCHES] += 1


@inlined
def has_returned(program: Bytecode, holds: Holds, work: Work) -> bool:
    """Every enclosure since the box must pass through here, so that `swept` holds it."""
    hold, is_extended = holds.of_law[work.state[LAW]], False
    for axis in range(program.states):
        low, high = state_range(program, work, axis)
        swept, latched = work.swept[axis], work.latched[axis]
        swept[LOW], swept[HIGH] = min(swept[LOW], low), max(swept[HIGH], high)
        drifts, is_periodic = holds.roles[hold, axis] == DRIFTS, program.wraps[axis, 1] != 0
        work.future[axis, LOW] = -np.inf if drifts and (is_periodic or low < latched[LOW]) else swept[LOW]
        work.future[axis, HIGH] = np.inf if drifts and (is_periodic or high > latched[HIGH]) else swept[HIGH]
        is_extended |= drifts
    if work.state[STEPS] == work.state[MARK] or not _fits(program, holds, work, hold):
        return False
    around_the_seams(program, work)
    if is_extended and not is_future_safe(program, work):
        return False
    for axis in range(program.states):
        work.swept[axis, LOW], work.swept[axis, HIGH] = work.future[axis, LOW], work.future[axis, HIGH]
    work.state[LATCHES] = -1
    return True
