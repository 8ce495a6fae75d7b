"""The backward iteration: cut off the states that can leave the polytope in one step, until none can.

With no margin the cuts are exact, but may go on for ever. A margin moves each cut further in, so that
the iteration ends, a little inside the maximal set.
"""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.affine import AffineSystem, Branch, Row
from dsps.compiler.targets.affine.parts import CLOSED, Sides
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import (
    as_floats,
    axis_row,
    eliminated,
    looseness,
    mirrors,
    moved,
    preimage,
    shortened,
    size_bits,
)
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.programs.geometry import scaled_vertices
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, cutting_cube, deepest_point, irredundant
from dsps.runtime.methods.polytope.programs.multipliers import Hints, emptiness
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

TOLERANCE = 1e-11
LEAST_MARGIN = 1e-9
THIN = 1e-7  # a polytope with no ball this large may be empty, flat, or only small
_SHALLOW, _MOST_SHALLOW_STEPS = 3e-10, 4  # cuts this shallow, step after step, reach the set only in the limit
_UNPRUNED = 600  # facets; pruning sooner costs more programs than it saves
_EXACT_BITS = 4096
_MOST_BITS = 8192  # of a row that an open side keeps from being shortened; it is saved as text
CONTROLLED_BITS = 128
_MOST_PAIRS = 200_000
_CONTROL_BOUND = Fraction(3, 2)  # between the unit cube, which holds every input of use, and the cube of the proof

Tilt = Callable[[Row, Branch, Sequence[Row]], Row]  # a cut that implies the given one inside the branch's guard

Levels = tuple[tuple[Row, ...], ...]


class Limits(NamedTuple):
    budget: Budget
    facets: int = 5000
    steps: int = 3000
    thinnest: float = THIN
    when_full: str = "size_limit"  # what set the cap on facets


class Iterate(NamedTuple):
    piece: Piece
    outcome: str  # "closed", "thin", "endless" (it tends to a limit), or a value of `stopped_by`
    steps: int  # a state that an exact cut removed can break a row of the start within so many
    hints: Hints | None = None

    @property
    def stopped_by(self) -> str | None:
        return None if self.outcome in ("closed", "thin", "endless") else self.outcome


def iterate(
    system: AffineSystem, start: Sequence[Row], margin: float, limits: Limits, tilt: Tilt | None = None
) -> Iterate:
    iteration = _BackwardIteration(system, start, margin, limits, tilt)
    try:
        outcome = iteration.run()
    except SolveError:  # HiGHS gave up; a wider margin makes fewer facets that are nearly parallel
        outcome = "solver"
    except NotProved:  # an enclosed number's error has no bound along an open side
        outcome = "resolution"
    return Iterate(Piece(tuple(iteration.facets), iteration.levels or ()), outcome, iteration.steps)


class _BackwardIteration:
    def __init__(
        self, system: AffineSystem, start: Sequence[Row], margin: float, limits: Limits, tilt: Tilt | None
    ) -> None:
        self._system, self._margin, self._limits, self._tilt = system, margin, limits, tilt
        self._branches = list(system.branches)
        self.facets, self.steps = list(start), 0
        self.levels: Levels | None = ()
        # While the polytope and its cuts are symmetric, one program serves a cut and its mirror image.
        self._is_symmetric = not (system.has_controls or system.open_sides) and mirrors(start) is not None

    def run(self) -> str:
        size, fresh, pruned_to, shallow_steps = self._system.size, list(self.facets), 0, 0
        budget = self._limits.budget
        while shallow_steps < _MOST_SHALLOW_STEPS:
            # With controls every facet is used again in each step, so each step prunes.
            if not fresh or not pruned_to or self.levels or len(self.facets) > 2 * pruned_to + _UNPRUNED:
                if self._is_thin():
                    return "thin"
                self.facets = irredundant(self.facets, size, TOLERANCE, budget, (), self._system.open_sides)
                if not fresh:
                    return "closed"
                kept = set(self.facets)
                fresh, pruned_to = [row for row in fresh if row in kept], len(kept)
                polyhedron = self._restarted()
            if self.steps == self._limits.steps:
                return "step_limit"
            fresh, depth = self._step(polyhedron, fresh)
            if stopped_by := self._limit_reached():
                return stopped_by
            if self.levels is None or (self._system.open_sides and any(size_bits(row) > _MOST_BITS for row in fresh)):
                return "size_limit"
            if fresh and self.steps % 16 == 0 and self._is_thin():
                return "thin"
            shallow_steps = shallow_steps + 1 if fresh and depth + self._margin < _SHALLOW else 0
            budget.report(f"step {self.steps}, {len(self.facets)} facets")
        return "endless"

    def _restarted(self) -> "_GuardedPolyhedron":
        self._branches = possible_branches(self._branches, self.facets, self._system.size, self._system.open_sides)
        return _GuardedPolyhedron(self._system, self._branches, self.facets)

    def _step(self, polyhedron: "_GuardedPolyhedron", fresh: list[Row]) -> tuple[list[Row], float]:
        """The new cuts, and the depth of the deepest.

        A state of the maximal set has its next states in it, so it meets the preimage of each row that the set
        meets. With no controls, the older rows' preimages are in already, so only the fresh ones can cut.
        """
        self.levels, groups = _conditions(self._system, self._branches, self.facets, fresh, self._limits.budget)
        known = len(self.facets)
        depth = max((self._cut(polyhedron, *group) for group in groups), default=0.0)
        self.steps += len(self.facets) > known
        return self.facets[known:], depth

    def _is_thin(self) -> bool:
        return deepest_point(self.facets, self._system.size, self._system.open_sides)[0] < self._limits.thinnest

    def _limit_reached(self) -> str | None:
        is_full = len(self.facets) > self._limits.facets
        return self._limits.budget.stop_reason or (self._limits.when_full if is_full else None)

    def _cut(self, polyhedron: "_GuardedPolyhedron", branch: Branch | None, rows: list[Row]) -> float:
        """Adds the rows that the branch's states do not meet already. Returns the depth of the deepest cut."""
        if self._limit_reached():
            return 0.0
        polyhedron.select(branch)
        size, deepest = self._system.size, 0.0
        spend(3e-6 * size * len(rows))
        normals, offsets = as_floats(rows, size)
        twins = mirrors(rows) if self._is_symmetric and not branch else None
        self._is_symmetric = twins is not None
        for index in self._worth_testing(normals, offsets):
            if twins and twins[index] < index:
                continue
            if self._limit_reached() or (depth := polyhedron.maximum(normals[index]) - offsets[index]) == -np.inf:
                break
            for place in sorted({index, twins[index] if twins else index}) if depth > TOLERANCE else ():
                cut = self._tilt(rows[place], branch, self.facets) if self._tilt and branch else rows[place]
                most_bits = CONTROLLED_BITS if self.levels else _EXACT_BITS
                cut = moved(shortened(cut, most_bits, self._system.open_sides), -self._margin)
                polyhedron.add(*as_floats([cut], size))
                self.facets.append(cut)
                deepest = max(deepest, depth)
        return deepest

    def _worth_testing(self, normals: Floats, offsets: Floats) -> Iterable[int]:
        """Eliminating a control makes thousands of rows. In few states, the vertices dismiss most at once."""
        is_many = len(offsets) > 4 * len(self.facets) and self._system.states <= 4 and not self._system.open_sides
        corners = scaled_vertices(self.facets, self._system) if is_many else None
        if corners is None or not len(corners):
            return range(len(offsets))
        depths = (normals[:, : self._system.states] @ corners.T).max(axis=1) - offsets
        deepest_first: list[int] = np.argsort(-depths)[: np.count_nonzero(depths > -1e-9)].tolist()
        return deepest_first


