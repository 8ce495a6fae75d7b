"""A function on a range, as a linear part and a range that holds the remainder.

Lemma (mean values). For any slope s, and x in a piece that starts at a, f(x) - s x lies in f(a) - s a + (f' - s)(x - a)
with f' enclosed on the piece. So the choice of s bears only on the remainder's width.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval, add, multiply, negate
from dsps.compiler.intervals.ranges import function_slope
from dsps.runtime.checkers.cores.forms import Range

_PIECES = 48  # of a function's range; the remainder's bound is then within about 1% of its true size

Function = str | int  # a word of the language, or a whole power


class Secant(NamedTuple):
    """f(x) - slope * x lies in `remainder`, and f(x) in `values`, wherever f is defined on the range."""

    slope: float
    remainder: Range
    values: Range


@lru_cache(maxsize=4096)
def secant(function: Function, ends: Range) -> Secant:
    cuts = np.r_[ends[0], np.linspace(*ends, _PIECES + 1)[1:-1].clip(*ends), ends[1]]
    cuts.sort()
    pieces, starts = Interval(cuts[:-1], cuts[1:]), Interval(cuts[:-1], cuts[:-1])
    values, at_cuts = _values(function, pieces), _values(function, Interval(cuts, cuts))
    slope = np.nan_to_num((at_cuts.low[-1] - at_cuts.low[0]) / (ends[1] - ends[0]), nan=0.0, posinf=0.0, neginf=0.0)
    against = Interval(-slope, -slope)
    plain = add(values, multiply(against, pieces))
    # The mean-value theorem, from each piece's start. A piece with a pole or an edge has an infinite slope.
    slopes = add(_slopes(function, pieces, values), against)
    at_starts = add(Interval(at_cuts.low[:-1], at_cuts.high[:-1]), multiply(against, starts))
    close = add(at_starts, multiply(slopes, add(pieces, negate(starts))))
    is_smooth = np.isfinite([*slopes, *values]).all(axis=0)
    low = np.where(is_smooth, np.maximum(plain.low, close.low), plain.low)
    high = np.where(is_smooth, np.minimum(plain.high, close.high), plain.high)
    return Secant(
        float(slope), (float(low.min()), float(high.max())), (float(values.low.min()), float(values.high.max()))
    )


def _values(function: Function, x: Interval) -> Interval:
    return arithmetic.power(x, function) if isinstance(function, int) else arithmetic.FUNCTIONS[function](x)


def _slopes(function: Function, x: Interval, values: Interval) -> Interval:
    if isinstance(function, int):
        return multiply(Interval(float(function), float(function)), arithmetic.power(x, function - 1))
    return function_slope(function, x, values)
