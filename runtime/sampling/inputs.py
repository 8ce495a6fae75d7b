"""Points spread over a box, and samples of an input's set that include its extremes."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import find_point, holds_at
from dsps.compiler.intervals.work_clock import uncounted
from dsps.compiler.model.parts import Region
from dsps.compiler.model.vertices import Point, vertices_of
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import SolveError

_CLOUD = 4096
_MOST_DIRECTIONS = 128


def inward(box: Limits) -> tuple[Floats, Floats]:
    """The doubles nearest to the box's ends that are in it; the nearest at all, for a side with none."""
    ends = [(round_up(a), round_down(b)) if round_up(a) <= round_down(b) else (float(a),) * 2 for a, b in box]
    return np.array([low for low, _ in ends]), np.array([high for _, high in ends])


def spread_points(low: Floats, high: Floats, count: int, seed: int = 0) -> Floats:
    """(count, n) points that fill the box evenly: a Kronecker sequence with a random shift.

    `scipy.stats.qmc` would add half a second of imports to every run.
    """
    primes = itertools.islice((p for p in itertools.count(2) if all(p % q for q in range(2, p))), len(low))
    steps = np.sqrt(list(primes)) % 1
    shares = steps[:, None] * np.arange(count) + np.random.default_rng(seed).random((len(low), 1))
    shares -= np.floor(shares)
    return np.asarray((low[:, None] + shares * (high - low)[:, None]).T)


def lattice(axes: Sequence[Floats]) -> Floats:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def input_samples(regions: Sequence[Region], per_axis: int) -> Floats:
    """(k, variables) members of the regions' product: a lattice, with the extremes."""
    tables = [_region_samples(region, per_axis) for region in regions]
    return combinations(tables, math.prod(map(len, tables)))


def input_sample_count(regions: Sequence[Region], per_axis: int) -> int:
    """At least the length of `input_samples`, and found with no work."""
    return math.prod(
        len(r.values) or per_axis ** len(r.box) + (0 if r.is_box else len(extreme_members(r))) for r in regions
    )


def extreme_samples(regions: Sequence[Region], most: int) -> Floats:
    """Up to `most` members of the regions' product, from its corners and its border."""
    return combinations([_as_doubles(region, extreme_members(region)) for region in regions], most)


def member_boxes(region: Region) -> Floats:
    """(k, variables, 2) boxes, each proved to hold a member of the set. A proof of escape may use only these."""
    members = extreme_members(region)
    if len(members) == 1 and not region.values and not holds_at(region.condition, region.symbols, members[0]):
        return np.column_stack(outward(region.box))[None]
    return np.array([[(round_down(value), round_up(value)) for value in member] for member in members])


@lru_cache(maxsize=64)
def extreme_members(region: Region) -> tuple[Point, ...]:
    """The set's values, its vertices, or exact members on its border. For a mere curve, one point next to it."""
    if region.values:
        return tuple((value,) for value in region.values)
    if vertices := vertices_of(region):
        return tuple(vertices)
    low, high = inward(region.box)
    cloud = spread_points(low, high, _CLOUD)
    inside = _is_member(region, cloud)
    if not inside.any():
        with uncounted():  # since it is cached
            witness = find_point(region.condition, region.symbols, region.box).point
        if witness is None:
            raise SolveError(f"dsps finds no member of the set of `{region.variables[0].name}`; give it an interior")
        return (witness,)
    outer = _farthest_members(region, cloud[inside], high - low)
    # A hole or a gap has a border too, which no direction reaches.
    gaps = cloud[~inside][: 16 * len(low)]
    nearest = (((gaps[:, None] - cloud[inside]) / (high - low)) ** 2).sum(axis=2).argmin(axis=1)
    border = np.vstack([outer, _last_members(region, cloud[inside][nearest], gaps)])
    _, first = np.unique(np.round((border - low) / (high - low), 4) + 0.0, axis=0, return_index=True)
    return tuple(tuple(map(Fraction, point)) for point in border[np.sort(first)])


def _region_samples(region: Region, per_axis: int) -> Floats:
    extremes = _as_doubles(region, extreme_members(region))
    if region.values:
        return extremes
    points = lattice([np.linspace(low, high, per_axis) for low, high in zip(*inward(region.box), strict=True)])
    return np.unique(points if region.is_box else np.vstack([points[_is_member(region, points)], extremes]), axis=0)


def _as_doubles(region: Region, members: Sequence[Point]) -> Floats:
    nearest = np.array(members, dtype=float)
    return nearest if region.values else np.clip(nearest, *inward(region.box))


def combinations(tables: list[Floats], most: int) -> Floats:
    if math.prod(map(len, tables)) <= most:
        picks = [index.ravel() for index in np.indices([len(table) for table in tables])]
    else:
        generator = np.random.default_rng(0)
        picks = [np.r_[0, len(table) - 1, generator.integers(len(table), size=most - 2)] for table in tables]
    return np.hstack([table[rows] for table, rows in zip(tables, picks, strict=True)] or [np.empty((1, 0))])


def _is_member(region: Region, points: Floats) -> Flags:
    return Boxes(region.symbols, points, points).truth(region.condition).surely


def _farthest_members(region: Region, members: Floats, widths: Floats) -> Floats:
    """For each of many directions, a member about as far out as any, by a shrinking random search."""
    generator, size = np.random.default_rng(0), len(widths)
    if size == 2:
        angles = np.arange(24) * math.tau / 24
        directions = np.c_[np.cos(angles), np.sin(angles)]
    else:
        scattered = generator.normal(size=(min(16 * (size - 1), _MOST_DIRECTIONS), size))
        directions = np.vstack([np.eye(size), -np.eye(size), scattered])
    directions /= widths
    best = members[(members @ directions.T).argmax(axis=0)]
    rows = np.arange(len(best))
    for reach in np.geomspace(0.1, 1e-4, 20):
        trials = best[:, None] + reach * widths * generator.normal(size=(len(best), 48, size))
        trials[:, 0] = best
        gain = ((trials - best[:, None]) * directions[:, None]).sum(axis=2)
        allowed = _is_member(region, trials.reshape(-1, size)).reshape(gain.shape)
        best = trials[rows, np.where(allowed, gain, -np.inf).argmax(axis=1)]
    return _last_members(region, best, best + directions * widths**2)


def _last_members(region: Region, inside: Floats, outside: Floats) -> Floats:
    """Bisects each segment down to a member at the set's border."""
    for _ in range(44):
        middle = (inside + outside) / 2
        kept = _is_member(region, middle)[:, None]
        inside, outside = np.where(kept, middle, inside), np.where(kept, outside, middle)
    return inside
