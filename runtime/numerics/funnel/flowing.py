"""A flow's step on affine forms, in as many parts as it needs.

Where the field on a box cannot carry a start out of that box within a part, the solution exists and stays in it
(Picard and Lindelöf). Taylor's remainder is then bounded on that box.
"""

from typing import Any

import numpy as np

from dsps.runtime.numerics.funnel.forms import (
    CENTRE,
    HALVINGS,
    IS_KINKED,
    ROUNDING,
    SLACK,
    SPREAD,
    TINY,
    UP,
    USED,
    add_scaled,
    finish,
    radius,
    reach,
    set_interval,
)
from dsps.runtime.numerics.funnel.merging import settle
from dsps.runtime.numerics.funnel.operations import output, run, truth
from dsps.runtime.numerics.funnel.program import (
    FIELD,
    FIRST_NEXT,
    FIRST_PROBE,
    FIRST_ROW,
    FLOWING,
    LAST_ROW,
    ORDER,
    REMAINDER,
    SERIES,
    STATES,
)
from dsps.runtime.numerics.funnel.segments import EVERYWHERE
from dsps.runtime.numerics.jit import helper, inlined

_BACK, _FORTH, _MIDDLE, _DOUBT = range(4)  # columns of `moves`
_MOST_HALVINGS = 15
_ROUGH_HALVINGS = 5  # across a kink the step is of first order
_MOST_GUESSES = 5
_GROWTH = 1.3  # of a guess at the box
_TOLERATED = 2e-4  # of a part's move, as its remainder
_NEGLIGIBLE = 1e-9  # of a core's width
_HOPELESS = 1e6  # core widths


@helper
def flow_ahead(program: Any, work: Any, metric: Any, flow: Any) -> bool:
    """Moves the next states on by a period. False unless the flow is proved to exist and to be defined."""
    about, halvings, done = program.flows[flow], work.state[HALVINGS], 0
    rows = program.sizes[STATES] + about[LAST_ROW] - about[FIRST_ROW] - about[FLOWING]
    while done < 1 << _MOST_HALVINGS:
        settle(program, work, metric, program.sizes[FIRST_NEXT], rows)
        length, used = program.period[0] / (1 << halvings), work.state[USED]
        excess = _take_part(program, work, metric, about, length, halvings)
        if excess <= 1:
            done += 1 << _MOST_HALVINGS - halvings
            if excess < 0.5**ORDER / 2 and halvings and not done & (1 << _MOST_HALVINGS - halvings):
                halvings -= 1
        elif halvings == _MOST_HALVINGS or _is_hopeless(program, work, metric):
            return False
        else:
            halvings, work.state[USED] = halvings + 1, used
    work.state[HALVINGS] = halvings
    return True


@inlined
def _is_hopeless(program: Any, work: Any, metric: Any) -> bool:
    for axis in range(program.sizes[STATES]):
        if not radius(work, program.sizes[FIRST_NEXT] + axis) < _HOPELESS * metric[program.sizes[STATES], axis]:
            return True
    return False


@inlined
def _take_part(program: Any, work: Any, metric: Any, about: Any, length: float, halvings: int) -> float:
    """Returns the remainder, as a share of what is tolerated. Above 1, nothing was moved."""
    if not _bound_moves(program, work, about, length * (1 + 2 * program.period[1]) * UP):
        return np.inf
    work.state[IS_KINKED] = 0
    excess = _bound_remainders(program, work, metric, about, length)
    if not work.state[IS_KINKED] and excess < np.inf:
        if excess > 1 and halvings < _MOST_HALVINGS:
            return excess
        run(program, work, about[SERIES])
        if not work.state[IS_KINKED]:
            _add_series(program, work, about, about[SERIES], 0, ORDER, length)
            return min(excess, 1.0)
    if halvings < _ROUGH_HALVINGS:
        return np.inf
    _load_probes(program, work, about, True)
    run(program, work, about[FIELD])
    for axis in range(about[FLOWING]):
        work.moves[axis, _MIDDLE] = work.moves[axis, _DOUBT] = 0.0
    # The mean rate over the part lies in the field's form over all the part's states, since that form is convex.
    _add_series(program, work, about, about[FIELD], 1, 1, length)
    return 1.0 if halvings == _ROUGH_HALVINGS else 0.0


