"""Polytopes to start the iteration from, with facet directions that come from the model."""

import math
from collections.abc import Sequence
from fractions import Fraction

import flint
import numpy as np
import scipy.spatial

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.algebra.limits import Box
from dsps.compiler.algebra.quadrics import as_ellipsoid, dot
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Map, Row, whole_row
from dsps.runtime.checkers.polytope.rows import (
    as_floats,
    box_rows,
    from_scaled,
    matrix_of,
    moved,
    push_vector,
    to_scaled,
)
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.hulls import facets_of
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.support.arrays import Flags, Floats

_RAYS = {1: 2, 2: 128, 3: 200}  # by the number of states; with more, a curved set gets boxes
_CLEARANCE = {1: 1e-9, 2: 3e-4, 3: 4e-3}  # which the bisection of the proof needs


def short_row(normal: Sequence[float] | Floats, offset: float, size: int) -> Row:
    """A row that says nothing of the maximal set."""
    padded = [*normal, *[0.0] * (size - len(normal)), offset]
    *whole, constant = (Fraction(round(value * 2**32)) for value in padded)
    return whole_row(whole, constant)._replace(outer=None)


def scaled_safe_box(model: Model, system: AffineSystem) -> Box:
    """Where the safe set has no limit, the unit cube's side stands for it."""
    return tuple(
        (
            (low - c) / r if isinstance(low, Fraction) else Fraction(-1),
            (high - c) / r if isinstance(high, Fraction) else Fraction(1),
        )
        for (low, high), c, r in zip(model.safe.limits, *system.scaling, strict=False)
    )


def circumscribed(model: Model, system: AffineSystem) -> list[Row]:
    """Rows that hold all over the safe part of the unit cube: the planes, the box, and tangents of ellipsoids."""
    if not system.curved:
        return list(system.safe)
    rows = [*box_rows(scaled_safe_box(model, system), system.size), *system.safe]
    for constraint in system.curved if system.states in _RAYS else ():
        if shape := as_ellipsoid(constraint.expr, model.safe.symbols):
            spread = _root(np.array([[float(v * shape.level) for v in row] for row in shape.inverse]))
            for ray in _directions(len(shape.axes)) @ spread.T:
                # h is convex, so it lies above its tangent at any point.
                offset = [Fraction(f"{value:.9e}") for value in ray]
                slopes = dict(zip(shape.axes, (2 * dot(row, offset) for row in shape.shape), strict=True))
                constant = (
                    -dot(list(slopes.values()), offset) / 2 - dot(list(slopes.values()), shape.centre) - shape.level
                )
                rows.append(
                    system.row((tuple(slopes.get(axis, Fraction(0)) for axis in range(system.states)), constant))
                )
    return rows


def inscribed_polytope(system: AffineSystem, dynamics: Dynamics) -> list[Row] | None:
    """Many facets just inside a curved safe set. None if it has many states, or is flat or not convex."""
    size = system.states
    if size not in _RAYS or len(cloud := to_scaled(system, dynamics.safe_points(4096))) < 100:
        return None

    def is_safe(points: Floats) -> Flags:
        return dynamics.is_safe(from_scaled(system, points))

    centre = cloud.mean(axis=0)
    rays = _directions(size) @ _root(np.atleast_2d(np.cov(cloud.T))).T
    reach = np.zeros((len(rays), 1))
    for step in 16 * 0.5 ** np.arange(40):
        reach += step * is_safe(centre + (reach + step) * rays)[:, None]
    corners = centre + reach * rays * (1 - _CLEARANCE[size])
    try:
        planes = facets_of(corners, "QJ")[1]
    except scipy.spatial.QhullError:  # too flat
        return None
    probes = spread_points(corners.min(axis=0), corners.max(axis=0), 2**13)
    if not is_safe(probes[(probes @ planes[:, :-1].T + planes[:, -1] <= 0).all(axis=1)]).all():
        return None
    return [short_row(plane[:-1], -plane[-1], system.size) for plane in planes]


