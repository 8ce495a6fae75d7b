"""One backward step with controls, in doubles. Only facets that meet are paired to remove a control."""

from collections.abc import Sequence

import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.rows import preimage
from dsps.runtime.methods.polytope.programs.hull import PolarHull, hull_of
from dsps.runtime.methods.polytope.programs.lp import deepest_of
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.floating.doubles import OFFSET
from dsps.runtime.methods.polytope.search.iteration import THIN, input_rows
from dsps.runtime.support.arrays import Floats

_PARALLEL = 1e-14
_KEPT_ROOM = 0.25  # of its room, for a centre to serve again
_SLACK = 1 / 8  # of the margin: what a hull may leave out, so that a wide margin keeps few facets


class TooThin(Exception):
    """No hull can be taken of the table."""

    def __init__(self, table: Floats) -> None:
        self.table = table


class Hulls:
    """Of a polyhedron that changes little from one to the next, so that its centre seldom needs a program."""

    def __init__(self, axes: int) -> None:
        self._centre, self.room = np.zeros(axes), 1.0

    def of(self, table: Floats, margin: float) -> PolarHull:
        normals, offsets = table[:, : len(self._centre)], table[:, OFFSET]
        if (offsets - normals @ self._centre).min() < max(_KEPT_ROOM * self.room, THIN):
            radius, solution = deepest_of(normals, offsets)
            self._centre = solution.point
            if min(radius, (offsets - normals @ self._centre).min()) < THIN:
                raise TooThin(table)
        hull = hull_of(normals, offsets, self._centre, _SLACK * margin)
        candidates = np.array([self._centre, hull.corners.mean(axis=0) if len(hull.corners) else self._centre])
        rooms = (offsets - candidates @ normals.T).min(axis=1)
        self._centre, self.room = candidates[rooms.argmax()], float(rooms.max())
        return hull


class Projection:
    """Its tables of states begin with the rows of the start."""

    def __init__(self, system: AffineSystem, start: Sequence[Row], slack: float = 0.0) -> None:
        """A hull leaves out as much as under a margin of `slack`, if that is more than the step's."""
        maps, self._slack = system.maps, slack
        self._steps = [doubles.step_of(step, system.states) for step in maps]
        self._hulls = {axis: Hulls(axis + 1) for axis in reversed(range(system.states, system.size))}
        self.start = doubles.normalised(doubles.table_of(start, system.size))
        # Such a row needs no margin, and would creep inward for ever with one.
        kept = {row[:2] for row in start}
        self._marginal = [
            place
            for place, row in enumerate(start)
            if all((back := preimage(row, step))[:2] in kept or back == Row((0,) * system.size, 0, 0) for step in maps)
        ]
        inputs = doubles.normalised(doubles.table_of(input_rows(system), system.size))
        is_bound = np.count_nonzero(inputs[:, : system.size], axis=1) == 1
        self._joint = inputs[~is_bound]
        bounds = inputs[is_bound][np.argsort(inputs[is_bound, OFFSET])]
        self._bounds = {
            axis: np.array([bounds[bounds[:, axis] * side > 0][0] for side in (-1, 1)]) for axis in self._hulls
        }

    def before(self, table: Floats, margin: float) -> Floats:
        """The states of the start with an input that keeps every next state, and itself, the margin inside."""
        rows = self.stages(table, margin)[-1]
        for marginal in self.start[self._marginal]:
            is_parallel = np.abs(rows[:, :OFFSET] - marginal[:OFFSET]).max(axis=1) < _PARALLEL
            rows = rows[~is_parallel | (rows[:, OFFSET] < marginal[OFFSET])]
        return np.vstack([self.start, rows])

    def stages(self, table: Floats, margin: float) -> list[Floats]:
        """What is left as each control goes, from the last to the first."""
        table = _tightened(table, margin)
        table[self._marginal, OFFSET] += 2 * margin
        rows = [doubles.normalised(doubles.pulled_back(table, step)) for step in self._steps]
        stages = [np.vstack([*rows, _tightened(self._joint, margin)])]
        for axis in self._hulls:
            stages.append(self._without(stages[-1], axis, margin))
        return stages[1:]

    def _without(self, table: Floats, axis: int, margin: float) -> Floats:
        """The control's own bounds stay out of the hull, which then has as few dimensions as the next state."""
        if not len(table):
            return table
        hull = self._hulls[axis].of(table, max(margin, self._slack))
        uppers, lowers = hull.neighbours(table[:, axis])
        facets = table[hull.facets]
        bounds = _tightened(self._bounds[axis], margin)[(facets[:, axis] < 0).astype(int)]
        pairs = np.vstack([facets, table[uppers]]), np.vstack([bounds, table[lowers]])
        return doubles.normalised(doubles.cancelled(*pairs, axis))


def _tightened(table: Floats, margin: float) -> Floats:
    table = table.copy()
    table[:, OFFSET] -= margin
    return table
