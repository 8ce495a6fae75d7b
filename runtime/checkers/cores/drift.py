"""The solution of y' = matrix @ y + r(t) from y = 0, for times up to 1."""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.flows.balls import Ball, dot
from dsps.runtime.checkers.cores.forms import padded
from dsps.runtime.support.arrays import Floats

_SHORT = 18  # the first span is at most 2^-_SHORT of the matrix's time, so that three terms of a series suffice
_MOST_DOUBLINGS = 80


class Drift(NamedTuple):
    """With E(t) the matrix's exponential; each integral is over the whole time, and entry by entry."""

    mean: Ball  # of E. So y(1) = mean @ r for a constant r
    gain: Floats  # at least the integral of |E|. So |y| <= gain @ max |r| throughout
    unevenness: Floats  # at least the integral of |E - mean|

    @classmethod
    def of(cls, matrix: Floats) -> "Drift":
        """Each doubling of the time t adds E(t) times the integral so far."""
        norm = float(padded(np.abs(matrix).sum(axis=1).max()))
        doublings = int(np.clip(np.frexp(norm)[1] + _SHORT, 0, _MOST_DOUBLINGS))
        span, unit = 2.0**-doublings, Ball.exactly(np.eye(len(matrix)))
        small = norm * span if norm * span < 1 else np.inf
        first = Ball.exactly(matrix).scaled(span)
        mean = (unit + first.scaled(1 / 2)).widened(small**2).scaled(span)
        gain = (unit.size + first.size + small**2) * span
        power = (unit + first + _product(first, first).scaled(1 / 2)).widened(small**3)
        for _ in range(doublings):
            mean, gain = mean + _product(power, mean), padded(gain + power.size @ gain)
            power = _product(power, power)
        # A function differs from its mean, on average, by at most half its variation.
        return cls(mean, padded(gain), padded(np.minimum(gain + mean.size, np.abs(matrix) @ gain / 2)))


def _product(first: Ball, second: Ball) -> Ball:
    return dot("il,lk->ik", first, second)
