"""The volume of a minimal set. No proof rests on it."""

import math

import numpy as np
import scipy.spatial

from dsps.runtime.checkers.convex.sums import ImageSum
from dsps.runtime.methods.minimal.minkowski_sum import MinkowskiSum
from dsps.runtime.results.projections import NoHull, hull_of
from dsps.runtime.sampling.estimates import LogSize, Volume, exponential
from dsps.runtime.sampling.hulls import volume_within
from dsps.runtime.support.arrays import Floats

_HULL_TOLERANCES = {1: 1e-9, 2: 1e-4, 3: 3e-3, 4: 3e-2}  # by the number of states: some thousands of facets
_LEAST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 32, 4096, 2**21
_STANDARD_ERRORS = 4
_NOT_MEASURED = Volume(math.nan)


def hull_volume(points: Floats, shape: Floats) -> Volume:
    """Of points in a frame of that shape."""
    try:
        own = volume_within(points)
    except scipy.spatial.QhullError:  # many points lie on each facet; qhull's own nudges are about 1e-10
        own = volume_within(points, "QJ")
    return Volume(exponential(math.log(own) + np.linalg.slogdet(shape)[1]))


def padded_extremes(images: ImageSum, directions: Floats) -> Floats:
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(images.extremes(units) + images.pad * units)


def sum_volume(found: MinkowskiSum) -> Volume:
    """NaN in many states, unless the set is a zonotope that is not flat."""
    images, size = found.images, len(found.floor)
    is_zonotope = all(kind == "box" for kind, _ in images.parts) and not found.floor.any()
    if is_zonotope and images.columns.shape[1] * _LEAST_DRAWS <= 4 * _MOST_ENTRIES:
        return _zonotope_volume(found)
    if not (tolerance := _HULL_TOLERANCES.get(size)):
        return _NOT_MEASURED
    try:
        hull = hull_of(lambda directions: padded_extremes(images, directions), np.zeros(size), range(size), tolerance)
    except NoHull:
        return _NOT_MEASURED
    least = hull_volume(hull.points, found.frame.shape).value
    spread = least * ((1 + tolerance) ** size - 1) / 2
    return Volume(least + spread, spread)


def _zonotope_volume(found: MinkowskiSum) -> Volume:
    """It is 2^n times the sum of |det| over all sets of n columns.

    Each column of a set is drawn in proportion to its height over those before it, so the draws differ little.
    """
    columns, generator = found.images.columns, np.random.default_rng(0)
    size, count = columns.shape
    draws = int(np.clip(_MOST_ENTRIES // (count + size**2), _LEAST_DRAWS, _MOST_DRAWS))
    squares, bases, logs = np.tile((columns**2).sum(axis=0), (draws, 1)), np.zeros((draws, size, size)), np.zeros(draws)
    for step in range(size):
        heights = np.sqrt(np.maximum(squares, 0)).cumsum(axis=1)
        logs += np.log(2 * heights[:, -1] / (step + 1))
        drawn = columns.T[(heights < generator.random((draws, 1)) * heights[:, -1:]).sum(axis=1)]
        drawn -= np.einsum("dk,dkn->dn", np.einsum("dkn,dn->dk", bases, drawn), bases)
        bases[:, step] = drawn / np.linalg.norm(drawn, axis=1, keepdims=True)
        squares -= (bases[:, step] @ columns) ** 2
    values = np.exp(logs - logs.max())
    by_pad = (1 + found.images.pad / found.closeness.width) ** size - 1
    error = _STANDARD_ERRORS * values.std() / math.sqrt(draws) + (by_pad + 1e-12) * values.mean()
    log_unit = logs.max() + np.linalg.slogdet(found.frame.shape)[1]
    return LogSize(math.log(values.mean()), math.log(error)).scaled(float(log_unit)).volume()
