"""The backward reach of proved polytopes: the states whose every run stays safe until it is inside one.

Its pieces are far too many to list, so a state is tested when asked. Boxes that hold all its runs are
followed forward, through every mode that may fire, with room for each rounding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Branch
from dsps.runtime.checkers.polytope.halfspaces import Halfspaces
from dsps.runtime.checkers.polytope.rows import CUBE, matrix_of, push_vector, size_bits
from dsps.runtime.support.arrays import SMALLEST_DOUBLE, Flags, Floats, Integers, nearest_double

_BATCH = 2**13
_HISTORIES = 64  # boxes of one state whose last modes agree are joined, so there are at most this many
_UNDERFLOW = 1e-300  # above all that underflow takes from one sum; not itself subnormal, which would be slow


class _Step(NamedTuple):
    """A branch's maps as one interval matrix, and its guard."""

    middle: Floats
    spread: Floats
    normals: Floats
    offsets: Floats
    is_loosened: bool


class Reach:
    def __init__(self, model: Model, system: AffineSystem, polytopes: Sequence[Halfspaces], steps: int) -> None:
        self._safe, self._polytopes, self._steps = model.safe, polytopes, steps
        self._centre, self._radius = np.array(system.scaling, dtype=float)
        self._error = 2.0**-50 * (system.size + 8)  # relative, of any sum of products below
        self._blur = self._error * np.abs(self._centre) + 8 * SMALLEST_DOUBLE  # of a change of units, in the model's
        with np.errstate(all="ignore"):
            self._branches = [self._step_of(branch, system.size) for branch in system.branches]

    def contains(self, points: Floats) -> Flags:
        """Of safe states, each within one place of the doubles given."""
        with np.errstate(all="ignore"):  # what overflows is not proved safe
            parts = [self._follow(part) for part in np.split(points, range(_BATCH, len(points), _BATCH))]
        return np.concatenate(parts)

    def _step_of(self, branch: Branch, size: int) -> _Step:
        matrices = np.array([matrix_of(step, size) for step in branch.maps])
        low, high, sizes = matrices.min(axis=0), matrices.max(axis=0), np.abs(matrices).max(axis=0)
        for group in branch.maps[0].noise:
            pushes = np.array([push_vector(push, branch.maps[0], size) for push in group])
            low[:, -1] += pushes.min(axis=0)
            high[:, -1] += pushes.max(axis=0)
            sizes[:, -1] += np.abs(pushes).max(axis=0) * (2 + len(branch.maps[0].noise))
        enclosed = np.max([push_vector(step.error, step, size) for step in branch.maps], axis=0)
        spread = (high - low) / 2 + 4 * self._error * sizes + 2 * enclosed[:, None] + _UNDERFLOW
        # Unlike `as_floats`, with no offset cut short: a safe state may be far beyond the cube.
        guard = np.array(
            [
                [nearest_double(value, 1 << size_bits(row)) for value in (*row.normal, row.offset)]
                for row in branch.guard
            ]
        ).reshape(-1, size + 1)
        return _Step((low + high) / 2, spread, guard[:, :-1], guard[:, -1], branch.is_loosened)

    def _follow(self, points: Floats) -> Flags:
        holds, owners = np.ones(len(points), dtype=bool), np.arange(len(points))
        middle = (points - self._centre) / self._radius
        spread = self._error * np.abs(middle) + self._blur / self._radius + _UNDERFLOW
        history = np.zeros(len(owners), np.int64)
        for step in range(self._steps):
            if not len(owners):
                break
            owners, history, middle, spread = self._advanced(owners, history, middle, spread, holds)
            reach = (spread + self._error * (np.abs(middle) + spread)) * self._radius + self._blur
            at = self._centre + middle * self._radius
            low, high = at - reach, at + reach
            is_safe = Boxes(self._safe.symbols, low, high).truth(self._safe.condition).surely
            holds[owners[~(is_safe & np.isfinite(high - low).all(axis=1))]] = False
            is_open = holds[owners]
            for polytope in self._polytopes if step < 8 or step % 4 == 3 or step == self._steps - 1 else ():
                is_open[is_open] = ~polytope.encloses(low[is_open], high[is_open])
            owners, history, middle, spread = (
                owners[is_open],
                history[is_open],
                middle[is_open],
                spread[is_open],
            )
        holds[owners] = False
        return holds

    def _advanced(
        self, owners: Integers, history: Integers, middle: Floats, spread: Floats, holds: Flags
    ) -> tuple[Integers, Integers, Floats, Floats]:
        parts, has_mode = [], np.zeros(len(owners), dtype=bool)
        sizes = np.abs(middle) + spread
        for index, (matrix, doubt, normals, offsets, is_loosened) in enumerate(self._branches):
            least = middle @ normals.T - (spread + self._error * sizes) @ np.abs(normals).T
            least -= _UNDERFLOW * (1 + sizes.sum(axis=1, keepdims=True))
            fires = ~(np.isfinite(least) & (least > offsets + self._error * np.abs(offsets))).any(axis=1)
            has_mode |= fires
            if is_loosened:  # its rows are known to hold only on the cube
                fires |= (sizes * (1 + self._error) >= CUBE).any(axis=1)
            centre = middle[fires] @ matrix[:, :-1].T + matrix[:, -1]
            width = spread[fires] @ np.abs(matrix[:, :-1]).T + sizes[fires] @ doubt[:, :-1].T + doubt[:, -1]
            keys = owners[fires] * _HISTORIES + (history[fires] * len(self._branches) + index) % _HISTORIES
            parts.append((keys, centre - width, centre + width))
        holds[owners[~has_mode]] = False
        keys, low, high = (np.concatenate(column) for column in zip(*parts, strict=True))
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        low, high = np.minimum.reduceat(low[order], firsts), np.maximum.reduceat(high[order], firsts)
        owners, history = np.divmod(keys[order][firsts], _HISTORIES)
        return owners, history, (low + high) / 2, (high - low) / 2 + 2.0**-50 * np.maximum(-low, high)
