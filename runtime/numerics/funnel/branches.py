"""The branches of a tube: where trajectories part, by a mode or at a seam, each part has an enclosure."""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.runtime.numerics.affine.columns import set_columns, spread_of
from dsps.runtime.numerics.affine.forms import CENTRE, HAS_PARTED, LIMIT, SLACK, SPREAD, USED, Work, reach, widen
from dsps.runtime.numerics.affine.program import FIRST_STATE, Bytecode
from dsps.runtime.numerics.jit import helper, inlined

_START, _WIDTH, _DOUBT = range(3)  # columns of `wraps`
_MOST_TURNS = 2.0**40


@inlined
def load_branch(program: Bytecode, work: Work, side: int, place: int) -> None:
    """Into the states' registers; its place becomes empty."""
    used = work.branch_states[side, place, USED]
    for axis in range(program.states):
        count = used if work.branch_values[side, place, axis, SPREAD] != 0 else 0
        set_columns(work.forms[FIRST_STATE + axis], work.branches[side, place, axis], 1.0, 0, count)
        for part in range(3):
            work.values[FIRST_STATE + axis, part] = work.branch_values[side, place, axis, part]
        work.counts[FIRST_STATE + axis] = count
    work.state[USED] = used
    work.state[LIMIT] = work.branch_states[side, place, LIMIT]
    work.branch_states[side, place, USED] = 0


@helper
def store_next(program: Bytecode, work: Work, side: int, history: int, branches: int) -> bool:
    """Stores the next states, wrapped, among so many branches. False if they reach all round a periodic state.

    Across a seam both shifts are stored whole, which holds every wrapped state and some more.
    """
    shifts = 1
    for axis in range(program.states):
        if program.wraps[axis, _WIDTH] != 0:
            least, most = _turns(program, work, axis)
            if not (most - least <= 1 and abs(least) < _MOST_TURNS and shifts <= branches):
                return False
            shifts *= 2 if most > least else 1
            work.state[HAS_PARTED] |= shifts > 1
    for shift in range(shifts):
        _wrap(program, work, shift)
        place = (history * shifts + shift) % branches
        if not work.branch_states[side, place, USED]:
            _store(program, work, side, place)
        elif branches == 1:
            _join_forms(program, work, side, place)
        else:
            _join_boxes(program, work, side, place)
    return True


@inlined
def _turns(program: Bytecode, work: Work, axis: int) -> tuple[float, float]:
    """The least and the most whole turns by which a next state may be past its range."""
    register, wrap = program.first_next + axis, program.wraps[axis]
    turns = (work.values[register, CENTRE] - wrap[_START]) / wrap[_WIDTH]
    doubt = (reach(work, register) + (abs(turns) + 2) * 4 * wrap[_DOUBT]) / wrap[_WIDTH] * UP
    return np.floor(turns - doubt * UP), np.floor(turns + doubt * UP)


@inlined
def _wrap(program: Bytecode, work: Work, shift: int) -> None:
    """Into `wrapped`. The bits of `shift` say, for each state that lies across its seam, which side is meant."""
    for axis in range(program.states):
        values, wrap = work.values[program.first_next + axis], program.wraps[axis]
        centre, slack = values[CENTRE], values[SLACK]
        if wrap[_WIDTH] != 0:
            turns, most = _turns(program, work, axis)
            if most > turns:
                turns, shift = turns + shift % 2, shift // 2
            if turns != 0:
                slack = (slack + abs(turns) * 2 * wrap[_DOUBT] + abs(centre) * FEW_ROUNDINGS) * UP
                centre -= turns * wrap[_WIDTH]
        work.wrapped[axis, CENTRE], work.wrapped[axis, SLACK] = centre, slack
        work.wrapped[axis, SPREAD] = values[SPREAD]


@inlined
def _store(program: Bytecode, work: Work, side: int, place: int) -> None:
    used = work.state[USED]
    for axis in range(program.states):
        for part in range(3):
            work.branch_values[side, place, axis, part] = work.wrapped[axis, part]
        if work.wrapped[axis, SPREAD] != 0:
            widen(work, program.first_next + axis, used)
            set_columns(work.branches[side, place, axis], work.forms[program.first_next + axis], 1.0, 0, used)
    work.branch_states[side, place, USED] = used
    work.branch_states[side, place, LIMIT] = work.state[LIMIT]


@inlined
def _join_boxes(program: Bytecode, work: Work, side: int, place: int) -> None:
    for axis in range(program.states):
        old, new = work.branch_values[side, place, axis], work.wrapped[axis]
        old_half, new_half = (old[SPREAD] + old[SLACK]) * UP, (new[SPREAD] + new[SLACK]) * UP
        low = min(old[CENTRE] - old_half, new[CENTRE] - new_half)
        high = max(old[CENTRE] + old_half, new[CENTRE] + new_half)
        is_known = abs(old[CENTRE]) + old_half + abs(new[CENTRE]) + new_half < np.inf
        old[CENTRE], old[SPREAD] = low / 2 + high / 2, 0.0
        old[SLACK] = ((high - low) / 2 + (abs(low) + abs(high)) * FEW_ROUNDINGS) * UP + TINY if is_known else np.inf
    work.branch_states[side, place, USED] = program.ball


@inlined
def _join_forms(program: Bytecode, work: Work, side: int, place: int) -> None:
    """Each of two forms is their mean, plus or minus half their difference. Forms of one parent differ little."""
    before = work.branch_states[side, place, USED]
    used = max(before, work.state[USED])
    has_room = used < program.room
    for axis in range(program.states):
        old, new = work.branch_values[side, place, axis], work.wrapped[axis]
        form, other = work.branches[side, place, axis], work.forms[program.first_next + axis]
        count, difference = before if old[SPREAD] != 0 else 0, work.combination
        widen(work, program.first_next + axis, used)
        for column in range(used):
            own = form[column] if column < count else 0.0
            form[column], difference[column] = (own + other[column]) / 2, (own - other[column]) / 2
        centre, apart = (old[CENTRE] + new[CENTRE]) / 2, (old[CENTRE] - new[CENTRE]) / 2
        sizes = abs(centre) + abs(apart) + old[SPREAD] + new[SPREAD]
        slack = old[SLACK] + new[SLACK] + spread_of(difference, program.ball, used) + sizes * FEW_ROUNDINGS
        form[used] = apart
        old[CENTRE], old[SPREAD] = centre, spread_of(form, program.ball, used + has_room)
        old[SLACK] = (slack + (0.0 if has_room else abs(apart))) * UP
    work.branch_states[side, place, USED] = used + has_room
