"""Closed surfaces of simplices, which show that one convex set lies within another.

If each ray from a centre meets a simplex whose corners are in the outer set, and the inner set is short of that
simplex's plane, then the inner set ends the ray first.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import flint
import numpy as np

from dsps.compiler.intervals.flows.balls import above
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.facets import Facets, Weights
from dsps.runtime.checkers.convex.sums import Closeness, ImageSum
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, Integers


class Surface(NamedTuple):
    """Its corners are the `grown_extremes` along the directions."""

    directions: Floats
    simplices: Integers
    normals: Floats  # of each simplex
    growth: float
    ball: float


def grown_extremes(images: ImageSum, directions: Floats, growth: float, ball: float) -> Floats:
    """Of S + growth (S - S)/2 + a ball, which passes the sum S by that share of its half width, and that radius."""
    ahead, behind = images.extremes(directions), images.extremes(-directions)
    units = directions / Balls.exact(directions).norms(1)[:, None]
    return np.asarray(ahead + growth / 2 * (ahead - behind) + ball * units)


def polytope_gap(facets: Facets, weights: Weights, surface: Surface, images: ImageSum, found: Closeness) -> float:
    """How far the polytope may pass the minimal set, as a share of that set's half width with the floor."""
    corners = grown_extremes(images, surface.directions, surface.growth, surface.ball)
    levels = least_levels(corners, surface.simplices, surface.normals)
    is_short = (levels > 0) & (facets.support(Balls.exact(surface.normals), weights) <= levels)
    room = found.width - found.distance
    if not (room > 0 and is_short.all() and surrounds(corners, surface.simplices, np.zeros(corners.shape[1]))):
        raise NotProved("the polytope is not shown to be within the gap of the minimal set")
    rounding = 2 * (1 + surface.growth) * images.rounding + 4 * EPSILON * surface.ball
    return float(above((surface.growth * found.width + surface.ball + found.distance + rounding) / room, 10))


def least_levels(points: Floats, simplices: Integers, normals: Floats) -> Floats:
    """A lower bound on normal . x over each simplex."""
    return np.asarray((Balls.exact(points[simplices]) @ Balls.exact(normals[..., None])).low.min(axis=(1, 2)))


def surrounds(points: Floats, simplices: Integers, centre: Floats) -> bool:
    """Whether each ray from the centre meets a simplex, given that none holds the centre.

    If each ridge is shared by an even number of them, nearly all rays meet equally many, modulo 2. One meets an odd
    number.
    """
    size, listed = len(centre), np.sort(simplices).tolist()
    ridges = Counter(ridge for simplex in listed for ridge in itertools.combinations(simplex, size - 1))
    if any(count % 2 for count in ridges.values()) or not np.isfinite(points).all():
        return False
    origin = _exactly(centre)
    rays = [[x - c for x, c in zip(_exactly(point), origin, strict=True)] for point in points]
    ray = flint.fmpq_mat(size, 1, _exactly(np.random.default_rng(0).normal(size=len(points)) @ (points - centre)))
    cones = (flint.fmpq_mat([rays[corner] for corner in simplex]).transpose() for simplex in listed)
    least_weights = [min(cone.solve(ray).entries()) for cone in cones if cone.det()]
    return all(least_weights) and sum(weight > 0 for weight in least_weights) % 2 == 1


def _exactly(values: Floats) -> list["flint.fmpq"]:
    return [flint.fmpq(*value.as_integer_ratio()) for value in values.tolist()]
