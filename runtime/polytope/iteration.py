"""The backward iteration: cut off the states that can leave the polytope in one step, until none can.

With no margin the cuts are exact, but may go on for ever. A margin moves each cut further in, so that
the iteration ends, a little inside the maximal set.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from dsps.compiler.affine import AffineSystem, Branch, Row
from dsps.runtime.budget import Budget
from dsps.runtime.polytope.checker import Piece
from dsps.runtime.polytope.lp import Polyhedron, deepest_point, irredundant
from dsps.runtime.polytope.multipliers import emptiness
from dsps.runtime.polytope.rows import as_floats, eliminated, looseness, moved, preimage, shortened

TOLERANCE = 1e-11
_THIN = 1e-7
_EXACT_BITS = 4096
_CONTROLLED_BITS = 128
_MOST_PAIRS = 200_000

Tilt = Callable[
    [Row, Branch, Sequence[Row]], Row
]  # a cut that implies the given one inside the branch's guard


class Limits(NamedTuple):
    budget: Budget
    facets: int = 5000
    steps: int = 3000


class Iterate(NamedTuple):
    piece: Piece
    outcome: Literal["closed", "thin", "unfinished"]  # thin: empty, or with no interior
    steps: int


def iterate(
    system: AffineSystem, start: Sequence[Row], margin: float, limits: Limits, tilt: Tilt | None = None
) -> Iterate:
    size, facets = system.size, list(start)
    fresh, branches, checked = facets, list(system.branches), 0
    polyhedron = None
    for step in range(1, limits.steps + 1):
        if polyhedron is None or len(facets) > 2 * checked + 50:
            if deepest_point(facets, size)[0] < _THIN:
                return Iterate(Piece(tuple(facets)), "thin", step - 1)
            facets = irredundant(facets, size, TOLERANCE)
            fresh, checked = [row for row in fresh if row in set(facets)], len(facets)
            branches = [
                b for b in branches if not b.guard or emptiness([*facets, *b.guard], b.strict, size) is None
            ]
            polyhedron = _GuardedPolyhedron(size, branches, facets)
        levels, groups = _conditions(system, branches, facets, fresh, limits.budget)
        fresh = []
        for branch, rows in groups:
            polyhedron.select(branch)
            for row, normal, offset in zip(rows, *as_floats(rows, size), strict=True):
                if limits.budget.stop_reason or len(facets) > limits.facets:
                    return Iterate(Piece(tuple(facets)), "unfinished", step - 1)
                if (highest := polyhedron.maximum(normal)) > offset + TOLERANCE:
                    cut = tilt(row, branch, facets) if tilt and branch else row
                    cut = moved(shortened(cut, _CONTROLLED_BITS if levels else _EXACT_BITS), -margin)
                    polyhedron.add(*as_floats([cut], size))
                    facets, fresh = [*facets, cut], [*fresh, cut]
                elif highest == -np.inf:
                    break
        limits.budget.report(f"step {step}, {len(facets)} facets")
        if levels is None:
            break
        if not fresh:
            if deepest_point(facets, size)[0] < _THIN:
                return Iterate(Piece(tuple(facets)), "thin", step)
            return Iterate(Piece(tuple(irredundant(facets, size, TOLERANCE)), levels), "closed", step - 1)
        polyhedron = (
            None if levels else polyhedron
        )  # with controls every facet is used again, so prune each time
    return Iterate(Piece(tuple(facets)), "unfinished", step)


class _GuardedPolyhedron(Polyhedron):
    """The facets, with the guard of one branch at a time."""

    def __init__(self, size: int, branches: Sequence[Branch], facets: Sequence[Row]) -> None:
        self._owners = [branch for branch in branches for _ in branch.guard]
        super().__init__(size, [*(row for branch in branches for row in branch.guard), *facets])

    def select(self, branch: Branch | None) -> None:
        for index, owner in enumerate(self._owners):
            self.switch(index, owner is branch)


def _conditions(
    system: AffineSystem, branches: Sequence[Branch], facets: list[Row], fresh: list[Row], budget: Budget
) -> tuple[tuple[tuple[Row, ...], ...] | None, list[tuple[Branch | None, list[Row]]]]:
    """The controller's levels (None if they are too many), and the rows that each guard's states must meet."""
    if not system.inputs:
        return (), [
            (b if b.guard else None, [preimage(row, step) for row in fresh for step in b.maps])
            for b in branches
        ]
    rows = [
        *system.inputs,
        *(preimage(row, step) for row in facets for branch in branches for step in branch.maps),
    ]
    levels = []
    for axis in reversed(range(system.states, system.size)):
        own = [
            moved(shortened(row, _CONTROLLED_BITS), -2 * looseness(system))
            for row in rows
            if row.normal[axis]
        ]
        rows = [row for row in rows if not row.normal[axis]]
        if budget.stop_reason:
            return None, []
        if deepest_point([*own, *rows, *facets], system.size)[0] > TOLERANCE:
            # A row goes only if it has room to spare, since the controller may loosen the others.
            own = irredundant(own, system.size, -1e3 * looseness(system), [*rows, *facets])
        if len(own) ** 2 > 4 * _MOST_PAIRS:
            return None, []
        levels.append(tuple(own))
        rows += eliminated(own, axis)
    return tuple(reversed(levels)), [(None, rows)]
