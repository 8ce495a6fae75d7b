"""What a periodic state is. Every method, checker and query takes its seam from here.

`periodic a in [low, high]` puts `a` on a circle. A *turn* is high - low, and values that differ by whole turns are one
state. Its own value is the one with low <= a < high, so the *seam*, where the ends meet, is the state `low`. The safe
set, the guards and the updates see only that value, and each step is wrapped back to it.

They need not agree across the seam. With `periodic a in [0, 1]`, `safe a >= 0.5` makes the seam unsafe, be it written
0, 1 or 2, although states just under 1 are safe; `safe a <= 0.5` makes it safe. A bound that the whole range meets says
nothing, and is dropped.

Lemma. Let each value in a set S meet the safe set's conditions as written, and let each step from it, once wrapped, end
in S. Then the states whose own value is in S stay safe forever, since a run visits only own values. So a proof may use
closed boxes, and may round them outward past an end of the range. But a value of S at `high` or beyond says nothing of
the state that it stands for. Hence:

- a question about a state is put about its own value (`checkers/modulo.py`);
- an image that reaches `high` also lands at `low`;
- a witness against a claim must be an own value (`conditions`).
"""

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.enclosed import Ball, ball_of
from dsps.compiler.intervals.arithmetic import round_down, round_up


class PeriodicRange(NamedTuple):
    """Of the state at `axis`."""

    axis: int
    low: Expr
    high: Expr

    @property
    def start(self) -> Ball:
        return ball_of(self.low)

    @property
    def end(self) -> Ball:
        return ball_of(self.high)

    @property
    def turn(self) -> Ball:
        return ball_of(self.high - self.low)

    @property
    def limits(self) -> tuple[Fraction, Fraction]:
        """They hold the range."""
        return self.start.middle - self.start.radius, self.end.middle + self.end.radius

    @property
    def outer(self) -> tuple[float, float]:
        """Doubles that hold the range."""
        return round_down(self.limits[0]), round_up(self.limits[1])

    @property
    def inner(self) -> tuple[float, float]:
        """The first and the last double that is an own value."""
        end = round_up(self.end.middle - self.end.radius)
        return round_up(self.start.middle + self.start.radius), math.nextafter(end, -math.inf)

    def conditions(self, symbol: Expr) -> tuple[Inequality, Inequality]:
        """They hold just at an own value."""
        return Inequality(self.low - symbol), Inequality(symbol - self.high, strict=True)

    def turns_to_seam(self, value: float) -> float:
        """From the value to the nearest end, as a signed share of a turn: positive just under `high`."""
        turns = (value - float(self.start.middle)) / float(self.turn.middle)
        return round(turns) - turns


def wrapped(ranges: Iterable[PeriodicRange], points: NDArray[np.float64]) -> NDArray[np.float64]:
    """The own values, to within rounding, for a search. The states are along the last axis."""
    points = points.copy()
    for each in ranges:
        values, turn = points[..., each.axis], float(each.turn.middle)
        values -= turn * np.floor((values - float(each.start.middle)) / turn)
    return points


def short_way(ranges: Iterable[PeriodicRange], moves: NDArray[np.float64]) -> NDArray[np.float64]:
    """Differences of states, with none over half a turn."""
    moves = moves.copy()
    for each in ranges:
        values, turn = moves[..., each.axis], float(each.turn.middle)
        values -= turn * np.round(values / turn)
    return moves
