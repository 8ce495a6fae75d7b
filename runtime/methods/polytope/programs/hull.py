"""Which rows of a polyhedron are facets, and where they meet, from the hull of their polar points (Qhull)."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.spatial

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.sampling.hulls import facets_of
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.errors import SolveError

_FLAT = 1e-13  # of the largest singular value: no row changes along such a direction
_MOST_ROWS = {1: math.inf, 2: math.inf, 3: math.inf, 4: 8000, 5: 2000}  # by dimension; Qhull cannot be interrupted
_AT_INFINITY = 1e-12  # a face of the hull this near the origin is a direction in which the polyhedron goes on


class TooManyRows(SolveError):
    """For a hull in that many dimensions."""


class PolarHull(NamedTuple):
    cones: Integers  # for each corner, the rows that meet there
    corners: Floats
    faces: Integers  # the cones, with those at infinity, in which the number `rows` stands for no row
    rows: int

    @property
    def facets(self) -> Integers:
        return np.flatnonzero(np.bincount(self.faces.ravel(), minlength=self.rows + 1)[: self.rows])

    def neighbours(self, signs: Floats) -> tuple[Integers, Integers]:
        """The pairs of facets that meet, the first with a positive sign and the second with a negative one."""
        places = np.array(list(itertools.permutations(range(self.faces.shape[1]), 2)), dtype=int).reshape(-1, 2)
        own = np.append(signs, 0)[self.faces]
        face, pair = np.nonzero((own > 0)[:, places[:, 0]] & (own < 0)[:, places[:, 1]])
        first, second = (self.faces[face, places[pair, end]].astype(np.int64) for end in (0, 1))
        return np.divmod(np.unique(first * self.rows + second), self.rows)


def hull_of(normals: Floats, offsets: Floats, centre: Floats, slack: float = 0.0, joggled: bool = False) -> PolarHull:
    """`centre` is strictly inside. Rows that cut off under about `slack` of the way to it may be left out.

    The hull is taken in the space that the normals span, and in units that make it round.
    """
    polar = normals / (offsets - normals @ centre)[:, None]
    points, sizes, axes = np.linalg.svd(polar, full_matrices=False)
    rank = int(np.count_nonzero(sizes > _FLAT * sizes[0]))
    if rank not in _MOST_ROWS:
        raise SolveError(f"no hull is taken in {rank} dimensions")
    if len(offsets) > _MOST_ROWS[rank]:
        raise TooManyRows("a hull would take too long")
    spend(3e-4 + 8e-7 * len(offsets) * 3 ** (rank - 1))
    units = np.abs(points[:, :rank]).max(axis=0)
    faces, planes = _faces(np.vstack([points[:, :rank] / units, np.zeros(rank)]), slack, joggled)
    is_corner = planes[:, -1] < -_AT_INFINITY
    shifts = planes[is_corner, :-1] / -planes[is_corner, -1:] @ (axes[:rank] / (sizes[:rank] * units)[:, None])
    return PolarHull(faces[is_corner], centre + shifts, faces, len(offsets))


def _faces(points: Floats, slack: float, joggled: bool) -> tuple[Integers, Floats]:
    """The simplices of the hull, and their planes."""
    # Q5 skips measuring how far the points that are left out lie from the hull, which costs as much as the rest.
    options = f"Q5 {'QJ' if joggled else 'Qt'}" + (f" W{slack:.2e}" if slack else "")
    try:
        return facets_of(points, options)
    except scipy.spatial.QhullError:
        if joggled:
            raise SolveError("Qhull could not take a hull") from None
        return _faces(points, slack, True)
