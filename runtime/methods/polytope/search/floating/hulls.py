"""The backward iteration with controls in few states, on hulls in doubles. Only its last polytope is made exact.

Each step keeps a margin. Once a step cuts less than half of that, the polytope is invariant with the other half to
spare (Rungger and Tabuada, 2017). The same rows without the margins are the outer bound.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.corners import MOST_AXES, supports
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import looseness, matrix_of, moved, preimages, relaxed, shortened
from dsps.runtime.methods.polytope.programs.hull import TooManyRows
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.floating.doubles import OFFSET
from dsps.runtime.methods.polytope.search.floating.projection import Hulls, Projection, TooThin
from dsps.runtime.methods.polytope.search.iteration import (
    CONTROLLED_BITS,
    LEAST_MARGIN,
    Iterate,
    Levels,
    Limits,
    input_rows,
)
from dsps.runtime.methods.polytope.search.outer import is_proved_empty
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import SolveError

_MOST_STATES = 3
_MOST_MAPS = 64

_OVER_LOOSENESS = 64  # the least margin, over what a controller's rounding can do to a next state
_SPACING = 1.08  # of the steps at which the cut is measured, which costs several steps
_PATIENCE = 32  # steps before any guess at where the cuts tend
_STALLED = 100  # least margins: cuts this shallow that do not shrink are the margin's own
_AFFORDABLE = 1e-5  # of the polytope's inner radius: the cuts still to come, for a wider margin to replace them
_WIDENING = 4


def fits(system: AffineSystem) -> bool:
    is_small = system.states <= _MOST_STATES and system.size <= MOST_AXES + 1
    is_plain = not (system.curved or system.open_sides or system.has_guards)
    return system.has_controls and is_small and is_plain and 0 < len(system.maps) <= _MOST_MAPS


def iterate(system: AffineSystem, start: Sequence[Row], margin: float, limits: Limits) -> Iterate:
    """As `iteration.iterate`, but with the least margin in place of none."""
    iteration = _HullIteration(system, [row for row in start if any(row.normal)], margin)
    try:
        outcome = iteration.run(limits)
        facets = iteration.pruned_facets()
        levels = iteration.levels(facets) if outcome == "closed" else ()
        return Iterate(Piece(facets, levels), outcome, iteration.steps)
    except TooThin as thin:
        return Iterate(Piece(iteration.last_facets(thin.table)), "thin", iteration.steps + 1)
    except SolveError:
        return Iterate(Piece(tuple(start)), "solver", 0)


class _HullIteration:
    def __init__(self, system: AffineSystem, start: Sequence[Row], margin: float) -> None:
        self._system, self._start = system, start
        self._maps = system.maps
        gain = max(np.abs(matrix_of(step, system.states)[:, :-1]).max() for step in self._maps)
        self._least = max(LEAST_MARGIN, _OVER_LOOSENESS * looseness(system) * max(1.0, gain))
        self._margin = max(margin, self._least)
        self._projection, self._hulls = Projection(system, start), Hulls(system.states)
        self._table, self.steps = self._projection.start, 0
        self._cuts: list[tuple[int, float]] = []  # steps and depths, since the margin last changed

    def run(self, limits: Limits) -> str:
        measured = 0
        while self.steps < limits.steps:
            try:
                before, self._table = self._table, self._projection.before(self._table, self._margin)
            except TooManyRows:
                return "size_limit"
            self.steps += 1
            if self.steps >= _SPACING * measured:
                measured = self.steps
                limits.budget.report(f"step {self.steps}, {len(self._table)} rows")
                hull = self._hulls.of(before, 0.0)
                if len(hull.facets) > limits.facets:
                    return limits.when_full
                if outcome := self._judged(self._depth(hull.corners)):
                    return outcome
            if limits.budget.stop_reason:
                return limits.budget.stop_reason
        return "step_limit"

    def _depth(self, corners: Floats) -> float:
        """How far the corners reach past the rows."""
        return float((supports(self._table[:, : self._system.states], corners) - self._table[:, OFFSET]).max())

    def _judged(self, depth: float) -> str | None:
        """The outcome, if this cut decides it. Where the cuts shrink slowly and little is left, the margin widens."""
        if depth <= self._margin / 2:
            return "closed"
        self._cuts.append((self.steps, depth))
        age = self.steps - self._cuts[0][0]
        if age < _PATIENCE:
            return None
        then, earlier = next(cut for cut in reversed(self._cuts) if cut[0] <= self.steps - age / 4)
        rate = math.log(earlier / depth) / (self.steps - then)
        is_slow = rate * self.steps < 2 * math.log(2 * depth / self._margin)
        if is_slow and self._margin == self._least and depth < _AFFORDABLE * self._hulls.room * rate:
            self._margin, self._cuts = _WIDENING * depth, []
        elif depth < _STALLED * self._least and rate * self.steps < 1:
            return "endless"
        return None

    def pruned_facets(self) -> tuple[Row, ...]:
        """Those of the start stay as they were given."""
        kept, given = self._hulls.of(self._table, self._least).facets, len(self._start)
        return (*(self._start[place] for place in kept[kept < given]), *self._exact(self._table[kept[kept >= given]]))

    def last_facets(self, thin: Floats) -> tuple[Row, ...]:
        if is_proved_empty(self._system, relaxed(self._exact(thin))):
            return (Row((0,) * self._system.size, -1, -1),)
        return (*self._start, *self._exact(self._table[len(self._start) :]))

    def _exact(self, table: Floats) -> list[Row]:
        rows = doubles.rows_of(table)
        # An input beyond the scale may keep a state that these rows lose.
        return [row._replace(outer=None) for row in rows] if self._system.cuts_inputs else rows

    def levels(self, facets: Sequence[Row]) -> Levels:
        """Each control's own rows, and for all but the last, those that leave the later ones a share of the margin."""
        system = self._system
        rows = [*input_rows(system), *itertools.chain(*(preimages(facets, step) for step in self._maps))]
        rows = [moved(shortened(row, CONTROLLED_BITS), -2 * looseness(system)) for row in dict.fromkeys(rows)]
        levels = []
        for later, axis in enumerate(reversed(range(system.states, system.size))):
            share = self._margin / 2 * later / (system.size - system.states)
            left = doubles.rows_of(self._projection.stages(self._table, share)[later - 1]) if later else []
            levels.append(tuple(row for row in (*rows, *left) if row.normal[axis]))
            rows = [row for row in rows if not row.normal[axis]]
        return tuple(reversed(levels))
