"""The volume of a set whose members are dear to test, from how far rays reach in it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dsps.runtime.sampling.estimates import Estimate, is_spent, log_ball_volume, weighted_mean
from dsps.runtime.sampling.gaussians import Contains
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

_RAYS, _FITS, _MOST_ROUNDS = 64, 4, 64
_FINENESS = 0.3  # of a ray's length to the power n
_FARTHEST = 60.0  # in the logarithm of a length


def volume_by_rays(contains: Contains, centres: Floats, shape: Floats, budget: Budget | None = None) -> Estimate:
    """Of the part that rays from the centres reach. Unit vectors times `shape` should be about as long as the set.

    Bisection only says how far to look. A point drawn from that cone is tested, so a hole is not counted.
    """
    generator, size = np.random.default_rng(0), len(shape)
    log_weights, typical = list[Floats](), 0.0
    for turn in range(_MOST_ROUNDS):
        if len(log_weights) > 1 and is_spent(budget):
            break
        directions = generator.normal(size=(_RAYS, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        holds = partial(_holds, contains, centres, shape, generator.integers(len(centres), size=_RAYS), directions)
        ends = _ends(holds, typical, size)
        is_inside = holds(np.arange(_RAYS), ends + np.log(1 - generator.random(_RAYS)) / size)
        log_unit = log_ball_volume(size) + float(np.linalg.slogdet(shape)[1]) + math.log(len(centres))
        log_weights.append(np.where(is_inside, size * ends + log_unit, -np.inf))
        typical = float(np.median(ends))
        if turn < _FITS:
            shape = _rounder(directions, ends - typical) @ shape
    return weighted_mean(np.concatenate(log_weights[min(_FITS, len(log_weights) // 2) :]))[0]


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


def _ends(holds: Callable[[Integers, Floats], Flags], typical: float, size: int) -> Floats:
    """For each ray, the logarithm of a length just past the set's end."""
    low, high, stride = np.full(_RAYS, -np.inf), np.full(_RAYS, np.inf), 0.25
    while len(rows := np.flatnonzero((high - low > _FINENESS / size) & (low < _FARTHEST) & (high > -_FARTHEST))):
        a, b = low[rows], high[rows]
        tried = np.where(
            np.isinf(a), np.where(np.isinf(b), typical, b - stride), np.where(np.isinf(b), a + stride, (a + b) / 2)
        )
        is_inside = holds(rows, tried)
        low[rows[is_inside]], high[rows[~is_inside]], stride = tried[is_inside], tried[~is_inside], 1.5 * stride
    return np.asarray(np.minimum(high, _FARTHEST))


def _rounder(directions: Floats, log_lengths: Floats) -> Floats:
    """Stretches the shape along the rays that reach further, by a ridge fit that keeps its volume."""
    size = directions.shape[1]
    overlap = (directions @ directions.T) ** 2 - 1 / size
    weights = np.linalg.solve(overlap + 0.3 * np.eye(len(overlap)), log_lengths - log_lengths.mean())
    values, vectors = np.linalg.eigh(directions.T * weights @ directions)
    return np.asarray(vectors * np.exp(values - values.mean()) @ vectors.T)
