"""Volumes in rationals: of ellipsoids, and of polytopes that are small or are products of simple ones."""

import math
import sys
from collections.abc import Iterable, Sequence
from fractions import Fraction

from dsps.compiler.algebra.polynomials import Affine
from dsps.compiler.algebra.quadrics import Quadric
from dsps.runtime.sampling.estimates import exponential, log_ball_volume

Planes = dict[tuple[Fraction, ...], Fraction]  # normal . x <= offset; each normal's first nonzero entry is 1 or -1

_MOST_ROW_UPDATES = 6000  # about a tenth of a second


def as_double(volume: Fraction) -> float:
    return float(volume) if volume <= sys.float_info.max else math.inf


def log_of(number: Fraction) -> float:
    return math.log(number.numerator) - math.log(number.denominator) if number > 0 else -math.inf


def ellipsoid_log_volume(ellipsoid: Quadric) -> float:
    size = len(ellipsoid.axes)
    return log_ball_volume(size) + log_of(ellipsoid.level**size / ellipsoid.determinant) / 2


def ellipsoid_volume(ellipsoid: Quadric) -> float:
    return exponential(ellipsoid_log_volume(ellipsoid))


def polytope_volume(planes: Sequence[Affine]) -> Fraction | None:
    """Of the bounded set `slopes . x + constant <= 0`. None if that would take long."""
    tightest = _tightest((slopes, -constant) for slopes, constant in planes)
    if tightest is None:
        return Fraction(0)
    factors = _factors(tightest)
    if not all(map(_is_quick, factors)):
        return None
    return math.prod(map(_by_facets, factors), start=Fraction(1))


def _tightest(rows: Iterable[tuple[Sequence[Fraction], Fraction]]) -> Planes | None:
    """One plane for each direction. None if a row with no direction fails."""
    planes: Planes = {}
    for normal, offset in rows:
        if scale := next((abs(entry) for entry in normal if entry), None):
            direction, end = tuple(entry / scale for entry in normal), offset / scale
            planes[direction] = min(end, planes.get(direction, end))
        elif offset < 0:
            return None
    return planes


def _factors(planes: Planes) -> list[Planes]:
    """The polytopes, over axes that no plane joins, whose product this is."""
    groups: list[set[int]] = []
    for normal in planes:
        axes = {axis for axis, entry in enumerate(normal) if entry}
        groups = [g for g in groups if not g & axes] + [axes.union(*(g for g in groups if g & axes))]
    return [
        {part: offset for normal, offset in planes.items() if any(part := tuple(normal[axis] for axis in group))}
        for group in map(sorted, groups)
    ]


def _is_quick(planes: Planes) -> bool:
    size = len(next(iter(planes)))
    return math.perm(len(planes), size - 1) * len(planes) <= _MOST_ROW_UPDATES


def _by_facets(planes: Planes) -> Fraction:
    """Lasserre's recursion: the sum of the signed cones from the origin to each facet."""
    size = len(next(iter(planes)))
    if size == 1:
        return max(sum(planes.values(), Fraction(0)), Fraction(0))
    total = Fraction(0)
    for normal, offset in planes.items():
        if offset and (facet := _facet(planes, normal)):
            total += offset * _by_facets(facet)
    return total / size


def _facet(planes: Planes, normal: tuple[Fraction, ...]) -> Planes | None:
    """Its shadow along the axis of the normal's first entry."""
    axis = next(axis for axis, entry in enumerate(normal) if entry)
    rows = []
    for other, offset in planes.items():
        weight = other[axis] * normal[axis]
        rest = [a - weight * b if weight else a for a, b in zip(other, normal, strict=True)]
        rows.append((rest[:axis] + rest[axis + 1 :], offset - weight * planes[normal]))
    return _tightest(rows)
