"""An invariant polytope about the sum of images, where its facets are few. It is found in floating point, unproved.

A polytope is put within the gap but clear of the minimal set, and then cut down to the largest invariant set in it.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.spatial

from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.facets import Weights
from dsps.runtime.checkers.convex.sums import noise_support
from dsps.runtime.checkers.convex.surface import Surface, grown_extremes, least_levels
from dsps.runtime.methods.minimal.minkowski_sum import MinkowskiSum
from dsps.runtime.results.projections import NoHull, hull_of
from dsps.runtime.sampling.hulls import vertices_of
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

MOST_STATES = 6
# Shares of the gap: for the sum, for growing it about its centre, and for a ball that is added.
SUM_SHARE, _GROWTH_SHARE, _BALL_SHARE = 0.1, 0.7, 0.2
_ROOM_SHARE, _NUDGE_SHARE = 0.01, 1e-4  # of the gap too: for rounding, and for breaking ties
_MOST_FACETS = {1: 2, 2: 6000, 3: 6000, 4: 3000, 5: 400, 6: 150}  # for which qhull is quick
_MOST_SIMPLICES = 12_000
_MOST_ROUNDS = 400
_TOUCHING = 1e-9  # of a facet's distance from the centre
_BATCH_ENTRIES = 2**22


class Corners(NamedTuple):
    """Of normals z <= offsets, which holds the origin."""

    normals: Floats
    offsets: Floats
    points: Floats
    facets: Integers  # the rows that are not redundant

    @classmethod
    def of(cls, normals: Floats, offsets: Floats) -> "Corners":
        return cls(normals, offsets, *vertices_of(normals / offsets[:, None]))

    def extremes(self, directions: Floats) -> Floats:
        batches = np.array_split(directions, len(directions) * len(self.points) // _BATCH_ENTRIES + 1)
        return np.concatenate([self.points[(batch @ self.points.T).argmax(axis=1)] for batch in batches])

    def weights(self, directions: Floats) -> Weights:
        """On the facets that meet at each direction's farthest corner."""
        found = Weights(np.zeros(directions.shape, dtype=np.int64), np.zeros(directions.shape))
        polar = self.normals / self.offsets[:, None]
        for index, (direction, corner) in enumerate(zip(directions, self.extremes(directions), strict=True)):
            if not 0 < (size := np.abs(direction).max()) < np.inf:
                continue
            levels = polar @ corner
            touching = np.flatnonzero(levels >= levels.max() - _TOUCHING)
            values = scipy.optimize.nnls(polar[touching].T, direction / size, maxiter=100 * len(touching))[0]
            largest = np.argsort(-values)[: len(direction)]
            found.rows[index, : len(largest)] = touching[largest]
            found.values[index, : len(largest)] = size * values[largest] / self.offsets[touching[largest]]
        return found


def listed(found: MinkowskiSum, gap: float, budget: Budget) -> tuple[Floats, Floats, Surface] | None:
    """A and b in the model's units, and a surface about them. None if the facets are too many."""
    try:
        surface, offsets = _surface(found, gap)
        if len(np.unique(surface.normals, axis=0)) > _MOST_FACETS[len(found.floor)]:
            return None
        margin = (1 - found.closeness.rate) * surface.ball / 4
        rows = _invariant_part(found, surface.normals, offsets * (1 - _ROOM_SHARE * gap), margin, budget)
    except (NoHull, scipy.spatial.QhullError):
        return None
    if rows is None:
        return None
    normals = rows[0] @ found.frame.inverse.middle
    sizes = np.abs(normals).max(axis=1)
    return normals / sizes[:, None] + 0.0, (rows[1] + normals @ found.frame.centre) / sizes, surface


def _surface(found: MinkowskiSum, gap: float) -> tuple[Surface, Floats]:
    """With each simplex's distance from the centre."""
    growth, ball, size = _GROWTH_SHARE * gap, _BALL_SHARE * gap * found.closeness.width, len(found.floor)
    # A facet's normal has many farthest points. Nudged, it has one, which the checker finds again on any machine.
    nudge = _NUDGE_SHARE * gap * np.random.default_rng(0).normal(size=size)

    def extremes(directions: Floats) -> Floats:
        """Each point is followed by its direction, as if by more states."""
        units = directions[:, :size] / np.linalg.norm(directions, axis=1, keepdims=True) + nudge
        return np.hstack([grown_extremes(found.images, units, growth, ball), units])

    is_lopsided = any(kind == "hull" for kind, _ in found.images.parts)  # it may reach twice its half width
    hull = hull_of(extremes, np.zeros(2 * size), range(size), growth / (4 if is_lopsided else 2), _MOST_SIMPLICES)
    normals = (hull.normals / np.linalg.norm(hull.normals, axis=1, keepdims=True))[hull.facet_of]
    used, simplices = np.unique(hull.simplices, return_inverse=True)
    surface = Surface(hull.points[used, size:], simplices.reshape(-1, size), normals, growth, ball)
    return surface, least_levels(hull.points[:, :size], hull.simplices, normals)


def _invariant_part(
    found: MinkowskiSum, normals: Floats, offsets: Floats, margin: float, budget: Budget
) -> tuple[Floats, Floats] | None:
    """Adds each facet's preimage, until none cuts. Half of the margin is left for the proof."""
    waiting = len(offsets)  # the last rows, whose preimages are yet to be tried
    for _ in range(_MOST_ROUNDS):
        if budget.stop_reason or not offsets.min() > 0:
            return None
        corners = Corners.of(normals, offsets)
        kept, fresh = corners.facets, corners.facets[corners.facets >= len(offsets) - waiting]
        if len(kept) > _MOST_FACETS[normals.shape[1]]:
            return None
        generations = [(normals[kept], offsets[kept]), _cuts(found, corners, normals[fresh], offsets[fresh], margin)]
        if not len(generations[-1][1]):
            return generations[0]
        while len(generations[-1][1]) and sum(len(ends) for _, ends in generations) < 2 * len(kept):
            generations.append(_cuts(found, corners, *generations[-1], margin))
        normals, offsets = (np.concatenate(part) for part in zip(*generations, strict=True))
        waiting = len(generations[-1][1])
    return None


def _cuts(
    found: MinkowskiSum, corners: Corners, normals: Floats, offsets: Floats, margin: float
) -> tuple[Floats, Floats]:
    matrix, drift, pushes = (part.middle for part in found.plant)
    noise = noise_support(Balls.exact(normals @ pushes), found.images.parts) + normals @ drift[:, 0]
    normals, offsets = normals @ matrix, offsets - noise - margin
    is_cut = (normals * corners.extremes(normals)).sum(axis=1) > offsets + margin / 2
    lengths = np.linalg.norm(normals[is_cut], axis=1)
    return normals[is_cut] / lengths[:, None], offsets[is_cut] / lengths