@helper
def _load_probes(program: Any, work: Any, about: Any, as_forms: bool) -> None:
    """The flow's symbols all through a part: as intervals, or as forms with the moves in their slack."""
    for place in range(about[LAST_ROW] - about[FIRST_ROW]):
        row, probe = program.rows[about[FIRST_ROW] + place], about[FIRST_PROBE] + place
        back, forth = (work.moves[place, _BACK], work.moves[place, _FORTH]) if place < about[FLOWING] else (0.0, 0.0)
        slack = (back + forth) / 2 * UP + (abs(work.values[row, CENTRE]) + back + forth) * ROUNDING
        if as_forms:
            set_interval(work, probe, (forth - back) / 2, slack)
            add_scaled(work, probe, row, 1.0, ROUNDING)
            finish(program, work, probe, 0.0)
        else:
            set_interval(work, probe, work.values[row, CENTRE] + (forth - back) / 2, (slack + radius(work, row)) * UP)


@inlined
def _bound_moves(program: Any, work: Any, about: Any, length: float) -> bool:
    moves = work.moves
    for axis in range(about[FLOWING]):
        moves[axis, _BACK] = moves[axis, _FORTH] = 0.0
    for _ in range(_MOST_GUESSES):
        _load_probes(program, work, about, False)
        run(program, work, about[FIELD])
        if truth(program, work, about[FIELD], 0) != EVERYWHERE:
            return False
        fits = True
        for axis in range(about[FLOWING]):
            rate = output(program, about[FIELD], 1 + axis)
            for end, side in ((_BACK, -1.0), (_FORTH, 1.0)):
                move = (side * work.values[rate, CENTRE] + reach(work, rate)) * length * UP
                if not move < np.inf:
                    return False
                fits &= move < moves[axis, end]
                moves[axis, _MIDDLE + end] = max(move * _GROWTH, 0.1 * length * reach(work, rate)) + TINY
        if fits:
            return True
        for axis in range(about[FLOWING]):
            for end in (_BACK, _FORTH):
                moves[axis, end] = max(moves[axis, end], moves[axis, _MIDDLE + end])
    return False


@inlined
def _bound_remainders(program: Any, work: Any, metric: Any, about: Any, length: float) -> float:
    """At the probes, which still hold the part's box."""
    run(program, work, about[REMAINDER])
    power, excess = length ** (ORDER + 1), 0.0
    if not power > TINY:
        return np.inf
    for axis in range(about[FLOWING]):
        coefficient = output(program, about[REMAINDER], axis)
        middle, spread = work.values[coefficient, CENTRE] * power, radius(work, coefficient) * power
        doubt = (spread + (abs(middle) + spread) * _doubt_of_power(program, ORDER + 1)) * UP + TINY
        work.moves[axis, _MIDDLE], work.moves[axis, _DOUBT] = middle, doubt
        width = metric[program.sizes[STATES], program.rows[about[FIRST_ROW] + axis] - program.sizes[FIRST_NEXT]]
        tolerated = _TOLERATED * (work.moves[axis, _BACK] + work.moves[axis, _FORTH]) + _NEGLIGIBLE * width
        excess = max(excess, doubt / tolerated) if doubt < np.inf else np.inf
    return excess


@inlined
def _doubt_of_power(program: Any, order: int) -> Any:
    """Relative, of a part's length to this power, with the rounding of a sum of ORDER + 2 terms."""
    return 2 * order * program.period[1] + 4 * ROUNDING


@helper
def _add_series(program: Any, work: Any, about: Any, segment: Any, first: int, order: int, length: float) -> None:
    values = work.values
    for axis in range(about[FLOWING]):
        row, power = program.rows[about[FIRST_ROW] + axis], 1.0
        size = abs(values[row, CENTRE]) + values[row, SPREAD] + abs(work.moves[axis, _MIDDLE])
        values[row, CENTRE] += work.moves[axis, _MIDDLE]
        values[row, SLACK] += work.moves[axis, _DOUBT] + size * 4 * ROUNDING
        for k in range(order):
            power *= length
            coefficient = output(program, segment, first + k * about[FLOWING] + axis)
            add_scaled(work, row, coefficient, power, power * _doubt_of_power(program, k + 1))
        finish(program, work, row, 0.0)
