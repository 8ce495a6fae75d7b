"""Continuous dynamics over one period, on affine forms, in as many integration steps as they need.

Lemma (Picard and Lindelöf). Where the field on a box cannot carry a start out of that box within a step, the solution
exists and stays in it. Taylor's remainder is then bounded on that box, if the field is smooth there.

It is smooth unless a kink crosses the box. The slope of each kink holds a SIGN, which sets IS_KINKED where its operand
may be 0. A SIGN can drop out of the remainder's own terms, so its segment must keep the steps of every lower order.
"""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.runtime.numerics.affine.assembler import EVERYWHERE
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    HALVINGS,
    IS_KINKED,
    SLACK,
    SPREAD,
    USED,
    Work,
    add_scaled,
    finish,
    radius,
    reach,
    set_interval,
)
from dsps.runtime.numerics.affine.operations import output, run, truth
from dsps.runtime.numerics.affine.program import (
    FIELD,
    FIRST_PROBE,
    FIRST_SYMBOL,
    FLOWING,
    ORDER,
    REMAINDER,
    SERIES,
    SYMBOLS,
    Bytecode,
)
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.funnel.order_reduction import reduce_order
from dsps.runtime.numerics.jit import helper, inlined

_BACK, _FORTH = range(2)  # columns of `moves`
_MOST_HALVINGS = 15
TICKS = 1 << _MOST_HALVINGS  # in a period
_ROUGH_HALVINGS = 5  # across a kink the step is of first order
_MOST_GUESSES = 5
_GROWTH = 1.3  # of a guess at the box
_HOPELESS = 1e6  # core widths


@helper
def integrate(program: Bytecode, targets: Targets, work: Work, flow: int) -> bool:
    """Moves the next states on by a period. False unless the solution is proved to exist and to be defined."""
    elapsed = 0
    while 0 <= elapsed < TICKS:
        elapsed = try_step(program, targets, work, flow, elapsed)
    return elapsed == TICKS


@inlined
def try_step(program: Bytecode, targets: Targets, work: Work, flow: int, elapsed: int) -> int:
    """Returns the ticks elapsed after it: as many if the next try must be shorter, and -1 if none will do.

    After a step, the probes hold every state on its way.
    """
    rows = program.states + program.flows[flow, SYMBOLS] - program.flows[flow, FLOWING]
    reduce_order(program, targets, work, program.first_next, rows)
    halvings, used = work.state[HALVINGS], work.state[USED]
    excess, ticks = _taylor_step(program, targets, work, flow, halvings), TICKS >> halvings
    if excess <= 1:
        if excess < 0.5**ORDER / 2 and (elapsed + ticks) % (2 * ticks) == 0:
            work.state[HALVINGS] = halvings - 1
        return elapsed + ticks
    if halvings == _MOST_HALVINGS or is_hopeless(program, targets, work, program.first_next):
        return -1
    work.state[HALVINGS], work.state[USED] = halvings + 1, used
    return elapsed


@inlined
def is_hopeless(program: Bytecode, targets: Targets, work: Work, first: int) -> bool:
    """Whether the states in the registers from `first` are far too wide ever to fit a core."""
    for axis in range(program.states):
        if not radius(work, first + axis) < _HOPELESS * targets.widths[axis]:
            return True
    return False


@inlined
def symbol_register(program: Bytecode, flow: int, place: int) -> int:
    return program.flow_symbols[program.flows[flow, FIRST_SYMBOL] + place]


@inlined
def _taylor_step(program: Bytecode, targets: Targets, work: Work, flow: int, halvings: int) -> float:
    """Returns the remainder, as a share of what is tolerated. Above 1, nothing was moved."""
    about, length = program.flows[flow], program.period / (1 << halvings)
    if not _bound_moves(program, work, flow, length * (1 + 2 * program.period_doubt) * UP):
        return np.inf
    work.state[IS_KINKED] = 0
    excess = _bound_remainders(program, targets, work, flow, length)
    if not work.state[IS_KINKED] and excess < np.inf:
        if excess > 1 and halvings < _MOST_HALVINGS:
            return excess
        run(program, work, about[SERIES])
        if not work.state[IS_KINKED]:
            _add_series(program, work, flow, about[SERIES], 0, ORDER, length)
            return min(excess, 1.0)
    if halvings < _ROUGH_HALVINGS or (halvings < _MOST_HALVINGS and _moves_far(program, targets, work, flow)):
        return np.inf
    _load_probes(program, work, flow, True)
    run(program, work, about[FIELD])
    for axis in range(about[FLOWING]):
        work.remainders[axis, CENTRE], work.remainders[axis, SLACK] = 0.0, 0.0
    # The mean rate over the step lies in the field's form over all the step's states, since that form is convex.
    _add_series(program, work, flow, about[FIELD], 1, 1, length)
    return 1.0 if halvings == _ROUGH_HALVINGS else 0.0


