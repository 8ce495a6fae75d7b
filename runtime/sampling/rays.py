"""The volume of a set whose members are dear to test, from how far rays reach in it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dsps.runtime.sampling.estimates import LogSize, is_spent, log_ball_volume, weighted_mean
from dsps.runtime.sampling.gaussians import Contains
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

_FIRST_RAYS, _MOST_AT_ONCE, _FITTED_RAYS, _MOST_RAYS = 16, 256, 1024, 8192
_FINENESS = 0.7  # of a ray's length to the power n
_FARTHEST = 60.0  # in the logarithm of a length


def volume_by_rays(
    contains: Contains, centres: Floats, shape: Floats, budget: Budget | None = None
) -> tuple[LogSize, bool]:
    """Of the part that rays from the centres reach. Unit vectors times `shape` should be about as long as the set.

    Bisection only says how far to look. A point drawn from that cone is tested, so a hole is not counted.
    `contains` may raise TimeoutError, which is passed on if nothing is known yet.
    Also returns whether enough rays carry weight for the error to be trusted.
    """
    generator, size = np.random.default_rng(0), len(shape)
    log_weights, typical = list[Floats](), 0.0
    count, total = _FIRST_RAYS, 0
    while total < _MOST_RAYS and not (log_weights and is_spent(budget)):
        directions = generator.normal(size=(count, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        holds = partial(_holds, contains, centres, shape, generator.integers(len(centres), size=count), directions)
        try:
            ends = _ends(holds, count, typical, size)
            is_inside = holds(np.arange(count), ends + np.log(1 - generator.random(count)) / size)
        except TimeoutError:
            if not log_weights:
                raise
            break
        log_unit = log_ball_volume(size) + float(np.linalg.slogdet(shape)[1]) + math.log(len(centres))
        log_weights.append(np.where(is_inside, size * ends + log_unit, -np.inf))
        typical, total = float(np.median(ends)), total + count
        if count >= 2 * size and total < _FITTED_RAYS:
            shape = _rounder(directions, ends - typical) @ shape
        if budget is None or budget.spent < budget.seconds_left / 4:
            count = min(2 * count, _MOST_AT_ONCE)
    weights = np.concatenate(log_weights)
    return weighted_mean(weights[min(_FITTED_RAYS, len(weights) // 4) :])


def _holds(
    contains: Contains,
    centres: Floats,
    shape: Floats,
    owners: Integers,
    directions: Floats,
    rays: Integers,
    log_lengths: Floats,
) -> Flags:
    """A point counts only for the centre that is nearest to it."""
    points = centres[owners[rays]] + np.exp(log_lengths)[:, None] * directions[rays] @ shape
    nearest = np.linalg.norm((points[:, None] - centres) @ np.linalg.inv(shape), axis=2).argmin(axis=1)
    is_own = np.asarray(nearest == owners[rays])
    is_own[is_own] = contains(points[is_own])
    return is_own


def _ends(holds: Callable[[Integers, Floats], Flags], count: int, typical: float, size: int) -> Floats:
    """For each ray, the logarithm of a length just past the set's end."""
    low, high, stride = np.full(count, -np.inf), np.full(count, np.inf), 0.25
    rows = np.arange(count)
    while len(rows):
        a, b = low[rows], high[rows]
        tried = np.where(
            np.isinf(a), np.where(np.isinf(b), typical, b - stride), np.where(np.isinf(b), a + stride, (a + b) / 2)
        )
        is_inside = holds(rows, tried)
        low[rows[is_inside]], high[rows[~is_inside]], stride = tried[is_inside], tried[~is_inside], 1.5 * stride
        rows = np.flatnonzero((high - low > _FINENESS / size) & (low < _FARTHEST) & (high > -_FARTHEST))
    return np.asarray(np.minimum(high, _FARTHEST))


def _rounder(directions: Floats, log_lengths: Floats) -> Floats:
    """Stretches the shape along the rays that reach further, by a ridge fit that keeps its volume."""
    size = directions.shape[1]
    overlap = (directions @ directions.T) ** 2 - 1 / size
    weights = np.linalg.solve(overlap + 0.3 * np.eye(len(overlap)), log_lengths - log_lengths.mean())
    values, vectors = np.linalg.eigh(directions.T * weights @ directions)
    return np.asarray(vectors * np.exp(values - values.mean()) @ vectors.T)
