"""Finds the own value of a periodic coordinate, as `compiler/model/periodic.py` defines it.

The result is seldom a double, so it comes as the doubles about it; where they cannot be found, as the whole range.
`methods/pave/modulo.c` does the same.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.enclosed import Ball
from dsps.compiler.intervals.arithmetic import round_up, two_sum
from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, PAST_HALF_A_PLACE
from dsps.compiler.model.definition import Model
from dsps.compiler.model.periodic import PeriodicRange
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

_PART_BITS = 26  # so that a part times a count of turns is a double
_MOST_TURNS = 2**_PART_BITS - 4
_ZERO = Ball(Fraction(0), Fraction(0))


def read_modulo(model: Model, rows: Floats) -> tuple[Floats, Floats]:
    """Boxes that hold the states which these finite rows stand for."""
    if not model.periodic:
        return rows, rows
    low, high = rows.copy(), rows.copy()
    for each in model.periodic:
        values, (first, last) = rows[:, each.axis], each.inner
        beyond = (values < first) | (values > last)
        with np.errstate(all="ignore"):
            low[beyond, each.axis], high[beyond, each.axis] = _wrapped(each, values[beyond])
    return low, high


def nearest_in_range(model: Model, point: Floats) -> Floats:
    """A double next to the state that a finite point stands for, to start a run or to place a slice."""
    (low, high), nearest = read_modulo_exactly(model.periodic, list(map(Fraction, point))), point.copy()
    for each in model.periodic:
        if (low[each.axis], high[each.axis]) == each.limits:
            raise InputError(f"`{model.state_names[each.axis]}` is too many turns from its range to be read modulo it")
        nearest[each.axis] = np.clip(float((low[each.axis] + high[each.axis]) / 2), *each.inner)
    return nearest


def read_modulo_exactly(
    ranges: Sequence[PeriodicRange], point: Sequence[Fraction]
) -> tuple[list[Fraction], list[Fraction]]:
    low, high = list(point), list(point)
    for each in ranges:
        axis, start, end, turn = each.axis, each.start, each.end, each.turn
        turns = (point[axis] - start.middle) // turn.middle
        middle, radius = point[axis] - turns * turn.middle, abs(turns) * turn.radius
        is_sure = start.middle + start.radius <= middle - radius and middle + radius < end.middle - end.radius
        low[axis], high[axis] = (middle - radius, middle + radius) if is_sure else each.limits
    return low, high


def circle_table(model: Model) -> Floats:
    """The table `circles` of `modulo.c`."""
    return np.array(
        [[r.axis, *r.inner, *_in_parts(r.turn), *_in_parts(r.start), *_in_parts(r.end)] for r in model.periodic]
    )


def _in_parts(number: Ball) -> list[float]:
    """Three short doubles, and twice the most by which their sum can miss the number."""
    parts, rest = [], number.middle
    for _ in range(3):
        share, exponent = math.frexp(rest)
        parts.append(math.ldexp(round(share * 2**_PART_BITS), exponent - _PART_BITS))
        rest -= Fraction(parts[-1])
    return [*parts, round_up(2 * (abs(rest) + number.radius))]


def _wrapped(periodic: PeriodicRange, values: Floats) -> tuple[Floats, Floats]:
    width, start, end, zero = map(_in_parts, (periodic.turn, periodic.start, periodic.end, _ZERO))
    share = (values - periodic.inner[0]) / (width[0] + width[1])
    turns = np.floor(share)
    turns -= _less(values, turns, width, start)[1] < 0
    turns += _less(values, turns, width, end)[0] >= 0
    is_sure = (_less(values, turns, width, start)[0] >= 0) & (_less(values, turns, width, end)[1] < 0)
    low, high = _less(values, turns, width, zero)
    is_sure &= np.abs(share) < _MOST_TURNS
    return np.where(is_sure, low, periodic.outer[0]), np.where(is_sure, high, periodic.outer[1])


def _less(values: Floats, turns: Floats, width: list[float], offset: list[float]) -> tuple[Floats, Floats]:
    """Encloses values - turns * width - offset. Each product is exact, and each sum's error is kept."""
    total, tail, doubt = values, np.zeros(len(values)), np.abs(turns) * width[3] + offset[3]
    for term in [turns * part for part in width[:3]] + [np.full(len(values), part) for part in offset[:3]]:
        total, error = two_sum(total, -term)
        tail, doubt = tail + error, doubt + 2 * FEW_ROUNDINGS * np.abs(error)  # the tail sums six errors
    total, tail = two_sum(total, tail)
    step = PAST_HALF_A_PLACE * np.abs(total) + 4 * doubt
    return np.where(tail >= doubt, total, total - step), np.where(-tail >= doubt, total, total + step)
