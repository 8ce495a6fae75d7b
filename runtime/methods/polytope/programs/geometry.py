"""Vertices, volumes and shadows of a polytope, in floating point. No proof rests on them."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import scipy.spatial

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, box_rows, from_scaled, size_bits
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, deepest_point
from dsps.runtime.sampling.convex import RoundedPolytope, convex_volume, rounded
from dsps.runtime.sampling.estimates import LogSize, Volume, exponential
from dsps.runtime.sampling.exact import as_double, log_of, polytope_volume
from dsps.runtime.sampling.hulls import anticlockwise, vertices_of, volume_within
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_MOST_FACETS = {1: math.inf, 2: math.inf, 3: math.inf, 4: 1500, 5: 120, 6: 36}  # for which qhull is quick
_MOST_CORNERS = 800
_MOST_EXACT_AXES = 5  # that one row joins; with more, even writing the rows as ratios is wasted
_NEGLIGIBLE = 1e-7  # of a volume, which is printed to six digits
_THIN = 1e-6  # an inner radius at which qhull starts to lose digits
_RADIUS_DOUBT = 1e-6  # the loosest tolerance of a linear program
_MOST_EXACT_BITS = 256  # of a row; longer ones make slow ratios


def vertices(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    """(k, n) in the model's units, anticlockwise in the plane. None if there are too many to list."""
    corners = scaled_vertices(rows, system)
    return None if corners is None else from_scaled(system, corners)


def volume(rows: Sequence[Row], system: AffineSystem, budget: Budget | None = None) -> Volume:
    """Past the budget a sampled one hurries, and its error grows."""
    unit = _unit(system)
    if (frame := _rounded(rows, system)) is None:
        return _flat_volume(rows, system, unit)
    doubt = FEW_ROUNDINGS * float((np.abs(np.linalg.inv(frame.shape)) @ frame.extent).sum())
    hull = _hull_volume(frame)
    if (hull is None or doubt > _NEGLIGIBLE) and (exact := _exact_volume(rows, system)) is not None:
        return Volume(as_double(exact * unit))
    if hull is None:
        value, error = convex_volume(frame, budget).scaled(log_of(unit)).volume()
    else:
        value, error = exponential(math.log(hull) + frame.log_scale + log_of(unit)), None
    return Volume(value, (error or 0) + doubt * value if doubt > _NEGLIGIBLE else error)


def exact_volume(rows: Sequence[Row], system: AffineSystem) -> Fraction | None:
    """In the model's units. None if that would take long."""
    if any(size_bits(row) > _MOST_EXACT_BITS for row in rows) or (scaled := _exact_volume(rows, system)) is None:
        return None
    return scaled * _unit(system)


def _unit(system: AffineSystem) -> Fraction:
    return math.prod(system.scaling.radius[: system.states], start=Fraction(1))


def _hull_volume(frame: RoundedPolytope) -> float | None:
    """In the frame's units, where qhull is quick."""
    size = len(frame.centre)
    corners = _corners(frame.normals, spare=2 * size if size in _MOST_FACETS else 0)  # the cube's facets
    if corners is None or (size > 3 and len(corners) > _MOST_CORNERS):
        return None
    try:
        return volume_within(corners)
    except scipy.spatial.QhullError:
        return None  # nearly parallel facets; sampling does not mind them


def inner_point(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    """The analytic centre, in the model's units. None if doubles see no interior."""
    frame = _rounded(rows, system)
    return None if frame is None else from_scaled(system, frame.centre)


def _bounded(rows: Sequence[Row], system: AffineSystem) -> list[Row]:
    """With the cube's facets, and without the rows that hold everywhere."""
    cube = box_rows([(Fraction(-CUBE), Fraction(CUBE))] * system.states, system.size)
    return [row for row in (*rows, *cube) if any(row.normal) or row.offset < 0]


def _rounded(rows: Sequence[Row], system: AffineSystem) -> RoundedPolytope | None:
    normals, offsets = as_floats(_bounded(rows, system), system.size)
    return rounded(normals[:, : system.states], offsets) if normals.any(axis=1).all() else None


def _exact_volume(rows: Sequence[Row], system: AffineSystem) -> Fraction | None:
    if all(any(row.normal) for row in rows) and any(sum(map(bool, row.normal)) > _MOST_EXACT_AXES for row in rows):
        return None
    return polytope_volume(
        [(tuple(map(Fraction, row.normal[: system.states])), Fraction(-row.offset)) for row in _bounded(rows, system)]
    )


def _flat_volume(rows: Sequence[Row], system: AffineSystem, unit: Fraction) -> Volume:
    """Of a polytope that is empty, or too thin for doubles."""
    if (exact := _exact_volume(rows, system)) is not None:
        return Volume(as_double(exact * unit))
    # Steinhagen: the width is at most 2 sqrt(n + 1) inradii. Ball: a cube's section is at most sqrt(2) faces.
    radius = max(deepest_point(rows, system.size)[0], 0.0) + _RADIUS_DOUBT
    log_section = (system.states - 1) * math.log(2 * CUBE) + math.log(2) / 2
    log_width = math.log(2 * math.sqrt(system.states + 1) * radius)
    return LogSize.at_most(log_width + log_section + log_of(unit)).volume()


def shadow(rows: Sequence[Row], system: AffineSystem, axes: Sequence[int]) -> tuple[Floats, Floats]:
    """The projection onto one or two states, as normals and offsets over those scaled states."""
    angles = np.linspace(0, math.tau, 720, endpoint=False)
    directions = np.c_[np.cos(angles), np.sin(angles)] if len(axes) == 2 else np.array([[1.0], [-1.0]])
    polyhedron = Polyhedron(system.size, rows, system.open_sides)
    return directions, np.array([polyhedron.maximum(d) for d in directions @ np.eye(system.size)[list(axes)]])


def _about_centre(rows: Sequence[Row], system: AffineSystem) -> RoundedPolytope | None:
    """Quicker than rounding, for a polytope that is not thin."""
    radius, solution = deepest_point(rows, system.size)
    normals, offsets = as_floats(rows, system.size)
    room, size = offsets - normals @ solution.point, system.states
    if min(radius, room.min()) < _THIN:
        return None
    return RoundedPolytope(solution.point[:size], np.eye(size), normals[:, :size] / room[:, None], 0.0)


def scaled_vertices(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    if (frame := _about_centre(rows, system) or _rounded(rows, system)) is None:
        return np.empty((0, system.states))
    if (corners := _corners(frame.normals)) is None:
        return None
    is_mirrored = system.states == 2 and np.linalg.det(frame.shape) < 0
    return frame.placed(anticlockwise(corners)[:: -1 if is_mirrored else 1])


def _corners(normals: Floats, spare: int = 0) -> Floats | None:
    """Of `normals @ z <= 1`. None if there are too many to list; `spare` rows do not count."""
    count, size = normals.shape
    if count > _MOST_FACETS.get(size, 0) + spare:
        return None
    try:
        corners = vertices_of(normals)[0]
    except scipy.spatial.QhullError:
        return None
    return np.asarray(corners[np.unique(np.round(corners, 11) + 0.0, axis=0, return_index=True)[1]])
