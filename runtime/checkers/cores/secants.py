"""A function on a range of its arguments, as a linear part and a range that holds the remainder."""

from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.flows import FLOW, Flow, FlowEnd
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval, add, multiply, negate
from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.checkers.cores.forms import EPSILON, Range, middle_and_radius, padded
from dsps.runtime.support.arrays import Floats

_PIECES = 48  # of a function's range; the remainder's bound is then within about 1% of its true size
_SHELLS = 4  # nested boxes of a flow's starts; with four, the remainder is about half of what one gives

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
    return arithmetic.SLOPES[function](x, values)


class Tangent(NamedTuple):
    """From starts s in the box, each end of the flow, less its row of slopes @ (s - middle), is in its remainder."""

    middle: Floats
    slopes: Floats
    remainders: list[Range]


@lru_cache(maxsize=256)
def tangent(flow: Flow, box: tuple[Range, ...]) -> Tangent:
    """f(s) - f(m) is the mean slope along the segment from m, times s - m. Its k-th part lies in the k-th shell."""
    middle, radius = np.array([middle_and_radius(ends) for ends in box]).T
    reaches = np.arange(_SHELLS + 1)[:, None] / _SHELLS * radius * (1 + 4 * EPSILON)
    shells = Boxes(flow.symbols, *add(Interval(middle, middle), Interval(-reaches, reaches)))
    ends = [FLOW(FlowEnd(flow, axis), *flow.symbols) for axis in range(len(flow.rates))]
    values = np.array([shells.natural(end) for end in ends])  # (ends, 2, shells)
    slopes = np.array([[shells.slope(end, symbol) for symbol in flow.symbols] for end in ends])
    total = reduce(add, (Interval(slopes[:, :, 0, shell], slopes[:, :, 1, shell]) for shell in range(1, _SHELLS + 1)))
    low, high = multiply(Interval(1 / _SHELLS, 1 / _SHELLS), total)  # exact, for a power of two
    chosen = low / 2 + high / 2
    spread = padded(np.maximum(high - chosen, chosen - low) @ radius)
    spread[~np.isfinite(values).all(axis=(1, 2))] = np.inf  # the flow may not exist
    least, most = add(Interval(values[:, 0, 0], values[:, 1, 0]), Interval(-spread, spread))
    return Tangent(middle, chosen, list(zip(least.tolist(), most.tolist(), strict=True)))
