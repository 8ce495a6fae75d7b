"""The members of a funnel: where runs part, by a mode or at a periodic state's seam, each part has an enclosure."""

from typing import Any

import numpy as np

from dsps.runtime.numerics.funnel.forms import (
    CENTRE,
    HAS_PARTED,
    LIMIT,
    ROUNDING,
    SLACK,
    SPREAD,
    TINY,
    UP,
    USED,
    copy_row,
    reach,
    spread_of,
    widen,
)
from dsps.runtime.numerics.funnel.program import BALL, FIRST_NEXT, FIRST_STATE, ROOM, STATES
from dsps.runtime.numerics.jit import helper, inlined

_MOST_TURNS = 2.0**40


@inlined
def load(program: Any, work: Any, side: int, place: int) -> None:
    """Into the states' registers; its place becomes empty."""
    used = work.member_states[side, place, USED]
    for axis in range(program.sizes[STATES]):
        count = used if work.member_values[side, place, axis, SPREAD] != 0 else 0
        copy_row(work.members[side, place, axis], work.forms[FIRST_STATE + axis], count)
        copy_row(work.member_values[side, place, axis], work.values[FIRST_STATE + axis], 3)
        work.counts[FIRST_STATE + axis] = count
    work.state[USED], work.state[LIMIT] = used, work.member_states[side, place, LIMIT]
    work.member_states[side, place, USED] = 0


@helper
def pass_on(program: Any, work: Any, side: int, history: int, members: int) -> bool:
    """Stores the next states, wrapped, among so many members. False if they reach all round a periodic state.

    Across a seam both shifts are stored whole, which holds every wrapped state and some more.
    """
    size, first, choices = program.sizes[STATES], program.sizes[FIRST_NEXT], 1
    for axis in range(size):
        if program.wraps[axis, 1]:
            least, most = _turns(program, work, axis)
            if not (most - least <= 1 and abs(least) < _MOST_TURNS and choices <= members):
                return False
            choices *= 2 if most > least else 1
            work.state[HAS_PARTED] |= choices > 1
    for choice in range(choices):
        rest = choice
        for axis in range(size):
            centre, slack = work.values[first + axis, CENTRE], work.values[first + axis, SLACK]
            if program.wraps[axis, 1]:
                turns, most = _turns(program, work, axis)
                if most > turns:
                    turns, rest = turns + rest % 2, rest // 2
                if turns:
                    slack = (slack + abs(turns) * 2 * program.wraps[axis, 2] + abs(centre) * ROUNDING) * UP
                    centre -= turns * program.wraps[axis, 1]
            work.moves[axis, 0], work.moves[axis, 1] = centre, slack
        _store(program, work, side, (history * choices + choice) % members, members == 1)
    return True


@inlined
def _turns(program: Any, work: Any, axis: int) -> tuple[float, float]:
    register, low, width = program.sizes[FIRST_NEXT] + axis, program.wraps[axis, 0], program.wraps[axis, 1]
    turns = (work.values[register, CENTRE] - low) / width
    doubt = (reach(work, register) + (abs(turns) + 2) * 4 * program.wraps[axis, 2]) / width * UP
    return np.floor(turns - doubt * UP), np.floor(turns + doubt * UP)


@inlined
def _store(program: Any, work: Any, side: int, place: int, is_kin: bool) -> None:
    """The next states' forms, about the centres and with the slacks in `moves`."""
    first, used = program.sizes[FIRST_NEXT], work.state[USED]
    if work.member_states[side, place, USED]:
        if is_kin:
            _join_forms(program, work, side, place)
        else:
            _join_boxes(program, work, side, place)
        return
    for axis in range(program.sizes[STATES]):
        values = work.member_values[side, place, axis]
        values[CENTRE], values[SLACK] = work.moves[axis, 0], work.moves[axis, 1]
        values[SPREAD] = work.values[first + axis, SPREAD]
        if values[SPREAD] != 0:
            widen(work, first + axis, used)
            copy_row(work.forms[first + axis], work.members[side, place, axis], used)
    work.member_states[side, place, USED], work.member_states[side, place, LIMIT] = used, work.state[LIMIT]


@inlined
def _join_boxes(program: Any, work: Any, side: int, place: int) -> None:
    for axis in range(program.sizes[STATES]):
        values = work.member_values[side, place, axis]
        old, old_half = values[CENTRE], (values[SPREAD] + values[SLACK]) * UP
        new, new_half = (
            work.moves[axis, 0],
            (work.values[program.sizes[FIRST_NEXT] + axis, SPREAD] + work.moves[axis, 1]) * UP,
        )
        low, high = min(old - old_half, new - new_half), max(old + old_half, new + new_half)
        is_known = abs(old) + old_half + abs(new) + new_half < np.inf
        values[CENTRE], values[SPREAD] = low / 2 + high / 2, 0.0
        values[SLACK] = ((high - low) / 2 + (abs(low) + abs(high)) * ROUNDING) * UP + TINY if is_known else np.inf
    work.member_states[side, place, USED] = program.sizes[BALL]


@inlined
def _join_forms(program: Any, work: Any, side: int, place: int) -> None:
    """Each of two forms is their mean, plus or minus half their difference. Forms of one parent differ little."""
    first, ball, before = program.sizes[FIRST_NEXT], program.sizes[BALL], work.member_states[side, place, USED]
    used = max(before, work.state[USED])
    has_room = used < program.sizes[ROOM]
    for axis in range(program.sizes[STATES]):
        values, form, other = (
            work.member_values[side, place, axis],
            work.members[side, place, axis],
            work.forms[first + axis],
        )
        own_count, difference = before if values[SPREAD] != 0 else 0, work.forms[0]
        widen(work, first + axis, used)
        for column in range(used):
            own = form[column] if column < own_count else 0.0
            form[column], difference[column] = (own + other[column]) / 2, (own - other[column]) / 2
        centre, apart = (values[CENTRE] + work.moves[axis, 0]) / 2, (values[CENTRE] - work.moves[axis, 0]) / 2
        sizes = abs(centre) + abs(apart) + values[SPREAD] + work.values[first + axis, SPREAD]
        slack = values[SLACK] + work.moves[axis, 1] + spread_of(difference, ball, used) + sizes * ROUNDING
        form[used] = apart
        values[CENTRE], values[SPREAD] = centre, spread_of(form, ball, used + has_room)
        values[SLACK] = (slack + (0.0 if has_room else abs(apart))) * UP
    work.member_states[side, place, USED] = used + has_room
