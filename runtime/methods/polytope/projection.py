"""A proved polytope's support and its shadows. Linear programs propose, and exact arithmetic decides."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.compiler.targets.affine.parts import scaled_plane, whole_row
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.polytope.farkas import Multipliers, slack
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, axis_row, eliminated, from_scaled, size_bits
from dsps.runtime.methods.polytope.programs import geometry
from dsps.runtime.methods.polytope.programs.lp import Polyhedron
from dsps.runtime.methods.polytope.programs.multipliers import solved_exactly
from dsps.runtime.results.projections import NoHull, hull_of, inner_projection
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

_TOLERANCE = 1e-8  # of a shadow's size: above the linear programs' own
_MOST_ROWS = 3000  # of one exact elimination


def support(rows: Sequence[Row], frame: AffineSystem, directions: Floats) -> Floats:
    """Upper bounds, in the model's units."""
    rows = [*rows, *_cube(frame)]
    polyhedron, bounds = Polyhedron(frame.size, rows, frame.open_sides), []
    for direction in directions.tolist():
        *slopes, constant = scaled_plane(list(map(Fraction, direction)), Fraction(0), frame.scaling)
        if not any(slopes):
            bounds.append(0.0)
            continue
        target = whole_row(slopes, Fraction(0))
        unit = max(map(abs, slopes)) / max(map(abs, target.normal)) * 2 ** size_bits(target)
        room = _room(polyhedron, rows, target, frame)
        bounds.append(math.inf if room is None else round_up(constant - room * unit))
    return np.array(bounds)


def projection(rows: Sequence[Row], frame: AffineSystem, axes: Sequence[int]) -> tuple[Floats, Floats]:
    """Rounded inward."""
    if frame.open_sides or (centre := geometry.inner_point(rows, frame)) is None:
        return _by_elimination(rows, frame, axes)
    polyhedron, halfspaces = Polyhedron(frame.size, rows), Halfspaces(rows, frame)
    radii = np.array(frame.scaling.radius, dtype=float)[: frame.states]

    def extremes(directions: Floats) -> Floats:
        found = []
        for direction in np.pad(directions * radii, ((0, 0), (0, frame.size - frame.states))):
            polyhedron.maximum(direction / np.abs(direction).max())
            found.append(polyhedron.solution().point[: frame.states])
        return from_scaled(frame, np.array(found))

    try:
        hull = hull_of(extremes, centre, axes, _TOLERANCE)
        return inner_projection(hull, lambda points: halfspaces.contains(Points.of_doubles(points)), centre, axes)
    except NoHull:
        return _by_elimination(rows, frame, axes)


def _cube(frame: AffineSystem) -> list[Row]:
    """The closed sides, which a polytope's proof shows it to keep within."""
    sides = ((axis, side) for axis in range(frame.states) for side in (-1, 1) if (axis, side) not in frame.open_sides)
    return [axis_row(axis, side, side * CUBE, frame.size) for axis, side in sides]


def _room(polyhedron: Polyhedron, rows: Sequence[Row], target: Row, frame: AffineSystem) -> Fraction | None:
    """How far the rows are proved to keep within the target, relative to its size."""
    if polyhedron.maximum(as_floats([target], frame.size)[0][0]) == math.inf:
        return None
    _, used, weights = polyhedron.solution()
    proposals = _proposals(rows, used.tolist(), weights.tolist(), target)
    return next(
        (found[0] for weighted in proposals if (found := slack(rows, weighted, target, frame.open_sides))), None
    )


def _proposals(rows: Sequence[Row], used: list[int], weights: list[float], target: Row) -> Iterator[Multipliers]:
    """Exact weights on the solver's rows, which leave nothing over along an open side. Then the solver's own."""
    if used and any(target.normal) and (exact := solved_exactly([rows[index] for index in used], target)):
        yield list(zip(used, exact, strict=True))
    yield list(zip(used, weights, strict=True))


def _by_elimination(rows: Sequence[Row], frame: AffineSystem, axes: Sequence[int]) -> tuple[Floats, Floats]:
    """Exact but for the last rounding, so it takes a polyhedron that is flat or unbounded."""
    for axis in (axis for axis in range(frame.states) if axis not in axes):
        if math.prod(sum(row.normal[axis] * side > 0 for row in rows) for side in (-1, 1)) > _MOST_ROWS:
            raise InputError("this shadow has too many facets to list; choose fewer states, or use `support`")
        rows = _needed([*(row for row in rows if not row.normal[axis]), *eliminated(rows, axis)], frame)
    scaling = Scaling(*(tuple(part[axis] for axis in axes) for part in frame.scaling))
    open_sides = frozenset((axes.index(axis), side) for axis, side in frame.open_sides if axis in axes)
    shadow = Halfspaces(
        [Row(tuple(row.normal[axis] for axis in axes), row.offset) for row in rows],
        AffineSystem(len(axes), scaling, (), (), (), (), open_sides),
    )
    return shadow.A, shadow.b


def _needed(rows: Sequence[Row], frame: AffineSystem) -> list[Row]:
    """Without the rows that the others are proved to imply, everywhere."""
    rows = list({row[:2]: row for row in rows if any(row.normal) or row.offset < 0}.values())
    everywhere = frame._replace(open_sides=frozenset((axis, side) for axis in range(frame.size) for side in (-1, 1)))
    polyhedron, kept = Polyhedron(frame.size, rows, everywhere.open_sides), []
    for index, row in enumerate(rows):
        polyhedron.switch(index, False)
        if (room := _room(polyhedron, rows, row, everywhere)) is None or room < 0:
            polyhedron.switch(index, True)
            kept.append(row)
    return kept
