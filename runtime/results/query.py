"""Says of exact states whether they are inside a result's set, outside the maximal set, or neither."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.intervals.ranges import Boxes
from dsps.runtime.checkers.modulo import read_modulo_exactly
from dsps.runtime.checkers.points import Points
from dsps.runtime.results.result import Result
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.pool.pool import Pool

_BATCH = 2**15  # keeps the intervals' temporaries in the processor's cache


def statuses(result: Result, points: Sequence[Sequence[Fraction]], pool: Pool | None = None) -> list[str]:
    """`inside`, `outside` or `unknown` for each state, as docs/formats.md defines them."""
    size = len(result.states)
    if any(len(point) != size for point in points):
        raise InputError(f"points must have one column for each of {', '.join(result.states)}")
    if pool:
        parts = dict(pool.outputs(statuses, result, [points[rows] for rows in pool.shares(len(points))]))
        return [word for index in sorted(parts) for word in parts[index]]
    found: list[str] = []
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH]
        found += (
            _modulo(result, batch) if result.model.periodic else _statuses(result, Points.of_fractions(batch, size))
        )
    return found


def _statuses(result: Result, points: Points) -> list[str]:
    is_finite = np.asarray((np.isfinite(points.low) & np.isfinite(points.high)).all(axis=1))
    possible = is_finite.copy()
    if result._is_within_safe_set:
        possible |= not is_bounded(result.model.safe.limits)  # a state may be beyond the doubles, and safe
        possible[possible] = points[possible].membership(result.model.safe).possibly
    inside, asked = np.zeros(len(points), dtype=bool), possible & is_finite
    if result.guarantee != "refuted":
        inside[asked] = result._contains_exactly(points[asked])
    unknown, asked = possible & ~is_finite, asked & ~inside
    if result.guarantee == "estimate":
        unknown[asked] = ~result._dynamics.in_window(points.low[asked])
    else:
        unknown[asked] = result._may_contain_exactly(points[asked])
    return _words(inside, unknown)


def _modulo(result: Result, points: Sequence[Sequence[Fraction]]) -> list[str]:
    ends = [read_modulo_exactly(result.model.periodic, point) for point in points]
    low, high = (Points.of_fractions(side, len(result.states)) for side in zip(*ends, strict=True))
    is_exact, words = np.array([start == end for start, end in ends]), np.empty(len(points), dtype=object)
    words[is_exact] = _statuses(result, low[is_exact])
    words[~is_exact] = _between(result, low.low[~is_exact], high.high[~is_exact])
    return list(words)


def _between(result: Result, low: Floats, high: Floats) -> list[str]:
    safe = result.model.safe
    possible = Boxes(safe.symbols, low, high).truth(safe.condition).possibly
    inside = possible & np.isfinite(high - low).all(axis=1) & (result.guarantee != "refuted")
    inside[inside] = result._contains_between(low[inside], high[inside])
    if result.guarantee == "estimate":
        return _words(inside, possible & ~result._dynamics.in_window(low))
    return _words(inside, possible & result._may_contain_between(low, high))


def _words(inside: Flags, unknown: Flags) -> list[str]:
    words: list[str] = np.where(inside, "inside", np.where(unknown, "unknown", "outside")).tolist()
    return words