@inlined
def _moves_far(program: Bytecode, targets: Targets, work: Work, flow: int) -> bool:
    for axis in range(program.flows[flow, FLOWING]):
        width = targets.widths[symbol_register(program, flow, axis) - program.first_next]
        if work.moves[axis, _BACK] + work.moves[axis, _FORTH] > program.move_at_kinks * width:
            return True
    return False


@helper
def _load_probes(program: Bytecode, work: Work, flow: int, as_forms: bool) -> None:
    """The flow's symbols all through a step: as intervals, or as forms with the moves in their slack."""
    about = program.flows[flow]
    for place in range(about[SYMBOLS]):
        symbol, probe = symbol_register(program, flow, place), about[FIRST_PROBE] + place
        back, forth = (work.moves[place, _BACK], work.moves[place, _FORTH]) if place < about[FLOWING] else (0.0, 0.0)
        centre = work.values[symbol, CENTRE]
        slack = (back + forth) / 2 * UP + (abs(centre) + back + forth) * FEW_ROUNDINGS
        if as_forms:
            set_interval(work, probe, (forth - back) / 2, slack)
            add_scaled(work, probe, symbol, 1.0, FEW_ROUNDINGS)
            finish(program, work, probe, 0.0)
        else:
            set_interval(work, probe, centre + (forth - back) / 2, (slack + radius(work, symbol)) * UP)


@inlined
def _bound_moves(program: Bytecode, work: Work, flow: int, length: float) -> bool:
    """Finds the lemma's box, and leaves it in the probes."""
    field, flowing = program.flows[flow, FIELD], program.flows[flow, FLOWING]
    for axis in range(flowing):
        work.moves[axis, _BACK], work.moves[axis, _FORTH] = 0.0, 0.0
    for _ in range(_MOST_GUESSES):
        _load_probes(program, work, flow, False)
        run(program, work, field)
        if truth(program, work, field, 0) != EVERYWHERE:
            return False
        fits = True
        for axis in range(flowing):
            rate = output(program, field, 1 + axis)
            centre, half = work.values[rate, CENTRE], reach(work, rate)
            for end in range(2):
                move = ((centre if end == _FORTH else -centre) + half) * length * UP
                if not move < np.inf:
                    return False
                fits &= move < work.moves[axis, end]
                work.guesses[axis, end] = max(move * _GROWTH, 0.1 * length * half) + TINY
        if fits:
            return True
        for axis in range(flowing):
            for end in range(2):
                work.moves[axis, end] = max(work.moves[axis, end], work.guesses[axis, end])
    return False


@inlined
def _bound_remainders(program: Bytecode, targets: Targets, work: Work, flow: int, length: float) -> float:
    segment, power, excess = program.flows[flow, REMAINDER], length, 0.0
    run(program, work, segment)
    for _ in range(ORDER):
        power *= length
    if not power > TINY:
        return np.inf
    for axis in range(program.flows[flow, FLOWING]):
        coefficient = output(program, segment, axis)
        middle, spread = work.values[coefficient, CENTRE] * power, radius(work, coefficient) * power
        doubt = (spread + (abs(middle) + spread) * _error_of_power(program, ORDER + 1)) * UP + TINY
        work.remainders[axis, CENTRE], work.remainders[axis, SLACK] = middle, doubt
        width = targets.widths[symbol_register(program, flow, axis) - program.first_next]
        move = work.moves[axis, _BACK] + work.moves[axis, _FORTH]
        tolerated = program.error_per_move * move + program.error_per_width * width
        excess = max(excess, doubt / tolerated) if doubt < np.inf else np.inf
    return excess


@inlined
def _error_of_power(program: Bytecode, order: int) -> float:
    """Relative, of a step's length to this power, with the rounding of a sum of ORDER + 2 terms."""
    return 2 * order * program.period_doubt + 4 * FEW_ROUNDINGS


@helper
def _add_series(program: Bytecode, work: Work, flow: int, segment: int, first: int, order: int, length: float) -> None:
    flowing = program.flows[flow, FLOWING]
    for axis in range(flowing):
        state, power = symbol_register(program, flow, axis), 1.0
        values, remainder = work.values[state], work.remainders[axis]
        size = abs(values[CENTRE]) + values[SPREAD] + abs(remainder[CENTRE])
        values[CENTRE] += remainder[CENTRE]
        values[SLACK] += remainder[SLACK] + size * 4 * FEW_ROUNDINGS
        for k in range(order):
            power *= length
            coefficient = output(program, segment, first + k * flowing + axis)
            add_scaled(work, state, coefficient, power, power * _error_of_power(program, k + 1))
        finish(program, work, state, 0.0)