def possible_branches(
    branches: Sequence[Branch], facets: Sequence[Row], size: int, open_sides: Sides = CLOSED
) -> list[Branch]:
    return [b for b in branches if not b.guard or emptiness([*facets, *b.guard], b.strict, size, open_sides) is None]


class _GuardedPolyhedron(Polyhedron):
    """The facets, with the guard of one branch at a time."""

    def __init__(self, system: AffineSystem, branches: Sequence[Branch], facets: Sequence[Row]) -> None:
        self._owners = [branch for branch in branches for _ in branch.guard]
        guards = [row for branch in branches for row in branch.guard]
        super().__init__(system.size, [*guards, *facets], system.open_sides)

    def select(self, branch: Branch | None) -> None:
        for index, owner in enumerate(self._owners):
            self.switch(index, owner is branch)


def _conditions(
    system: AffineSystem, branches: Sequence[Branch], facets: list[Row], fresh: list[Row], budget: Budget
) -> tuple[Levels | None, list[tuple[Branch | None, list[Row]]]]:
    """The controller's levels (None if size or time forbids), and the rows that each guard's states must meet."""
    if not system.has_controls:
        return (), [
            (b if b.guard else None, [preimage(row, step) for row in fresh for step in b.maps]) for b in branches
        ]
    rows = [
        *input_rows(system),
        *(preimage(row, step) for row in facets for branch in branches for step in branch.maps),
    ]
    if system.cuts_inputs:  # an input beyond the scale may keep a state that these rows lose
        rows = [row._replace(outer=None) for row in rows]
    levels = []
    for axis in reversed(range(system.states, system.size)):
        # Shortening can round a faint control away, and the row then belongs to a lower level.
        rows = [shortened(row, CONTROLLED_BITS, system.open_sides) if row.normal[axis] else row for row in rows]
        own = [moved(row, -2 * looseness(system)) for row in rows if row.normal[axis]]
        rows = [row for row in rows if not row.normal[axis]]
        if budget.stop_reason:
            return None, []
        if deepest_point([*own, *rows, *facets], system.size, system.open_sides)[0] > TOLERANCE:
            # A row goes only if it has room to spare, since the controller may loosen the others.
            own = irredundant(own, system.size, -1e3 * looseness(system), budget, [*rows, *facets], system.open_sides)
        if budget.stop_reason or len(own) ** 2 > 4 * _MOST_PAIRS:
            return None, []
        levels.append(tuple(own))
        rows += eliminated(own, axis)
    return tuple(reversed(levels)), [(None, rows)]


def input_rows(system: AffineSystem) -> list[Row]:
    """The control set. Where it is wider than the scale, rows that bound the controls stand for its far sides."""
    rows = cutting_cube(system.inputs)
    bounds = [
        axis_row(axis, side, side * _CONTROL_BOUND, system.size)
        for axis in range(system.states, system.size)
        for side in (-1, 1)
    ]
    return [*rows, *bounds]
