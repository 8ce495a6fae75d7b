"""The exact iteration as an outer bound of the maximal set, with no guards, and what it proves."""

import itertools
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from fractions import Fraction

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.rows import as_floats, eliminated, moved, preimage, relaxed, size_bits
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.programs import extent
from dsps.runtime.methods.polytope.programs.lp import Polyhedron
from dsps.runtime.methods.polytope.programs.multipliers import emptiness
from dsps.runtime.methods.polytope.search.iteration import TOLERANCE, Iterate, Limits, iterate
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate, refitted, rescaled
from dsps.runtime.numerics.volumes import Volume
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_LOOSE = 1e-3  # an iterate with no ball this large may be lost in its scale
_THICKENING = 1e-5  # lets the iteration go on through a thin slab, to see where it ends
_THICKENED_SHARE = 0.25  # of the time left, since it only looks for a scale
_LEADS, _LONGEST_LEAD, _LONGEST_BITS = 3, 2000, 4096


def exact_iterate(model: Model, start: FirstIterate, limits: Limits) -> tuple[FirstIterate, Iterate]:
    """With the start in whose scale it stands: the scale follows the iterate while that shrinks."""
    while True:
        exact = iterate(start.system, start.rows, 0.0, limits._replace(thinnest=_LOOSE))
        if exact.outcome != "thin" or is_proved_empty(start.system, relaxed(exact.piece.facets)):
            return start, exact
        tighter = fitted_to(model, start, exact, limits) or fitted_to(
            model, start, _thickened(start, exact, limits), limits
        )
        if not tighter:
            return start, iterate(start.system, start.rows, 0.0, limits)
        start = rescaled(model, tighter, limits.budget)


def fitted_to(model: Model, start: FirstIterate, found: Iterate, limits: Limits) -> FirstIterate | None:
    return refitted(
        model, FirstIterate(start.system, relaxed(found.piece.facets), start.steps + found.steps), limits.budget
    )


def _thickened(start: FirstIterate, exact: Iterate, limits: Limits) -> Iterate:
    """The iterate of a larger safe set, so an outer bound too. A state shows in a row within n steps, or never."""
    rows = [Row(row.normal, row.offset, row.offset) for row in (moved(row, _THICKENING) for row in relaxed(start.rows))]
    brief = Limits(
        limits.budget.part(limits.budget.seconds_left * _THICKENED_SHARE),
        limits.facets,
        exact.steps + start.system.size,
    )
    return iterate(start.system, rows, 0.0, brief)


def extended(system: AffineSystem, found: Iterate, budget: Budget) -> list[Row]:
    """Its outer rows, and more if it was cut short.

    The newest cuts are followed further back, each control doing its best for that one row, until they cut no more.
    """
    rows = relaxed(found.piece.facets)
    if not found.stopped_by or system.cuts_inputs:
        return rows
    with suppress(NotProved, SolveError):
        polyhedron = Polyhedron(system.size, rows, system.open_sides)
        for lead in rows[-_LEADS:]:
            for row in itertools.islice(_best_cases(system, lead), _LONGEST_LEAD):
                budget.require_time("the outer bound was extended")
                normals, offsets = as_floats([row], system.size)
                if size_bits(row) > _LONGEST_BITS or polyhedron.maximum(normals[0]) <= offsets[0] + TOLERANCE:
                    break
                polyhedron.add(normals, offsets)
                rows.append(row)
    return rows


def _best_cases(system: AffineSystem, row: Row) -> Iterator[Row]:
    bounds = [bound for bound in relaxed(system.inputs) if sum(map(bool, bound.normal)) == 1]
    while True:
        (row,) = relaxed([preimage(row, system.maps[0])])
        for axis in range(system.states, system.size):
            if row.normal[axis]:
                if not (opposed := [bound for bound in bounds if bound.normal[axis] * row.normal[axis] < 0]):
                    return
                (row,) = eliminated([row, opposed[0]], axis)
        yield row


def loss(facets: Sequence[Row]) -> Fraction | None:
    """How far the maximal set may reach past the facets, relative to their size."""
    if any(row.outer is None for row in facets):
        return None
    return max((Fraction((row.outer or 0) - row.offset, 1 << size_bits(row)) for row in facets), default=Fraction(0))


def is_proved_empty(system: AffineSystem, rows: Sequence[Row]) -> bool:
    try:
        return bool(rows) and emptiness(rows, (), system.size, system.open_sides) is not None
    except SolveError:
        return False


def volume_at_most(model: Model, system: AffineSystem, rows: Sequence[Row], safe: Volume, budget: Budget) -> Volume:
    """A sampled value has its error added already."""
    cube = math.prod(2 * float(radius) for radius in system.scaling.radius[: system.states])
    bounds = [Volume(math.inf if system.open_sides else cube)]
    try:
        value, error = extent.volume(rows, system, model.safe.window, budget)
        bounds.append(Volume(value + (error or 0), error))
    except SolveError:
        pass  # the cube still bounds it
    if safe.error is None:
        bounds.append(safe)
    value, error = min(bounds, key=lambda bound: bound.value)
    return Volume(math.nextafter(Volume(value).upper_bound, math.inf), error)
