"""Keeps an enclosure's size bounded: slack becomes generators, and the least of them join the ellipsoid.

Boxing them would widen them anew at each turn of a spiral. An ellipsoid maps exactly, however long the trajectory.
"""

import numpy as np

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.runtime.numerics.affine.columns import add_squares, fill_columns, spread_of
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    LIMIT,
    SLACK,
    SPREAD,
    USED,
    Work,
    add_generator,
    combine,
    widen,
)
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.jit import helper, inlined

# As shares of a core's size. Slack wraps, which costs nothing while it is this small.
_LEAST_SLACK, _LEAST_GENERATOR = 1e-10, 1e-6
# Times the states' largest generator: what a held value's range counts for. Merged, it could outgrow a rate's domain.
_HELD_SHARE = 2.0
_BISECTIONS = 12


@helper
def reduce_order(program: Bytecode, targets: Targets, work: Work, first: int, rows: int) -> None:
    """Of the registers from `first`: the states, and then any held values. Every other register is void after it."""
    for row in range(rows):
        values = work.values[first + row]
        size = targets.widths[row] if row < program.states else abs(values[CENTRE]) + TINY / _LEAST_SLACK**2
        if values[SLACK] > _LEAST_SLACK * size:
            add_generator(work, first + row, values[SLACK])
            values[SLACK] = 0.0
    if work.state[USED] > work.state[LIMIT]:
        _merge(program, targets, work, first, rows)


@inlined
def _merge(program: Bytecode, targets: Targets, work: Work, first: int, rows: int) -> None:
    used = work.state[USED]
    for register in range(first, first + rows):
        widen(work, register, used)
    _weigh(program, targets, work, first, rows)
    fill_columns(work.lengths, np.inf, program.ball, program.ball + program.pinned)
    threshold = _threshold(work, program.ball + program.pinned, used, program.kept)
    _sum_of_ellipsoids(program, work, first, rows, threshold)
    is_factored = _cholesky(work, rows)
    kept = program.ball
    for row in range(rows):
        form, kept = work.forms[first + row], program.ball
        for column in range(program.ball):
            form[column] = work.shape[row, column] if column <= row else 0.0
        for column in range(program.ball, used):
            form[kept] = form[column]
            kept += work.lengths[column] > threshold
        work.counts[first + row] = kept
        work.values[first + row, SPREAD] = spread_of(form, program.ball, kept) if is_factored else np.inf
        work.values[first + row, SLACK] += 0.0 if is_factored else np.inf
    work.state[USED] = kept
    work.state[LIMIT] = kept + max(2 * program.ball, (kept - program.ball) // 3)


@inlined
def _weigh(program: Bytecode, targets: Targets, work: Work, first: int, rows: int) -> None:
    """Each generator's length in the metric. The ellipsoid's columns all get their joint length."""
    used, lengths = work.state[USED], work.lengths
    fill_columns(lengths, TINY * TINY, 0, used)
    for row in range(program.states):
        combine(work, targets.metric[row], first, program.states)
        add_squares(lengths, work.combination, 1.0, used)
    largest = 0.0
    for column in range(used if rows > program.states else 0):
        largest = max(largest, lengths[column])
    for register in range(first + program.states, first + rows):
        weight = _HELD_SHARE * np.sqrt(largest) / (work.values[register, SPREAD] + TINY)
        add_squares(lengths, work.forms[register], weight, used)
    joint = 0.0
    for column in range(program.ball):
        joint += lengths[column]
    for column in range(used):
        lengths[column] = np.sqrt(joint if column < program.ball else lengths[column])


@inlined
def _threshold(work: Work, first: int, last: int, most: int) -> float:
    """At most `most` of the generators are longer."""
    low, high, threshold = _LEAST_GENERATOR, _LEAST_GENERATOR, _LEAST_GENERATOR
    for column in range(first, last):
        high = work.lengths[column] if work.lengths[column] > high else high
    for _ in range(_BISECTIONS):
        longer = 0
        for column in range(first, last):
            longer += work.lengths[column] > threshold
        if longer > most:
            low = threshold
        else:
            high = threshold
        if high == low:
            break
        threshold = np.sqrt(low * high)
    return high


@inlined
def _sum_of_ellipsoids(program: Bytecode, work: Work, first: int, rows: int, threshold: float) -> None:
    """For any weights w > 0, the ellipsoid of (sum w) (sum Q / w) holds the sum of those of the Q (Cauchy-Schwarz).

    The diagonal is raised past the rounding of this sum and of its Cholesky factor (Higham, 2002, theorem 10.3).
    """
    lengths, used = work.lengths, work.state[USED]
    total = lengths[0]
    for column in range(program.ball, used):
        total += 0.0 if lengths[column] > threshold else lengths[column]
    for row in range(rows):
        fill_columns(work.shape[row], 0.0, 0, row + 1)
    for column in range(used):
        if column < program.ball or not lengths[column] > threshold:
            share = total * UP / lengths[column]
            for row in range(rows):
                scaled = work.forms[first + row, column] * share
                for other in range(row + 1 if scaled != 0 else 0):
                    work.shape[row, other] += scaled * work.forms[first + other, column]
    for row in range(rows):
        work.shape[row, row] = work.shape[row, row] * (1 + rows * (used + rows + 8) * FEW_ROUNDINGS) + TINY * TINY


@inlined
def _cholesky(work: Work, rows: int) -> bool:
    """In place, of the shape's lower triangle."""
    for row in range(rows):
        for other in range(row + 1):
            rest = work.shape[row, other]
            for column in range(other):
                rest -= work.shape[row, column] * work.shape[other, column]
            if row == other and not 0 < rest < np.inf:
                return False
            work.shape[row, other] = np.sqrt(rest) if row == other else rest / work.shape[other, other]
    return True
