"""From rows in doubles to a piece whose facets pass exactly through the equilibria that they touch."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Row, whole_row
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import Point, as_floats, eliminated, excess, preimages_at_rest
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, irredundant
from dsps.runtime.methods.polytope.programs.multipliers import solved
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.iteration import Levels, input_rows
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_NOISE = 1e-13  # an entry that rounding left of zero
_TOUCHING = 1e-10
_SPARE = 1e-5  # for a row to be dropped; among nearly parallel rows, HiGHS may err by a tenth of this
_MOST_PAIRS = 30_000
_LONGEST_CHAIN = 200


def piece_of(
    system: AffineSystem, start: Sequence[Row], table: Floats, rests: Sequence[Point], budget: Budget
) -> Piece:
    """Raises SolveError if it is too large, or out of time."""
    table = np.where(np.abs(table) < _NOISE, 0.0, table)
    rounded = [_snapped(row, rests) for row in doubles.rows_of(table)]
    polyhedron = Polyhedron(system.size, [*start, *rounded], system.open_sides)
    given = _with_unsteered(system, start, polyhedron, rests)
    known, found = (doubles.normalised(doubles.table_of(rows, system.size))[:, :-1] for rows in (given, rounded))
    own = [row for row, near in zip(rounded, found, strict=True) if np.abs(known - near).max(axis=1).min() > _NOISE]
    facets = _with_unsteered(system, [*given, *own], polyhedron, rests)
    return Piece(tuple(facets), _levels(system, facets, rests, budget), rests=tuple(rests))


def _snapped(row: Row, rests: Sequence[Point]) -> Row:
    """Its offset moves first, and its zeros stay."""
    (normal,), (offset,) = as_floats([row], len(row.normal))
    gaps = np.abs(np.array(rests, dtype=float) @ normal - offset)
    touched = [rest for rest, gap in zip(rests, gaps, strict=True) if gap < _TOUCHING]
    axes = [axis for axis, slope in enumerate(row.normal) if slope]
    found = touched and solved([[1, *(-rest[axis] for axis in axes), excess(row, rest)] for rest in touched])
    if not found or max(map(abs, found[0])) > 1e3 * _TOUCHING * max(map(abs, row.normal)):
        return row._replace(outer=None)
    shift, *tilts = found[0]
    slopes = list(map(Fraction, row.normal))
    for axis, tilt in zip(axes, tilts, strict=True):
        slopes[axis] += tilt
    return whole_row(slopes, row.offset + shift)._replace(outer=None)


def _with_unsteered(
    system: AffineSystem, rows: Sequence[Row], polyhedron: Polyhedron, rests: Sequence[Point]
) -> list[Row]:
    """No input gives room to a preimage that holds no control, so one that touches the polytope must be a facet."""
    found, fresh = {row[:2]: row for row in rows}, list(rows)
    for _ in range(_LONGEST_CHAIN):
        earlier = {
            row[:2]: row._replace(outer=None)
            for step in system.maps
            for row in preimages_at_rest(fresh, step, rests)
            if any(row.normal) and not any(row.normal[system.states :]) and row[:2] not in found
        }
        tested = zip(earlier.values(), *as_floats(list(earlier.values()), system.size), strict=True)
        fresh = [row for row, normal, offset in tested if polyhedron.maximum(normal) > offset - _TOUCHING]
        found |= {row[:2]: row for row in fresh}
        if not fresh or len(found) > _MOST_PAIRS // 4:
            break
    return list(found.values())


def _levels(system: AffineSystem, facets: Sequence[Row], rests: Sequence[Point], budget: Budget) -> Levels:
    rows = [*input_rows(system), *(row for step in system.maps for row in preimages_at_rest(facets, step, rests))]
    levels = []
    for axis in reversed(range(system.states, system.size)):
        own, rows = [row for row in rows if row.normal[axis]], [row for row in rows if not row.normal[axis]]
        own = irredundant(own, system.size, -_SPARE, budget, facets, system.open_sides)
        budget.require_time("a controller was found")
        uppers = sum(row.normal[axis] > 0 for row in own)
        if uppers * (len(own) - uppers) > _MOST_PAIRS:
            raise SolveError("a control has too many rows to pair")
        levels.append(tuple(own))
        rows += eliminated(own, axis) if axis > system.states else ()
    return tuple(reversed(levels))
