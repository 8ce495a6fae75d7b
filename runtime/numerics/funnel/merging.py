"""Keeps an enclosure's size bounded: slack becomes generators, and the least of them join the ellipsoid.

Boxing them would widen them anew at each turn of a spiral. An ellipsoid maps exactly, however long the run.
"""

from typing import Any

import numpy as np

from dsps.runtime.numerics.funnel.forms import (
    LIMIT,
    SLACK,
    SPREAD,
    TINY,
    UP,
    USED,
    add_generator,
    spread_of,
    widen,
)
from dsps.runtime.numerics.funnel.program import BALL, KEPT, STATES
from dsps.runtime.numerics.jit import helper, inlined

# As shares of a core's size. Slack wraps, which costs nothing while it is this small.
_LEAST_SLACK, _LEAST_GENERATOR = 1e-10, 1e-6
# Times the states' largest generator: what a held value's range counts for. Merged, it could outgrow a rate's domain.
_HELD_SHARE = 2.0
_BISECTIONS = 12


@helper
def settle(program: Any, work: Any, metric: Any, first: int, rows: int) -> None:
    """Of the registers from `first`: the states, and then any held values. Every other register is void after it.

    The metric (n + 1, n) is a matrix under which a core is about a unit ball, and then its width along each state.
    """
    size = program.sizes[STATES]
    for row in range(rows):
        slack = work.values[first + row, SLACK]
        if slack > _LEAST_SLACK * (
            metric[size, row] if row < size else abs(work.values[first + row, 0]) + TINY / _LEAST_SLACK**2
        ):
            add_generator(work, first + row, slack)
            work.values[first + row, SLACK] = 0.0
    if work.state[USED] > work.state[LIMIT]:
        _merge(program, work, metric, first, rows)


@inlined
def _merge(program: Any, work: Any, metric: Any, first: int, rows: int) -> None:
    ball, used, importance = program.sizes[BALL], work.state[USED], work.importance
    for row in range(first, first + rows):
        widen(work, row, used)
    _weigh(program, work, metric, first, rows)
    threshold = _threshold(importance, ball, used, program.sizes[KEPT])
    _sum_of_ellipsoids(work, first, rows, ball, threshold)
    is_factored = _factor(work.square, rows)
    kept = ball
    for row in range(rows):
        form, kept = work.forms[first + row], ball
        for column in range(ball):
            form[column] = work.square[row, column] if column <= row else 0.0
        for column in range(ball, used):
            form[kept] = form[column]
            kept += importance[column] > threshold
        work.counts[first + row] = kept
        work.values[first + row, SPREAD] = spread_of(form, ball, kept) if is_factored else np.inf
        work.values[first + row, SLACK] += 0.0 if is_factored else np.inf
    work.state[USED], work.state[LIMIT] = kept, kept + max(2 * ball, (kept - ball) // 3)


@inlined
def _weigh(program: Any, work: Any, metric: Any, first: int, rows: int) -> None:
    """Each generator's length in the metric. The ellipsoid's columns all get their joint length."""
    size, ball, used = program.sizes[STATES], program.sizes[BALL], np.uint64(work.state[USED])
    importance, image = work.importance, work.forms[0]  # the form of ONE has no columns, so its row is free
    for column in range(used):
        importance[column] = TINY * TINY
    for row in range(size):
        for column in range(used):
            image[column] = 0.0
        for axis in range(row, size):
            weight, form = metric[row, axis], work.forms[first + axis]
            for column in range(used):
                image[column] += weight * form[column]
        for column in range(used):
            importance[column] += image[column] * image[column]
    largest = 0.0
    for column in range(used if rows > size else np.uint64(0)):
        largest = max(largest, importance[column])
    for row in range(first + size, first + rows):
        weight = _HELD_SHARE * np.sqrt(largest) / (work.values[row, SPREAD] + TINY)
        for column in range(used):
            importance[column] += (weight * work.forms[row, column]) ** 2
    joint = 0.0
    for column in range(ball):
        joint += importance[column]
    for column in range(used):
        importance[column] = np.sqrt(joint if column < ball else importance[column])


@inlined
def _threshold(importance: Any, first: int, last: int, most: int) -> float:
    """At most `most` of the generators are above it."""
    low, high, threshold = _LEAST_GENERATOR, _LEAST_GENERATOR, _LEAST_GENERATOR
    for column in range(first, last):
        high = importance[column] if importance[column] > high else high
    for _ in range(_BISECTIONS):
        above = 0
        for column in range(first, last):
            above += importance[column] > threshold
        low, high = (threshold, high) if above > most else (low, threshold)
        if high == low:
            break
        threshold = np.sqrt(low * high)
    return high


@inlined
def _sum_of_ellipsoids(work: Any, first: int, rows: int, ball: int, threshold: float) -> None:
    """For any weights w > 0, the ellipsoid of (sum w) (sum Q / w) holds the sum of those of the Q (Cauchy-Schwarz).

    The diagonal is raised past the rounding of this sum and of its Cholesky factor (Higham, 2002, theorem 10.3).
    """
    importance, square, used = work.importance, work.square, work.state[USED]
    total = importance[0]
    for column in range(ball, used):
        total += 0.0 if importance[column] > threshold else importance[column]
    for row in range(rows):
        for other in range(row + 1):
            square[row, other] = 0.0
    for column in range(used):
        if column < ball or not importance[column] > threshold:
            share = total * UP / importance[column]
            for row in range(rows):
                scaled = work.forms[first + row, column] * share
                for other in range(row + 1 if scaled != 0 else 0):
                    square[row, other] += scaled * work.forms[first + other, column]
    for row in range(rows):
        square[row, row] = square[row, row] * (1 + rows * (used + rows + 8) * 2.0**-50) + TINY * TINY


@inlined
def _factor(square: Any, rows: int) -> bool:
    """Cholesky's, in place, of the lower triangle."""
    for row in range(rows):
        for other in range(row + 1):
            rest = square[row, other]
            for column in range(other):
                rest -= square[row, column] * square[other, column]
            if row == other and not 0 < rest < np.inf:
                return False
            square[row, other] = np.sqrt(rest) if row == other else rest / square[other, other]
    return True
