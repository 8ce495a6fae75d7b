"""Points spread evenly about a set of which some members are known, and the box in which to work on it."""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dsps.compiler.algebra.scaling import Scaling, scaling_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.estimates import log_ball_volume
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.support.arrays import Floats

FEW_MEMBERS = 64  # fewer say little about a shape
_STRAYS = 0.005  # the share of members that may lie beyond, so that a thin tail does not thin out the points
_ROOM = 1.2  # for the set to grow into
_ROOM_PER_STATE = 0.1  # in a box; with more states, points miss more of a set's extent
_FLATTEST = 1e-6  # of a variance, as a share of its axis's own


class PointCloud(NamedTuple):
    points: Floats
    log_cell: float  # of the volume for which a point stands

    def log_volume(self, count: int) -> float:
        return self.log_cell + math.log(count) if count else -math.inf


def cloud_in(centre: Floats, axes: Floats, count: int) -> PointCloud:
    """In the ellipsoid centre + axes . (the unit ball)."""
    log_volume = log_ball_volume(len(centre)) + float(np.linalg.slogdet(axes)[1])
    return PointCloud(centre + _unit_ball(len(centre), count) @ axes.T, log_volume - math.log(count))


def cloud_about(members: Floats, count: int) -> PointCloud:
    centre, spread = members.mean(axis=0), members.std(axis=0)
    offsets = (members - centre) / spread
    shape = np.linalg.cholesky(offsets.T @ offsets / len(offsets) + _FLATTEST * np.eye(len(centre)))
    reach = np.quantile(np.linalg.norm(np.linalg.solve(shape, offsets.T), axis=0), 1 - _STRAYS)
    return cloud_in(centre, _ROOM * reach * spread[:, None] * shape, count)


def box_about(members: Floats, dynamics: Dynamics) -> Scaling:
    low, high = members.min(axis=0), members.max(axis=0)
    return box_within(low / 2 + high / 2, (1 + _ROOM_PER_STATE * len(low)) * (high - low) / 2, dynamics)


def box_within(centre: Floats, radius: Floats, dynamics: Dynamics) -> Scaling:
    """Cut to the safe set's box."""
    ends = zip(np.maximum(centre - radius, dynamics.low), np.minimum(centre + radius, dynamics.high), strict=True)
    return scaling_of(tuple((Fraction(low), Fraction(high)) for low, high in ends))


def to_unit(points: Floats, scaling: Scaling) -> Floats:
    centre, radius = np.array(scaling, dtype=float)
    return np.asarray((points - centre) / radius)


def from_unit(points: Floats, scaling: Scaling) -> Floats:
    centre, radius = np.array(scaling, dtype=float)
    return np.asarray(centre + radius * points)


@cache
def _unit_ball(size: int, count: int) -> Floats:
    shares = spread_points(np.zeros(size + 1), np.ones(size + 1), count)
    directions = ndtri(shares[:, 1:])
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True) * shares[:, :1] ** (1 / size))
