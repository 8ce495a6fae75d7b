"""Where a plant can rest, and which of its states drift. It only guides the search."""

import itertools
import math
from collections.abc import Iterator, Sequence

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.affine import AffineSystem, Map, Row
from dsps.runtime.checkers.polytope.rows import Point, axis_row, excess
from dsps.runtime.methods.polytope.programs.multipliers import solved
from dsps.runtime.methods.polytope.search.floating.drift import steady_rows
from dsps.runtime.methods.polytope.search.iteration import input_rows

_MOST_CHOICES = 12_000  # of the rows that may meet at a vertex, in all


def drifting_axes(system: AffineSystem) -> set[int]:
    """The states that only add up, and that no other state reads: a distance or a clock."""
    return {
        axis
        for axis in range(system.states)
        if all(step.columns[axis] == ((axis, step.denominator),) for step in system.maps)
    }


def constant_axes(system: AffineSystem) -> set[int]:
    """The states that never change, and that another one reads: a leader's speed."""

    def keeps(step: Map, axis: int) -> bool:
        pushes = enumerate(itertools.chain(step.columns, *step.noise))
        return [(place, a) for place, push in pushes for own, a in push if own == axis] == [(axis, step.denominator)]

    kept = {axis for axis in range(system.states) if all(keeps(step, axis) for step in system.maps)}
    return kept - drifting_axes(system)


def steered_axes(system: AffineSystem) -> set[int]:
    """The controls, and the states that they move at once or some steps later."""
    found = set(range(system.states, system.size))
    for step in system.maps * system.states:
        found |= {own for axis in found for own, _ in step.columns[axis]}
    return found


def rests(system: AffineSystem, rows: Sequence[Row]) -> list[list[Point]]:
    """For each of some steady disturbances, the vertices of the equilibria in the rows. The cube ends an open side."""
    sides = [axis_row(axis, side, side, system.size) for axis, side in sorted(system.open_sides)]
    limits = list({row[:2]: row for row in (*rows, *sides, *input_rows(system))}.values())
    found, cases = [], list(steady(system, rows))
    for pairs in cases:
        held, drifts = [own[0] for own in pairs if len(own) == 2], [own[0] for own in pairs if len(own) == 1]
        found.append(sorted(set(_vertices(held, [*limits, *drifts], _MOST_CHOICES // len(cases)))))
    return found


def steady(system: AffineSystem, rows: Sequence[Row]) -> Iterator[list[list[Row]]]:
    """For each of some steady disturbances, the rows that hold each state still, but for a drift that only helps."""
    drifting = drifting_axes(system)
    free = {(a, side) for a, side in system.open_sides if a in drifting and all(r.normal[a] * side <= 0 for r in rows)}
    for still in steady_rows(system):
        yield [[still[2 * a + (side > 0)] for side in (-1, 1) if (a, side) not in free] for a in range(system.states)]


def _vertices(held: list[Row], limits: list[Row], most: int) -> Iterator[Point]:
    size = len(limits[0].normal)
    equations = [(0,) * (size + 1), *((*row.normal, row.offset) for row in held)]
    if (found := solved(equations)) is None or math.comb(len(limits), size - found[1]) > most:
        return
    for chosen in itertools.combinations(limits, size - found[1]):
        spend(1e-4)
        point = solved([*equations, *((*row.normal, row.offset) for row in chosen)])
        if point and point[1] == size and all(excess(row, point[0]) <= 0 for row in limits):
            yield tuple(point[0])
