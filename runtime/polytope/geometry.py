"""Vertices, volumes and shadows of a polytope, in floating point. No proof rests on them."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.spatial

from dsps.compiler.affine import AffineSystem, Row
from dsps.runtime.arrays import Floats
from dsps.runtime.polytope.lp import Polyhedron, deepest_point
from dsps.runtime.polytope.rows import as_floats, from_scaled
from dsps.runtime.sampling import unit_ball_volume
from dsps.runtime.volumes import Volume, averaged

_MOST_FACETS = {1: math.inf, 2: math.inf, 3: math.inf, 4: 1500, 5: 120, 6: 36}  # for which qhull is quick
_MOST_CORNERS = 800
_RAYS = 2**11


def vertices(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    """(k, n) in the model's units, anticlockwise in the plane. None if there are too many to list."""
    corners = scaled_vertices(rows, system)
    return None if corners is None else from_scaled(system, corners)


def volume(rows: Sequence[Row], system: AffineSystem) -> Volume:
    unit = math.prod(map(float, system.scaling.radius[: system.states]))
    corners = scaled_vertices(rows, system)
    if corners is not None and (system.states == 1 or not len(corners)):
        return Volume(float(np.ptp(corners)) * unit if len(corners) else 0.0)
    if corners is not None and (system.states <= 3 or len(corners) <= _MOST_CORNERS):
        try:
            return Volume(float(scipy.spatial.ConvexHull(corners).volume) * unit)
        except scipy.spatial.QhullError:
            pass  # nearly flat or nearly parallel facets; rays do not mind them
    return averaged(_volumes_by_rays(rows, system) * unit)


def shadow(rows: Sequence[Row], system: AffineSystem, axes: Sequence[int]) -> tuple[Floats, Floats]:
    """The projection onto one or two states, as normals and offsets over those scaled states."""
    angles = np.linspace(0, math.tau, 720, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)] if len(axes) == 2 else np.array([[1.0], [-1.0]])
    polyhedron = Polyhedron(system.size, rows)
    return directions, np.array([polyhedron.maximum(d) for d in directions @ np.eye(system.size)[list(axes)]])


def _about_centre(rows: Sequence[Row], system: AffineSystem) -> tuple[Floats, Floats] | None:
    """An inner point, and normals scaled so that each row reads `normal . (z - point) <= 1`."""
    radius, solution = deepest_point(rows, system.size)
    normals, offsets = as_floats(rows, system.size)
    room = offsets - normals @ solution.point
    return (
        (solution.point[: system.states], normals[:, : system.states] / room[:, None])
        if min(radius, room.min()) > 1e-10
        else None
    )


def scaled_vertices(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    if (inner := _about_centre(rows, system)) is None:
        return np.empty((0, system.states))
    centre, normals = inner
    if system.states == 1:
        return centre + 1 / np.array([[normals.min()], [normals.max()]])
    if len(rows) > _MOST_FACETS.get(system.states, 0):
        return None
    try:
        corners = scipy.spatial.HalfspaceIntersection(np.c_[normals, -np.ones(len(rows))], 0 * centre).intersections
    except scipy.spatial.QhullError:
        return None
    corners = corners[np.unique(np.round(corners, 11) + 0.0, axis=0, return_index=True)[1]]
    return np.asarray(centre + (corners[np.argsort(np.arctan2(*corners.T[::-1]))] if system.states == 2 else corners))


def _volumes_by_rays(rows: Sequence[Row], system: AffineSystem) -> Floats:
    """Volume is the mean n-th power of the distance to the border, once the polytope is made round."""
    size, generator = system.states, np.random.default_rng(0)
    if (inner := _about_centre(rows, system)) is None:
        return np.zeros(2)
    normals, log_scale, estimates = inner[1], 0.0, []
    for _ in range(30):  # Newton's method to the analytic centre
        step = -np.linalg.lstsq(normals, np.ones(len(normals)))[0]
        normals = normals / (1 - normals @ step / (1 + np.linalg.norm(normals @ step)))[:, None]
    shape = np.linalg.inv(np.linalg.qr(normals, mode="r"))
    for round_ in range(16):
        if round_ <= 8:
            normals, log_scale = normals @ shape, log_scale + np.linalg.slogdet(shape)[1]
        rays = generator.normal(size=(_RAYS, size))
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        reach = 1 / (rays.astype("f4") @ normals.T.astype("f4")).max(axis=1).astype(float)
        if round_ >= 8:
            estimates.append(np.mean(np.exp(size * np.log(reach) + log_scale)))
        else:  # reshape by the spread of the points that the rays stand for, with the heaviest capped
            weights = (reach / np.quantile(reach, 0.97)).clip(max=1) ** size
            points = rays * reach[:, None]
            shape = np.linalg.cholesky(points.T @ (points * weights[:, None]) / weights.sum())
    return np.array(estimates) * unit_ball_volume(size)
