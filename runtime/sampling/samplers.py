"""Ways to draw uniform points from a safe set that fills little of its box."""

import math
from fractions import Fraction
from functools import cached_property
from typing import Protocol

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.algebra.polynomials import Affine
from dsps.compiler.algebra.quadrics import Quadric, as_ellipsoid, dot
from dsps.compiler.model.parts import Region
from dsps.compiler.model.vertices import planes_of
from dsps.runtime.sampling.convex import RoundedPolytope, convex_volume, edge_directions, rounded, settled, sweep
from dsps.runtime.sampling.cover import CellCover
from dsps.runtime.sampling.estimates import ROUNDS, UNSEEN_HITS, LogSize, is_spent, logarithm
from dsps.runtime.sampling.exact import ellipsoid_log_volume
from dsps.runtime.sampling.splitting import Level, population, sharpened, split, steps_for, wander
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

SPARSE_SHARE = 1 / 64  # where plain tries hit less often, a sampler is cheaper
_PILOT = 4096
_NUDGE = 2.0**-48
_ENOUGH_HITS, _MOST_TRIES = 2**16, 2**20


class Sampler(Protocol):
    @property
    def estimate(self) -> LogSize:
        """Of the set's volume."""

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        """Up to `count` points, and their weight beside those of other seeds, which is 1 on average."""


def sampler_for(safe: Region, level: Level, budget: Budget | None) -> Sampler:
    if ellipsoid := ellipsoid_of(safe):
        return _InEllipsoid(ellipsoid)
    if (planes := planes_of(safe)) and (frame := _frame_of(planes, safe)):
        return _InPolytope(frame, budget)
    cover = CellCover(safe)
    if (level(cover.draw(_PILOT, np.random.default_rng(0))) <= 0).mean() >= SPARSE_SHARE:
        return _InCover(cover, level, budget)
    return _BelowLevel(cover, level, budget)


def ellipsoid_of(safe: Region) -> Quadric | None:
    if len(safe.constraints) != 1 or safe.defined_when != ALWAYS or safe.window or not safe.has_box:
        return None
    ellipsoid = as_ellipsoid(safe.constraints[0].expr, safe.symbols)
    return ellipsoid if ellipsoid and len(ellipsoid.axes) == len(safe.variables) else None


def _frame_of(planes: list[Affine], safe: Region) -> RoundedPolytope | None:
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
    return RoundedPolytope(centre, scales[:, None] * frame.shape, frame.normals, frame.log_scale + log_scale)


class _InEllipsoid:
    def __init__(self, ellipsoid: Quadric) -> None:
        self.estimate = LogSize(ellipsoid_log_volume(ellipsoid), -math.inf)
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
    def __init__(self, frame: RoundedPolytope, budget: Budget | None) -> None:
        self._frame, self._budget = frame, budget

    @cached_property
    def estimate(self) -> LogSize:
        return convex_volume(self._frame, self._budget)

    @cached_property
    def _chains(self) -> tuple[RoundedPolytope, Floats, Floats]:
        frame, points = settled(self._frame)
        return frame, edge_directions(frame), points

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        (frame, directions, starts), generator = self._chains, np.random.default_rng(seed)
        points, found = starts[seed % ROUNDS :: ROUNDS], []
        points = np.tile(points, (-(-count // (len(points) * ROUNDS)), 1))  # so that few sweeps are needed
        for _ in range(-(-count // len(points))):
            found.append(points := sweep(frame, directions, points, generator))
        return frame.placed(np.vstack(found)[-count:]), 1.0


class _InCover:
    def __init__(self, cover: CellCover, level: Level, budget: Budget | None) -> None:
        self._cover, self._level, self._budget = cover, level, budget

    @cached_property
    def estimate(self) -> LogSize:
        hits = tries = 0
        while not tries or (hits < _ENOUGH_HITS and tries < _MOST_TRIES and not is_spent(self._budget)):
            hits, tries = hits + len(self._hits(_PILOT * ROUNDS, seed=tries)), tries + _PILOT * ROUNDS
        error = 3 * math.sqrt(hits * (1 - hits / tries)) + UNSEEN_HITS
        return LogSize(logarithm(hits / tries), math.log(error / tries)).scaled(self._cover.log_volume)

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        found = self._hits(count, seed)
        if len(found) < count:
            tries = min(2 * count / max(len(found), 1), 2 / SPARSE_SHARE) * count
            found = self._hits(int(tries), seed)
        return found[:count], 1.0

    def _hits(self, tries: int, seed: int) -> Floats:
        points = self._cover.draw(tries, np.random.default_rng(seed))
        return points[self._level(points) <= 0]


class _BelowLevel:
    def __init__(self, cover: CellCover, level: Level, budget: Budget | None) -> None:
        self._cover, self._budget, count = cover, budget, population(len(cover.low))
        self._level = self._covered(level)
        starts, families = self._cover.draw(count, np.random.default_rng(1)), np.arange(count) * ROUNDS // count
        self._cloud = split(self._level, starts, families, budget)
        if (found := self._cloud.family_count) < ROUNDS // 2 and (guide := _guide(level, cover.low, cover.high)):
            guided = split(self._covered(guide), starts, families, budget)
            if guided.family_count > found:
                self._cloud = guided

    def _covered(self, level: Level) -> Level:
        return lambda points: np.where(self._cover.contains(points), level(points), np.inf)

    @cached_property
    def estimate(self) -> LogSize:
        points = self._cloud.points
        found = sharpened(self._level, self._cloud, self._cloud.share.scaled(self._cover.log_volume), self._budget)
        if not len(points):
            return found
        # Points that a few last bits put outside may be inside by rounding alone, as all are on a flat set.
        nudged = points * (1 + _NUDGE * np.random.default_rng(0).normal(size=points.shape))
        log_doubt = found.log_value + logarithm(2 * float((self._level(nudged) > 0).mean()))
        return LogSize(found.log_value, float(np.logaddexp(found.log_error, log_doubt)))

    def draw(self, count: int, seed: int) -> tuple[Floats, float]:
        cloud, generator = self._cloud, np.random.default_rng(seed)
        family = cloud.points[cloud.families == seed % ROUNDS]
        if not len(family):
            return family, 0.0
        starts, steps = np.resize(generator.permutation(family), (count, family.shape[1])), steps_for(family.shape[1])
        points, _ = wander(self._level, 0.0, starts, cloud.points, cloud.stride, steps // 2, generator)
        return points, len(family) * ROUNDS / len(cloud.points)


def _guide(level: Level, low: Floats, high: Floats) -> Level | None:
    """For a level that is flat or undefined off the set: the distance to a member, if one can be guessed."""
    guesses = np.array([(low + high) / 2, np.zeros(len(low))])
    if not len(members := guesses[level(guesses) <= 0]):
        return None
    return lambda points: np.where(level(points) <= 0, 0.0, (((points - members[0]) / (high - low)) ** 2).sum(axis=1))
