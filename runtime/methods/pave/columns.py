"""Both sets as columns along the one endless side: over each cell of the other states, all from some height on.

A short step loses half a cell's length each time, so trees would need too many cells. A height is not rounded to any.
It is the least fixed point of: height >= the height under the step's image, less what the step gains.
"""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.compiler.model.parts import box_of, with_columns
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.methods.pave.controller import CertifiedInputs
from dsps.runtime.methods.pave.drift import DriftPlan
from dsps.runtime.methods.pave.lattice import Bits, Lattices
from dsps.runtime.methods.pave.resting import held_boxes
from dsps.runtime.numerics.jit import kernel
from dsps.runtime.sampling.inputs import combinations, extreme_samples, inward, lattice, member_boxes
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

_SHORT_STEP = 1 / 128  # of the frame; trees serve longer ones
_AXES = 3  # of the grid, to which fewer are padded
_CONSTANT_LENGTH = 128.0  # of a cell along a constant state, beside the others
_MOST_INPUTS, _MOST_DISTURBANCES = 8, 4
_MARGIN = 2.0**-26  # of the frame's size, in each step: far above its rounding, and the checker's
_HALVINGS, _BATCH = 16, 2**14
_SWEEPS, _MOST_SWEEPS = 16, 2**12  # between two looks at the clock; and until what still rises is given up
FIRST_DEPTH, LAST_DEPTH = 12, 17  # more boxes would be slow to verify and to export


class ColumnSteps(NamedTuple):
    """From each cell, under each of some inputs."""

    spans: Integers  # (cells, inputs, _AXES, 2): the cells that cover the image
    gains: Floats  # (cells, inputs); infinite where nothing is known


@kernel
def _sweep(heights: Floats, needs: Floats, steps: ColumnSteps, caps: Floats, side: float, jump: float) -> int:
    """Raises the heights, and returns how many rose. An inner set, whose `side` is 1, takes the best of its inputs and
    the worst cell of each image. An outer set takes the worst of its disturbances and the best cell.
    """
    risen, rows, columns = 0, heights.shape[1], heights.shape[2]
    for cell in range(len(caps)):
        at = cell // (rows * columns), cell // columns % rows, cell % columns
        if heights[at] == np.inf:
            continue
        chosen = np.inf
        for option in range(needs.shape[1]):
            span, farthest = steps.spans[cell, option], -np.inf
            for first in range(span[0, 0], span[0, 1]):
                for second in range(span[1, 0], span[1, 1]):
                    for third in range(span[2, 0], span[2, 1]):
                        farthest = max(farthest, side * heights[first, second, third])
            gain = steps.gains[cell, option]
            needs[cell, option] = side * farthest - gain if abs(gain) < np.inf else -gain
            chosen = min(chosen, side * needs[cell, option])
        if side * chosen > heights[at] and heights[at] < caps[cell]:
            heights[at], risen = side * chosen + jump, risen + 1
    return risen


def has_short_steps(model: Model, plan: DriftPlan) -> bool:
    """Whether columns suit the model, and trees do not."""
    fits = model.controls and len(model.modes) == 1 and not model.periodic and 1 < len(model.states) <= _AXES + 1
    if not (fits and plan.endless.sum() == 1):
        return False
    low, high = outward(model.safe.box)
    grid = ColumnGrid(model, plan, (2,) * (len(low) - 1), is_inner=False)
    middles = grid.cells.mean(axis=2, keepdims=True).repeat(2, axis=2)
    moves = np.abs(grid.images(middles, _whole(model, controls=True), _whole(model, controls=False))[0] - middles)
    shares = np.delete(moves.max(axis=(0, 2)) / (high - low), [grid.axis, *Motion(model).constant])
    return bool((shares < _SHORT_STEP).any())


def column_bits(model: Model, plan: DriftPlan, depth: int) -> Bits:
    constant, others = Motion(model).constant, np.flatnonzero(~plan.endless.any(axis=1))
    lengths = np.array([_CONSTANT_LENGTH if axis in constant else 1.0 for axis in others])
    return Lattices(len(others), cell_grid_of(model.safe.box).bits, lengths).at(depth)


def _whole(model: Model, controls: bool) -> Floats:
    regions = model.controls if controls else model.modes[0].disturbances
    return np.column_stack(outward(box_of(regions))).reshape(-1, 2)


