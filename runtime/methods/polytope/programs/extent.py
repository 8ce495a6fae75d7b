"""Geometry of a polyhedron that may be unbounded, or seen through a window. No proof rests on it."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.limits import End, Limits, as_box, is_bounded
from dsps.compiler.algebra.quadrics import dot
from dsps.compiler.algebra.scaling import Scaling, scaling_of
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.sets import faces_of
from dsps.runtime.methods.polytope.programs import geometry
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, cutting_cube
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_OUT_OF_SCALE = 1e8  # beyond this, `as_floats` may have cut an offset short


def limits(rows: Sequence[Row], system: AffineSystem) -> Limits | None:
    """About where the polyhedron lies, in the model's units. None if it is empty."""
    polyhedron, sides = Polyhedron(system.size, rows, system.open_sides), []
    for unit, centre, radius in zip(np.eye(system.size)[: system.states], *system.scaling, strict=False):
        ends: list[End] = []
        for side in (-1, 1):
            if (reach := polyhedron.maximum(side * unit)) == -math.inf:
                return None
            ends.append(side * math.inf if reach > _OUT_OF_SCALE else centre + side * radius * Fraction(reach))
        sides.append((ends[0], ends[1]))
    return tuple(sides)


def volume(rows: Sequence[Row], system: AffineSystem, window: Limits | None, budget: Budget) -> Volume:
    """Of the part in the window."""
    faces = [system.row((tuple(b.middle for b in face[:-1]), face[-1].middle)) for face in faces_of(window or ())]
    rows = [*rows, *cutting_cube(faces, system.open_sides)]
    if not system.open_sides:
        return geometry.volume(rows, system, budget)
    if (found := limits(rows, system)) is None:
        return Volume(0.0)
    found = tuple((max(a, c), min(b, d)) for (a, b), (c, d) in zip(found, window or found, strict=True))
    return geometry.volume(*_closed(rows, system, found), budget) if is_bounded(found) else Volume(math.inf)


def vertices(rows: Sequence[Row], system: AffineSystem) -> Floats | None:
    if not system.open_sides:
        return geometry.vertices(rows, system)
    found = limits(rows, system)
    return geometry.vertices(*_closed(rows, system, found)) if found and is_bounded(found) else None


def restated(row: Row, source: AffineSystem, target: AffineSystem) -> Row:
    """The same half-space, in the target's scale."""
    slopes = tuple(a / radius for a, radius in zip(row.normal, source.scaling.radius, strict=True))
    return target.row((slopes, -row.offset - dot(slopes, source.scaling.centre)))


def _closed(rows: Sequence[Row], system: AffineSystem, box: Limits) -> tuple[list[Row], AffineSystem]:
    """In a scale whose cube holds the box."""
    fitted = scaling_of(tuple((min(side), max(side)) for side in as_box(box)))
    scaling = Scaling(*((*new, *old[system.states :]) for new, old in zip(fitted, system.scaling, strict=True)))
    frame = AffineSystem(system.states, scaling, (), (), (), ())
    return [restated(row, system, frame) for row in rows], frame
