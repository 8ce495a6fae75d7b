"""Ways to draw uniform points from a safe set that fills little of its box."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Protocol

import numpy as np

from dsps.compiler.conditions import ALWAYS
from dsps.compiler.model import Region
from dsps.compiler.polynomials import Affine
from dsps.compiler.quadrics import Ellipsoid, as_ellipsoid, dot
from dsps.compiler.ranges import outward
from dsps.compiler.vertices import planes_of
from dsps.runtime.arrays import Floats
from dsps.runtime.budget import Budget
from dsps.runtime.volume_convex import Frame, convex_volume, edge_directions, rounded, settled, sweep
from dsps.runtime.volume_estimates import ROUNDS, Estimate, logarithm
from dsps.runtime.volume_exact import ellipsoid_log_volume
from dsps.runtime.volume_splitting import Level, population, sharpened, split, steps_for, wander


class Sampler(Protocol):
    @property
    def estimate(self) -> Estimate:
        """Of the set's volume."""

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        """Up to `count` points, and their weight beside those of other seeds, which is 1 on average."""


def sampler_for(safe: Region, level: Level, budget: Budget | None) -> Sampler:
    if ellipsoid := ellipsoid_of(safe):
        return _InEllipsoid(ellipsoid)
    if (planes := planes_of(safe)) and (frame := _frame_of(planes, safe)):
        return _InPolytope(frame, budget)
    return _BelowLevel(level, *outward(safe.box), budget)


def ellipsoid_of(safe: Region) -> Ellipsoid | None:
    if len(safe.constraints) != 1 or safe.defined_when != ALWAYS:
        return None
    ellipsoid = as_ellipsoid(safe.constraints[0].expr, safe.symbols)
    return ellipsoid if ellipsoid and len(ellipsoid.axes) == len(safe.box) else None


def _frame_of(planes: list[Affine], safe: Region) -> Frame | None:
    """The planes are moved to the box's middle and scaled in rationals, so that a far or huge box costs no digits."""
    middle, radii = [(a + b) / 2 for a, b in safe.box], [(b - a) / 2 for a, b in safe.box]
    rows = []
    for slopes, constant in planes:
        normal = [slope * radius for slope, radius in zip(slopes, radii, strict=True)]
        offset, reach = -constant - dot(slopes, middle), sum(map(abs, normal), Fraction(0))
        if reach:
            rows.append([float(entry / reach) for entry in (*normal, min(offset, 2 * reach))])
    if not all(radii) or (frame := rounded(np.array(rows)[:, :-1], np.array(rows)[:, -1])) is None:
        return None
    scales = np.array(radii, dtype=float)
    centre, log_scale = np.array(middle, dtype=float) + scales * frame.centre, float(np.log(scales).sum())
    return Frame(centre, scales[:, None] * frame.shape, frame.normals, frame.log_scale + log_scale)


class _InEllipsoid:
    def __init__(self, ellipsoid: Ellipsoid) -> None:
        self.estimate = Estimate(ellipsoid_log_volume(ellipsoid), -math.inf)
        self._centre = np.array(ellipsoid.centre, dtype=float)
        rest, axes = ellipsoid.inverse, []
        for index in range(len(rest)):  # Cholesky's factor, in rationals: doubles would lose a thin axis
            row, pivot = rest[index], rest[index][index]
            axes.append(np.array([entry / pivot for entry in row], dtype=float) * math.sqrt(pivot * ellipsoid.level))
            rest = [
                [a - other[index] * b / pivot for a, b in zip(other, row, strict=True)] if other[index] else other
                for other in rest
            ]
        self._axes = np.array(axes)

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        # A sphere's shadow, two dimensions down, is a uniform ball.
        points = np.random.default_rng(seed).normal(size=(count, len(self._centre) + 2))
        return self._centre + (points / np.linalg.norm(points, axis=1, keepdims=True))[:, 2:] @ self._axes, 1.0


class _InPolytope:
    def __init__(self, frame: Frame, budget: Budget | None) -> None:
        self._frame, self._budget = frame, budget

    @cached_property
    def estimate(self) -> Estimate:
        return convex_volume(self._frame, self._budget)

    @cached_property
    def _chains(self) -> tuple[Frame, Floats, Floats]:
        frame, points = settled(self._frame, self._budget)
        return frame, edge_directions(frame), points

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        (frame, directions, starts), generator = self._chains, np.random.default_rng(seed)
        points, found = starts[seed % ROUNDS :: ROUNDS], []
        points = np.tile(points, (-(-count // (len(points) * ROUNDS)), 1))  # so that few sweeps are needed
        for _ in range(-(-count // len(points))):
            found.append(points := sweep(frame, directions, points, generator))
        return frame.placed(np.vstack(found)[-count:]), 1.0


class _BelowLevel:
    def __init__(self, level: Level, low: Floats, high: Floats, budget: Budget | None) -> None:
        def boxed(points: Floats) -> Floats:
            return np.where(((low <= points) & (points <= high)).all(axis=1), level(points), np.inf)

        count = population(len(low))
        starts = np.random.default_rng(0).uniform(low, high, (count, len(low)))
        self._level, self._budget, self._low, self._high = boxed, budget, low, high
        self._cloud = split(boxed, starts, np.arange(count) * ROUNDS // count, budget)

    @cached_property
    def estimate(self) -> Estimate:
        widths = self._high - self._low
        rough = self._cloud.share.scaled(sum(map(logarithm, widths)))
        return sharpened(self._level, self._cloud, rough, self._budget)

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        cloud, generator = self._cloud, np.random.default_rng(seed)
        family = cloud.points[cloud.families == seed % ROUNDS]
        if not len(family):
            return family, 0.0
        starts, steps = np.resize(generator.permutation(family), (count, family.shape[1])), steps_for(family.shape[1])
        points, _ = wander(self._level, 0.0, starts, cloud.points, cloud.stride, steps // 2, generator)
        return points, len(family) * ROUNDS / len(cloud.points)
