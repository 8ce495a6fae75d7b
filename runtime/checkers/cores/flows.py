"""A flow's ends as linear forms, from the abstraction of its rates.

Lemma. Count time in periods, and write each state as its start plus reach * y, with a new symbol y. Then
y' = matrix @ y + r(t), where r is a form in the other symbols. The rows keep r so small that y cannot get to 1 in size.
So they hold for the whole period, and the flow exists. In the ends, each symbol that varies stands for its mean.

Unlike the slopes over a box, this keeps the shape of the core, and the side of each kink.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.flows import Flow
from dsps.compiler.intervals.flows.balls import MidRad, dot
from dsps.compiler.intervals.ranges import Boxes, constant_range
from dsps.runtime.checkers.cores.constraints import enough_for
from dsps.runtime.checkers.cores.forms import Form, combination, exactly, hull, padded, table_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats

_ONCE = exactly(1.0)
_NEARLY = 1 - 2.0**-20
_SHORT = 18  # the first span is at most 2^-_SHORT of the matrix's time, so that three terms of a series suffice
_MOST_DOUBLINGS = 80


class ForcedResponse(NamedTuple):
    """The solution of y' = matrix @ y + r(t) from y = 0, for times up to 1.

    With E(t) the matrix's exponential; each integral is over the whole time, and entry by entry.
    """

    mean: MidRad  # of E. So y(1) = mean @ r for a constant r
    gain: Floats  # at least the integral of |E|. So |y| <= gain @ max |r| throughout
    unevenness: Floats  # at least the integral of |E - mean|

    @classmethod
    def of(cls, matrix: Floats) -> "ForcedResponse":
        """Each doubling of the time t adds E(t) times the integral so far."""
        norm = float(padded(np.abs(matrix).sum(axis=1).max()))
        doublings = int(np.clip(np.frexp(norm)[1] + _SHORT, 0, _MOST_DOUBLINGS))
        span, unit = 2.0**-doublings, MidRad.exactly(np.eye(len(matrix)))
        small = norm * span if norm * span < 1 else np.inf
        first = MidRad.exactly(matrix).scaled(span)
        mean = (unit + first.scaled(1 / 2)).widened(small**2).scaled(span)
        gain = (unit.size + first.size + small**2) * span
        power = (unit + first + _product(first, first).scaled(1 / 2)).widened(small**3)
        for _ in range(doublings):
            mean, gain = mean + _product(power, mean), padded(gain + power.size @ gain)
            power = _product(power, power)
        # A function differs from its mean, on average, by at most half its variation.
        return cls(mean, padded(gain), padded(np.minimum(gain + mean.size, np.abs(matrix) @ gain / 2)))


def _product(first: MidRad, second: MidRad) -> MidRad:
    return dot("il,lk->ik", first, second)


class Scope(Protocol):
    """The abstraction that the flow is a part of."""

    symbols: int
    paced: list[Form]

    def unit_noise(self) -> Form: ...

    def pace(self, key: Hashable, form: Form) -> float: ...

    def forms_at(self, values: Mapping[Expr, Form], exprs: Sequence[Expr], needs: Sequence[Expr]) -> list[Form]: ...


def flow_ends(flow: Flow, starts: Sequence[Form], scope: Scope) -> list[Form]:
    size, period = len(flow.rates), constant_range(flow.period)
    slopes, gain, needs = _linearised(flow, tuple(start.middle for start in starts))
    paces = np.array([scope.pace((flow, axis), _likely_move(row, starts)) for axis, row in enumerate(slopes)])
    reaches = gain @ paces
    if not ((paces > 0).all() and (reaches > 0).all()):
        raise NotProved("a flow has no finite pace on the core")
    first = scope.symbols + 1  # the column of the first y
    moved = [combination([(_ONCE, x), (exactly(r), scope.unit_noise())]) for x, r in zip(starts, reaches, strict=False)]
    rates = scope.forms_at(dict(zip(flow.symbols, [*moved, *starts[size:]], strict=True)), flow.rates, needs)
    rates = [combination([(hull([end / r for end in period]), rate)]) for rate, r in zip(rates, reaches, strict=True)]
    table, errors = table_of(rates, first + size), np.array([rate.error for rate in rates])
    drift = ForcedResponse.of(table[:, first : first + size])
    table[:, first : first + size] = 0
    pushes = list(map(Form, table, errors))
    limits = paces / reaches / padded(drift.gain @ (paces / reaches)).max() * _NEARLY
    for push, limit in zip(pushes, limits, strict=True):
        scope.paced += [combination([(exactly(side), push), (_ONCE, Form(-limit[None]))]) for side in (-1, 1)]
    uneven = padded(drift.unevenness @ (np.abs(table[:, first:]).sum(axis=1) + errors))
    ends = []
    for start, reach, low, high, error in zip(starts, reaches, *drift.mean.ends, uneven, strict=False):
        y = combination([*zip(zip(low, high, strict=True), pushes, strict=True), (_ONCE, Form(np.zeros(1), error))])
        ends.append(combination([(_ONCE, start), (exactly(reach), y)]))
    return ends


def _likely_move(row: Floats, starts: Sequence[Form]) -> Form:
    return combination([(exactly(row[0]), Form(np.ones(1))), *zip(map(exactly, row[1:]), starts, strict=True)])


@lru_cache(maxsize=64)
def _linearised(flow: Flow, middle: tuple[float, ...]) -> tuple[Floats, Floats, list[Expr]]:
    """Guesses at the moves, as rows on (1, starts), and at their gain; and what is enough for the rates to exist."""
    point, size = np.array([middle]), len(flow.rates)
    here, period = Boxes(flow.symbols, point, point), constant_range(flow.period)[0]
    everywhere = Boxes(flow.symbols, np.full_like(point, -np.inf), np.full_like(point, np.inf))
    slopes = period * np.array([[np.mean(here.slope(rate, symbol)) for symbol in flow.symbols] for rate in flow.rates])
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    moves = period * np.array([np.mean(here.natural(rate)) for rate in flow.rates])
    rows = np.column_stack([moves - slopes @ point[0], slopes])
    return rows, ForcedResponse.of(slopes[:, :size]).gain, enough_for(flow.defined_when, everywhere, here)
