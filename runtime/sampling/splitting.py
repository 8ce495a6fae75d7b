"""Uniform points in a set of any shape that fills next to none of its box, and its volume, from its level alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.sampling.convex import resampled
from dsps.runtime.sampling.estimates import ROUNDS, UNSEEN_HITS, LogSize, error_of_mean, is_spent, ratio, weighted_mean
from dsps.runtime.sampling.gaussians import Mixture
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

Level = Callable[[Floats], Floats]  # of (k, n) points; at most 0 just on the set

_KEPT = 0.25  # of the points, at each stage
_MOST_STAGES_PER_STATE = 30  # they narrow every axis to the last bit of a double
_MOST_STEPS = 64
_HURRIED_STEPS, _HURRIED_POINTS = 3, 512
_GOOD_ACCEPTANCE = 0.25
_LEAP_EVERY = 8
_STALLED = 1e-9
_DRAWS = 2**13
_CELLS = (1, 16, 128)  # one Gaussian suits a convex set; pieces and bends need more
_UNCAPPED = 0.9
_GOOD_ERROR = 0.05


class Particles(NamedTuple):
    points: Floats  # uniform on the set; none if it was not found
    families: Integers  # points of different families are independent
    stride: float
    share: LogSize  # of the set that the first points were drawn from

    @property
    def family_count(self) -> int:
        return len(np.unique(self.families))


def population(size: int) -> int:
    return 8192 if size <= 4 else 4096 if size <= 32 else 2048


def split(level: Level, points: Floats, families: Integers, budget: Budget | None = None) -> Particles:
    """Subset simulation: keeps the lowest points, lets their copies wander below that level, and repeats down to 0."""
    generator, (count, size) = np.random.default_rng(0), points.shape
    levels, log_share, stride = level(points), 0.0, size**-0.5
    log_bound = 0.0  # the last that was measured without haste
    for _ in range(_MOST_STAGES_PER_STATE * size):
        below_top = levels[levels < levels.max()]  # so that a plateau is left behind
        if levels.min() > 0 and (not len(below_top) or _has_stalled(levels)):
            break
        ceiling = max(float(np.sort(below_top)[: int(_KEPT * len(levels))].max(initial=0.0)), 0.0)
        kept = levels <= ceiling
        log_share += math.log(kept.mean())
        spread = error_of_mean(np.bincount(families[kept], minlength=ROUNDS) * ROUNDS / kept.sum())
        is_hurried = is_spent(budget)
        if not is_hurried:
            log_bound = min(log_share + spread, 0.0)
        chosen = resampled(kept.astype(float), generator)
        if is_hurried:
            chosen = chosen[:: max(len(chosen) // _HURRIED_POINTS, 1)]
        points, families = points[chosen], families[chosen]
        steps = _HURRIED_STEPS if is_hurried else steps_for(size)
        points, stride = wander(level, ceiling, points, points, stride, steps, generator)
        if ceiling == 0:
            share = LogSize.at_most(log_bound, log_share) if is_hurried else LogSize.within(log_share, spread)
            return Particles(points, families, stride, share)
        levels = level(points)
    # The level may have led astray, so only the first points say how small the set is.
    return Particles(points[:0], families[:0], stride, LogSize.at_most(math.log(min(UNSEEN_HITS / count, 1))))


def _has_stalled(levels: Floats) -> bool:
    """At a minimum of the level that lies above 0."""
    return bool(levels.max() <= levels.min() * (1 + _STALLED))


def steps_for(size: int) -> int:
    return min(6 + 2 * size, _MOST_STEPS)


def wander(
    level: Level,
    ceiling: float,
    points: Floats,
    guides: Floats,
    stride: float,
    steps: int,
    generator: np.random.Generator,
) -> tuple[Floats, float]:
    """Metropolis steps below the ceiling, and the stride that suits them.

    A step is along the difference of two guides, so it follows a thin set. A whole one leaps between pieces.
    Steps along one axis keep the points from collapsing into a subspace.
    """
    points, (count, size) = points.copy(), points.shape
    deviations = guides.std(axis=0)
    for step in range(1, steps + 1):
        spend(1e-4 + 2e-8 * points.size)
        first, second = generator.integers(len(guides), size=(2, count))
        is_leap, is_axial = step % _LEAP_EVERY == 0, step % _LEAP_EVERY in (3, 6)
        if is_axial:
            trials, axes = points.copy(), generator.integers(size, size=count)
            trials[np.arange(count), axes] += deviations[axes] * generator.normal(size=count) * stride * size**0.5 * 2
        else:
            trials = guides[first] - guides[second]
            if not is_leap:
                trials *= stride * generator.lognormal(sigma=0.7, size=(count, 1))
            trials += points
        accepted = level(trials) <= ceiling
        points[accepted] = trials[accepted]
        if not is_leap and not is_axial:
            stride = min(stride * math.sqrt((accepted.sum() + 1) / (_GOOD_ACCEPTANCE * count)), 1.0)
    return points, stride


def sharpened(level: Level, cloud: Particles, rough: LogSize, budget: Budget | None = None) -> LogSize:
    """The volume by a bridge to Gaussians fitted to the cloud, where that beats the `rough` one."""
    best, is_held_out = rough, cloud.families % 2 == 0
    if len(np.unique(cloud.families[is_held_out])) < ROUNDS // 4:
        return rough
    held_out = cloud._replace(points=cloud.points[is_held_out], families=cloud.families[is_held_out] // 2)
    for cells in _CELLS:
        if is_spent(budget) or best.relative_error < _GOOD_ERROR:
            break
        if (mixture := Mixture.fitted(cloud.points[~is_held_out], cells)) and (
            bridged := _bridge_estimate(level, held_out, mixture)
        ):
            best = min(bridged, best, key=lambda estimate: estimate.relative_error)
    return best


def _bridge_estimate(level: Level, cloud: Particles, mixture: Mixture) -> LogSize | None:
    """For a density q and any cap c, the volume is E_q[min(1/q, c) on the set] / E_set[min(1, c q)].

    Both means are of bounded terms, so neither hides a heavy tail.
    """
    generator, held = np.random.default_rng(0), -mixture.log_density(cloud.points)
    log_cap = float(np.quantile(held, _UNCAPPED))
    covered, doubt = ratio(
        np.bincount(cloud.families, np.exp(np.minimum(log_cap - held, 0)), ROUNDS // 2).astype(float),
        np.bincount(cloud.families, minlength=ROUNDS // 2).astype(float),
    )
    log_weights = np.full((ROUNDS, _DRAWS), -np.inf)
    for row in log_weights:
        points = mixture.draw(_DRAWS, generator)
        inside = level(points) <= 0
        row[inside] = np.minimum(-mixture.log_density(points[inside]), log_cap)
    mean, is_trusted = weighted_mean(log_weights.ravel())
    if not is_trusted:
        return None
    return LogSize.within(mean.log_value - math.log(covered), math.hypot(mean.relative_error, doubt / covered))
