"""Where to sample and draw a set that may have no box."""

import math
from collections.abc import Iterable
from fractions import Fraction

from dsps.compiler.algebra.limits import Box, End
from dsps.compiler.intervals.witness import near_part
from dsps.compiler.model.parts import Region

_PADDING = Fraction(1, 8)  # of the subject's width, so that its border is seen from both sides


def extent_of(region: Region, subject: Iterable[tuple[End, End]] | None = None) -> Box:
    """The region's box. An end that it lacks is put a little beyond the `subject`, or else far off."""
    sides = region.window or region.limits
    if subject is not None:
        sides = tuple(_closed_in(side, *ends) for side, ends in zip(sides, subject, strict=True))
    return near_part(sides)


def _closed_in(side: tuple[End, End], low: End, high: End) -> tuple[End, End]:
    low, high = max(low, side[0]), min(high, side[1])
    ends = [Fraction(end) for end in (low, high) if -math.inf < end < math.inf]
    if not ends or low > high:
        return side
    room = _PADDING * (ends[-1] - ends[0]) or 1 + abs(ends[0])
    start = ends[0] - room if side[0] == -math.inf < low else side[0]
    return start, ends[-1] + room if side[1] == math.inf > high else side[1]
