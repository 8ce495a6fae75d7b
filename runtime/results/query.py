"""Says of exact states whether they are inside a result's set, outside the maximal set, or neither."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.runtime.checkers.points import Points
from dsps.runtime.results.result import Result
from dsps.runtime.support.errors import InputError

_BATCH = 2**15  # keeps the intervals' temporaries in the processor's cache


def statuses(result: Result, points: Sequence[Sequence[Fraction]]) -> list[str]:
    """`inside`, `outside` or `unknown` for each state, as docs/formats.md defines them."""
    size = len(result.states)
    if any(len(point) != size for point in points):
        raise InputError(f"points must have one column for each of {', '.join(result.states)}")
    found: list[str] = []
    for first in range(0, len(points), _BATCH):
        found += _statuses(result, Points.of_fractions(points[first : first + _BATCH], size))
    return found


def _statuses(result: Result, points: Points) -> list[str]:
    # A state beyond the doubles is beyond the safe set's box.
    possible = np.asarray((np.isfinite(points.low) & np.isfinite(points.high)).all(axis=1))
    possible[possible] = points[possible].membership(result.model.safe).possibly
    inside = np.zeros(len(points), dtype=bool)
    if result.guarantee != "refuted":
        inside[possible] = result._contains_exactly(points[possible])
    unknown = np.zeros(len(points), dtype=bool)
    if result.guarantee != "estimate":
        rest = possible & ~inside
        unknown[rest] = result._may_contain_exactly(points[rest])
    words: list[str] = np.where(inside, "inside", np.where(unknown, "unknown", "outside")).tolist()
    return words