class ColumnGrid:
    """A height is the endless state, negated if its endless side is the lower one."""

    def __init__(self, model: Model, plan: DriftPlan, bits: Bits, is_inner: bool) -> None:
        self._model, self._plan, self._is_inner = model, plan, is_inner
        self.axis, is_up = map(int, np.argwhere(plan.endless)[0])
        self._others, self._sign = np.flatnonzero(~plan.endless.any(axis=1)).tolist(), 1.0 if is_up else -1.0
        frame, ends = cell_grid_of(model.safe.box), np.column_stack((inward if is_inner else outward)(model.safe.box))
        self._bottom, self._top = np.sort(self._sign * ends[self.axis])
        self._margin = _MARGIN * float(np.abs(ends[self.axis]).max())
        self._edges = [frame.halved(axis, count, ends[axis]) for axis, count in zip(self._others, bits, strict=True)]
        self._shape = (*(2**count for count in bits), 1, 1)[:_AXES]
        self.cells = np.zeros((2 ** sum(bits), len(ends), 2))
        self.cells[:, self._others, 0] = lattice([edges[:-1] for edges in self._edges])
        self.cells[:, self._others, 1] = lattice([edges[1:] for edges in self._edges])

    def images(self, cells: Floats, controls: Floats, disturbances: Floats) -> tuple[Floats, Flags]:
        """And whether each step is surely defined."""
        model, mode = self._model, self._model.modes[0]
        whole = np.hstack([cells, np.tile(np.vstack([controls, disturbances]), (len(cells), 1, 1))])
        boxes = Boxes(model.symbols, whole[:, :, 0], whole[:, :, 1])
        images = np.stack([np.column_stack(boxes.tight(update)) for update in mode.updates], axis=1)
        spend(1e-7 * images.size)
        return images, boxes.truth(all_of([model.guards_defined_when, mode.guard, mode.defined_when])).surely

    def outer_boxes(self, budget: Budget) -> Floats:
        tables = [member_boxes(region) for region in self._model.modes[0].disturbances]
        members = combinations(tables, _MOST_DISTURBANCES) if tables else np.empty((1, 0, 2))
        steps = self._steps([(_whole(self._model, controls=True), member) for member in members])
        heights = self._safe_heights()
        self._raise(heights, steps, np.full(len(heights), 2 * self._top - self._bottom), budget)
        kept = np.flatnonzero(heights < self._top)
        return self._boxes(kept, np.maximum(heights[kept] - self._margin, self._bottom), self._top)

    def inner_boxes(self, budget: Budget) -> CertifiedInputs | None:
        """None if it was cut short. A column's foot has the input that needs least room, and the rest has all."""
        model, extremes = self._model, extreme_samples(self._model.controls, _MOST_INPUTS)
        inputs = np.repeat(extremes[:, :, None], 2, axis=2)
        if is_box := all(region.is_box and not region.values for region in model.controls):
            inputs = np.concatenate([inputs, np.column_stack(inward(box_of(model.controls)))[None]])
        exact = inputs.copy()
        for region, own in with_columns(model.controls):
            if region.values:  # each double stands for a value next to it
                exact[:, own] = np.nextafter(exact[:, own], [-np.inf, np.inf])
        steps = self._steps([(each, _whole(model, controls=False)) for each in exact])
        heights, resting = self._safe_heights(), self._resting_heights()
        needs = self._raise(heights, steps, resting, budget)
        if needs is None:
            return None
        needs = np.maximum(needs, heights[:, None])
        best, free = needs.argmin(axis=1), slice(-1, None) if is_box else slice(None)
        levels = np.minimum([needs.min(axis=1), needs[:, free].max(axis=1), np.full(len(best), self._top)], self._top)
        levels = np.maximum.accumulate([np.minimum(heights, self._top), *levels])
        rests, feet, rest = (np.flatnonzero(levels[layer] < levels[layer + 1]) for layer in range(3))
        layers = (feet, 1), (rest, 2), (rests, 0)
        boxes = np.concatenate([self._boxes(rows, levels[at, rows], levels[at + 1, rows]) for rows, at in layers])
        owners = np.r_[np.arange(len(feet)), len(feet) + np.repeat(np.arange(len(rest)), len(inputs[free]))]
        certified = np.concatenate([inputs[best[feet]], np.tile(inputs[free], (len(rest), 1, 1))])
        return CertifiedInputs(boxes, owners, certified)

    def _boxes(self, rows: Integers, low: Floats, high: Floats | float) -> Floats:
        boxes = self.cells[rows]
        boxes[:, self.axis] = np.sort(self._sign * np.column_stack(np.broadcast_arrays(low, high)))
        return boxes

    def _safe_heights(self) -> Floats:
        """From which a column is surely safe or, for an outer set, up to which it is surely not."""
        safe, rows = self._model.safe, np.arange(len(self.cells))

        def passes(heights: Floats) -> Flags:
            boxes = self._boxes(rows, heights, heights)
            truth = Boxes(safe.symbols, boxes[:, :, 0], boxes[:, :, 1]).truth(safe.condition)
            spend(2e-8 * boxes.size)
            return truth.surely if self._is_inner else truth.possibly

        lowest = self._bottom if self._is_inner else 2 * self._bottom - self._top  # the bottom may be the safe set's
        low, high = np.full(len(rows), lowest), np.full(len(rows), self._top)
        at_bottom, at_top = passes(low), passes(high)
        for _ in range(_HALVINGS):
            is_safe = passes(middle := low / 2 + high / 2)
            low, high = np.where(is_safe, low, middle), np.where(is_safe, middle, high)
        if self._is_inner:
            return np.asarray(np.select([at_bottom, at_top], [self._bottom, high + self._margin], np.inf))
        return np.asarray(np.select([at_bottom, at_top], [-np.inf, low], self._top))

    def _resting_heights(self) -> Floats:
        """From which a wedge holds each column, or else the top."""
        heights, wedges = np.full(len(self.cells), self._top), self._plan.wedges
        for box in held_boxes(wedges, self._plan.endless) if wedges else ():
            sides, own = self.cells[:, self._others], box[self._others]
            is_held = ((sides[:, :, 0] >= own[:, 0]) & (sides[:, :, 1] <= own[:, 1])).all(axis=1)
            heights[is_held] = np.minimum(heights[is_held], max((self._sign * box[self.axis]).min(), self._bottom))
        return heights

    def _steps(self, inputs: list[tuple[Floats, Floats]]) -> ColumnSteps:
        """The least gains or, for an outer set, the greatest. An outer set knows nothing beyond the window."""
        safe, side = self._model.safe, 1 if self._is_inner else -1
        is_closed = (np.array(safe.box) == np.array(safe.limits)) & (not self._is_inner)
        spans = np.tile(np.array([0, 1], np.int32), (len(self.cells), len(inputs), _AXES, 1))
        gains = np.empty(spans.shape[:2])
        for first in range(0, len(self.cells), _BATCH):
            rows = slice(first, first + _BATCH)
            for option, (controls, disturbances) in enumerate(inputs):
                images, is_known = self.images(self.cells[rows], controls, disturbances)
                is_known = is_known & np.isfinite(images).all(axis=(1, 2))
                for place, (axis, edges) in enumerate(zip(self._others, self._edges, strict=True)):
                    low, high = images[:, axis].T
                    is_known &= ((low >= edges[0]) | is_closed[axis, 0]) & ((high <= edges[-1]) | is_closed[axis, 1])
                    below = (np.searchsorted(edges, low, "right") - 1).clip(0, len(edges) - 2)
                    above = np.searchsorted(edges, high).clip(below + 1, len(edges) - 1)
                    spans[rows, option, place] = np.column_stack([below, above]) * is_known[:, None]
                gain = side * ((side * self._sign * images[:, self.axis]).min(axis=1) - self._margin)
                gains[rows, option] = np.where(is_known, gain, -side * np.inf)
        return ColumnSteps(spans, gains)

    def _raise(self, heights: Floats, steps: ColumnSteps, caps: Floats, budget: Budget) -> Floats | None:
        """In place. Returns the height that each input needs at the fixed point, or None if it stopped before that.

        A height rises no further than its cap. An inner column whose cap is the top is then empty.
        """
        needs, grid, side = np.zeros(steps.gains.shape), heights.reshape(self._shape), 1.0 if self._is_inner else -1.0
        lookups = int(np.diff(steps.spans).prod(axis=2).sum()) + 4 * needs.size
        is_emptied = self._is_inner & (caps >= self._top)
        ceilings = np.maximum(np.where(is_emptied, np.inf, caps), heights)
        np.copyto(heights, ceilings, where=heights >= caps)
        for sweep in range(_MOST_SWEEPS * (1 + self._is_inner)):
            if sweep % _SWEEPS == 0:
                spend(1.4e-9 * _SWEEPS * lookups)
                if budget.stop_reason:
                    break
            risen = _sweep(grid, needs, steps, caps, side, math.inf if sweep >= _MOST_SWEEPS else 0.0)
            np.copyto(heights, ceilings, where=heights >= caps)
            if not risen:
                needs[heights == np.inf] = np.inf
                return needs
        return None