def inscribed_box(model: Model, system: AffineSystem, points: Floats) -> Box | None:
    """A large box that meets the curved constraints and holds the scaled points. Its sides grow in turn."""
    curved, size = all_of(system.curved), system.states
    ends = np.array([points.min(axis=0), points.max(axis=0)])
    growth = np.eye(2 * size).reshape(-1, 2, size) * np.array([[-1], [1]])
    limit = np.array(scaled_safe_box(model, system), dtype=float).T

    def fits(boxes: Floats) -> Flags:
        low, high = from_scaled(system, boxes[:, 0] - 1e-6), from_scaled(system, boxes[:, 1] + 1e-6)
        return Boxes(model.safe.symbols, low, high).truth(curved).surely

    steps = np.geomspace(1, 1e-3, 60)
    is_open = np.ones(2 * size, dtype=bool)
    if not fits(ends[None])[0]:
        return None
    while is_open.any():
        trials = np.clip(ends + steps[:, None, None] * growth[is_open].sum(axis=0), *limit)
        allowed = np.flatnonzero(fits(trials))
        ends = trials[allowed[0]] if len(allowed) else ends
        trials = ends + 0.02 * growth
        still_open = is_open & fits(trials) & (trials == np.clip(trials, *limit))[growth != 0]
        is_open = still_open if (still_open != is_open).any() else np.zeros_like(is_open)
    return tuple((Fraction(f"{low:.7f}"), Fraction(f"{high:.7f}")) for low, high in ends.T)


def limit_rows(system: AffineSystem, maps: Sequence[Map], rows: Sequence[Row], margin: float) -> list[Row]:
    """Where the maps conserve a quantity, a row's preimages only tend to a limit (Gilbert and Tan, 1991).

    That limit is a combination of the conserved quantities, so it is exactly invariant. With it moved in
    by the margin, the iteration ends.
    """
    size = system.states
    if system.has_controls or not len(conserved := _conserved(maps, size)):
        return []
    mean = np.mean([matrix_of(step, size) for step in maps], axis=0)
    noise = [np.array([push_vector(push, maps[0], size) for push in group]) for group in maps[0].noise]
    normals, offsets = as_floats(rows, size)
    with np.errstate(all="ignore"):
        for _ in range(3000):
            offsets = offsets - normals @ mean[:, -1] - sum((normals @ group.T).max(axis=1) for group in noise)
            normals = normals @ mean[:, :-1]
    if not np.abs(np.c_[normals, offsets]).max() < 1e6:
        return []
    sizes = [max(map(abs, row)) for row in conserved]
    basis = np.array([[value / largest for value in row] for row, largest in zip(conserved, sizes, strict=True)])
    limits = []
    for weights, offset in zip(np.linalg.lstsq(basis.T, normals.T)[0].T, offsets, strict=True):
        if np.abs(weights).max() > 1e-6:
            exact = [
                Fraction(round(weight * 2**32), largest << 32) for weight, largest in zip(weights, sizes, strict=True)
            ]
            row = whole_row([dot(exact, column) for column in zip(*conserved, strict=True)], Fraction(offset))
            limits.append(moved(row._replace(outer=None), -margin))
    return limits


def _conserved(maps: Sequence[Map], size: int) -> list[list[int]]:
    """A basis of the rows w with w A = w for every map's A."""
    equations = [
        [dict(column).get(axis, 0) - step.denominator * (axis == place) for axis in range(size)]
        for step in maps
        for place, column in enumerate(step.columns[:size])
    ]
    kernel, count = flint.fmpz_mat(equations).nullspace()
    return [list(map(int, row)) for row in kernel.transpose().tolist()[:count]]


def _root(spread: Floats) -> Floats:
    """R with R R' = spread. That of a very thin ellipsoid is singular in doubles, where Cholesky's method fails."""
    try:
        return np.asarray(np.linalg.cholesky(spread), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(spread)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))


def _directions(size: int) -> Floats:
    """Unit vectors, evenly spread."""
    if size == 1:
        return np.array([[1.0], [-1.0]])
    turns = np.arange(_RAYS[size])
    if size == 2:
        return np.asarray(np.c_[np.cos(turns * math.tau / len(turns)), np.sin(turns * math.tau / len(turns))])
    heights, angles = 1 - (2 * turns + 1) / len(turns), turns * math.pi * (3 - math.sqrt(5))
    return np.asarray(
        np.c_[np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights]
    )
