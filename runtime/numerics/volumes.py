"""Volumes: exact where the shape allows, and otherwise sampled, with an error."""

import math
from fractions import Fraction

import numpy as np

from dsps.compiler.model.vertices import planes_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.estimates import (
    ROUNDS,
    UNSEEN_HITS,
    LogSize,
    Volume,
    error_of_mean,
    is_spent,
    logarithm,
    ratio,
)
from dsps.runtime.sampling.exact import as_double, ellipsoid_volume, polytope_volume
from dsps.runtime.sampling.gaussians import Contains, volume_about
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.sampling.samplers import ellipsoid_of
from dsps.runtime.sampling.splitting import Level, population, sharpened, split
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

__all__ = ["Volume", "counted_volume", "improves", "safe_volume", "sampled_volume"]

_LEAST_ROUNDS = 4
_TRIES = (2**13, 2**16)  # in each round: at first, and if that is not good enough
_GOOD_ERROR = 2e-3
_ENOUGH_HITS = 200
_MOST_STRAYS = 4


def safe_volume(dynamics: Dynamics, budget: Budget | None = None) -> Volume:
    """Of its part in the window; infinite if it has no box. Past the budget it hurries, and the error grows."""
    safe = dynamics.measured
    if not dynamics.model.safe.has_box:
        return Volume(math.inf)
    if safe.is_box:
        return Volume(as_double(math.prod((high - low for low, high in safe.box), start=Fraction(1))))
    if ellipsoid := ellipsoid_of(safe):
        return Volume(ellipsoid_volume(ellipsoid))
    if (planes := planes_of(safe)) and (exact := polytope_volume(planes)) is not None:
        return Volume(as_double(exact))
    return _sampled_safe_volume(dynamics, budget)


def _sampled_safe_volume(dynamics: Dynamics, budget: Budget | None) -> Volume:
    if sampler := dynamics.sparse_sampler(budget):
        return sampler.estimate.volume()
    for tries in _TRIES:
        share = _share_of_box(dynamics, tries, budget)
        if share.relative_error < _GOOD_ERROR or is_spent(budget):
            break
    return share.scaled(dynamics.log_box_volume).volume()


def _share_of_box(dynamics: Dynamics, tries: int, budget: Budget | None) -> LogSize:
    shares: list[float] = []
    while _has_round_left(len(shares), budget):
        shares.append(dynamics.is_safe(spread_points(dynamics.low, dynamics.high, tries, len(shares))).mean())
    error = max(error_of_mean(np.array(shares)), UNSEEN_HITS / (tries * len(shares)))
    return LogSize(logarithm(float(np.mean(shares))), math.log(error))


def _has_round_left(done: int, budget: Budget | None) -> bool:
    return done < (_LEAST_ROUNDS if is_spent(budget) else ROUNDS)


def sampled_volume(
    contains: Contains,
    dynamics: Dynamics,
    safe: Volume,
    tries: int,
    budget: Budget | None = None,
    *,
    level: Level | None = None,
    members: Floats | None = None,
) -> Volume:
    """Of a part of the safe set; `contains` gets only safe points. Past the budget it stops early.

    A part that is seldom hit needs a hint, or its error is all that the tries could have missed: a `level` that is at
    most 0 just on the part and falls towards it, or (k, n) `members`, one well inside each of its pieces.
    If the safe set has no box, the extent of `dynamics` must hold the part.
    """
    if not dynamics.model.safe.has_box:
        safe = _sampled_safe_volume(dynamics, budget)
    samples: list[Floats] = []
    hits, weights = [], []
    while _has_round_left(len(samples), budget):
        points, weight = dynamics.safe_draw(tries // ROUNDS, seed=len(samples))
        samples.append(points)
        hits.append(points[contains(points)] if len(points) else points)
        weights.append(weight)
    counts, found = np.array([len(points) for points in samples]), np.vstack(hits)
    if not counts.any():
        return Volume(0.0, max(safe.value + (safe.error or 0), math.ulp(0.0)))
    # As a share of the safe set, so that the part never passes the whole.
    share, error = ratio(np.array([len(points) for points in hits]) * np.array(weights), counts * np.array(weights))
    if len(found) >= _ENOUGH_HITS:
        return _part_of(safe, LogSize(math.log(share), math.log(max(error, UNSEEN_HITS / counts.sum())))).volume()
    error = max(error, (UNSEEN_HITS + 3 * math.sqrt(len(found))) / counts.sum())
    rough = _part_of(safe, LogSize(logarithm(share), math.log(error)))
    if is_spent(budget):
        return rough.volume()
    if level:
        closer = _by_level(level, dynamics, safe, samples, budget)
    else:
        closer = _by_members(contains, dynamics, members, found, rough, budget)
    return (closer if closer and improves(closer.volume(), rough.volume()) else rough).volume()


def counted_volume(hits: int, tries: int, safe: Volume) -> Volume:
    """Of a part that holds so many of some uniform safe points."""
    error = min((UNSEEN_HITS + 3 * math.sqrt(hits * (1 - hits / tries))) / tries, 1)
    return _part_of(safe, LogSize(logarithm(hits / tries), math.log(error))).volume()


def _part_of(safe: Volume, share: LogSize) -> LogSize:
    log_safe, log_doubt = logarithm(safe.value), logarithm(safe.error or 0)
    from_share, from_safe = share.log_error + np.logaddexp(log_safe, log_doubt), share.log_value + log_doubt
    log_value = share.log_value + log_safe if share.log_value > -math.inf else -math.inf
    return LogSize(log_value, float(np.logaddexp(2 * from_share, 2 * from_safe)) / 2)


def improves(closer: Volume, rough: Volume) -> bool:
    """One that contradicts the plain count has missed a piece."""
    close, wide = closer.error or 0, rough.error or 0
    return close <= wide and abs(closer.value - rough.value) <= close + wide


def _by_level(
    level: Level, dynamics: Dynamics, safe: Volume, samples: list[Floats], budget: Budget | None
) -> LogSize | None:
    def where_safe(points: Floats) -> Floats:
        levels, is_safe = np.full(len(points), np.inf), dynamics.is_safe(points) & dynamics.in_window(points)
        if is_safe.any():
            levels[is_safe] = np.nan_to_num(level(points[is_safe]), nan=np.inf)
        return levels

    starts = [points[: population(len(dynamics.low)) // ROUNDS] for points in samples]
    families = np.repeat(np.arange(len(starts)), [len(points) for points in starts])
    cloud = split(where_safe, np.vstack(starts), families, budget)
    return sharpened(where_safe, cloud, _part_of(safe, cloud.share), budget)


def _by_members(
    contains: Contains,
    dynamics: Dynamics,
    members: Floats | None,
    found: Floats,
    rough: LogSize,
    budget: Budget | None,
) -> LogSize | None:
    def in_part(points: Floats) -> Flags:
        inside = dynamics.is_safe(points) & dynamics.in_window(points)
        if inside.any():
            inside[inside] = contains(points[inside])
        return inside

    guesses = np.array([np.zeros(len(dynamics.low)), (dynamics.low + dynamics.high) / 2])
    anchors = np.vstack([guesses if members is None else members, found[:_MOST_STRAYS]])
    anchors = anchors[in_part(anchors)]
    if not len(anchors) or (near := volume_about(in_part, anchors, dynamics.widths, budget)) is None:
        return None
    if members is not None:
        return near
    # Nothing rules out a piece elsewhere, so only the value gains.
    return LogSize(near.log_value, rough.log_error)
