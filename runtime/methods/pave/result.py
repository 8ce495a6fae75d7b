"""A bracket: two unions of boxes, with the inputs certified for each inner box."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.modulo import circle_table
from dsps.runtime.checkers.paving import check_paving
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.checkers.wedges import LEAST_SPEED, Wedges, read_wedges
from dsps.runtime.methods.pave.drift import with_room_to_turn
from dsps.runtime.pictures.view import View
from dsps.runtime.results.c_code import c_controller
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.support.arrays import Flags, Floats, Integers, require_array
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.thread_pool import core_count


@np.errstate(over="ignore")
def total_volume(boxes: Floats, direction: int, within: tuple[Floats, Floats] | None = None) -> float:
    """Of boxes that share only faces, rounded down (-1) or up (1)."""
    volumes = np.ones(len(boxes))
    for axis in range(boxes.shape[1]):
        sides = boxes[:, axis] if within is None else boxes[:, axis].clip(within[0][axis], within[1][axis])
        volumes *= sides[:, 1] - sides[:, 0]
    return float(volumes.sum()) * (1 + direction * 2.0**-46)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PavingResult(Result):
    method = "pave"
    extra_keys = ("gap", "inner_boxes", "outer_boxes")

    inner: Floats  # (k, n, 2): each box's low and high end along each state
    outer: Floats
    inputs: Floats  # (e, m, 2): boxes of inputs, each safe all over one inner box
    input_cells: Integers  # (e,): that box, ascending
    endless: list[list[bool]] = field(default_factory=list)  # whether the set reaches on down each state, and up it
    wedges: dict[str, Any] | None = None  # part of the set; they hold each inner box that has no input

    @property
    def gap(self) -> float:
        """Outer minus inner volume, as a share of the safe set's."""
        return ((self.outer_volume or 0.0) - self.volume) / self.safe_volume if self.safe_volume else math.inf

    @property
    def inner_boxes(self) -> int:
        return len(self.inner)

    @property
    def outer_boxes(self) -> int:
        return len(self.outer)

    @cached_property
    def _endless(self) -> Flags:
        return np.array(self.endless or np.zeros((len(self.states), 2)), dtype=bool)

    @cached_property
    def _wedges(self) -> Wedges | None:
        return None if self.wedges is None else read_wedges(self.wedges, self.model)

    @cached_property
    def _searched(self) -> Model:
        """Its window only says where the boxes were cut."""
        return with_room_to_turn(self.model, self._endless, self._wedges)

    @cached_property
    def _inner_union(self) -> BoxUnion:
        return BoxUnion(self.inner, cell_grid_of(self._searched.safe.box))

    @cached_property
    def _outer_union(self) -> BoxUnion:
        return BoxUnion(self.outer, cell_grid_of(self._searched.safe.box))

    @cached_property
    def _first_inputs(self) -> Integers:
        return np.searchsorted(self.input_cells, np.arange(len(self.inner) + 1))

    @property
    def _is_empty(self) -> bool:
        return not len(self.inner)

    def _contains(self, points: Floats) -> Flags:
        return self._contains_between(points, points)

    def _may_contain(self, points: Floats) -> Flags:
        return self._may_contain_between(points, points)

    def _contains_between(self, low: Floats, high: Floats) -> Flags:
        """In one box, whose inputs then suit the state."""
        return (self._inner_union.locate_behind(low, high, self._endless) >= 0) | self._in_wedges(low, high)

    def _in_wedges(self, low: Floats, high: Floats) -> Flags:
        return self._wedges.hold(low, high, self._endless) if self._wedges else np.zeros(len(low), dtype=bool)

    def _may_contain_between(self, low: Floats, high: Floats) -> Flags:
        return self._outer_union.meets(low, high) | self._may_be_beyond_window(low, high)

    def _may_be_beyond_window(self, low: Floats, high: Floats) -> Flags:
        """The outer set says nothing of such a state."""
        if self.model.safe.window is None:
            return np.zeros(len(low), dtype=bool)
        start, end = outward(self.model.safe.box)
        return np.asarray(((low < start) | (high > end)).any(axis=1))

    def _contains_exactly(self, points: Points) -> Flags:
        """No face lies between adjacent doubles, so a box holds a state just if it holds those around it."""
        return self._inner_union.covers(points.low, points.high) | self._contains_between(points.low, points.high)

    def _may_contain_exactly(self, points: Points) -> Flags:
        return self._outer_union.covers(points.low, points.high) | self._may_be_beyond_window(points.low, points.high)

    @cached_property
    def _input_unit(self) -> float:
        """A power of two of the inputs' size, in which squared distances neither overflow nor underflow."""
        return math.ldexp(0.5, math.frexp(np.abs(self.inputs).max(initial=0))[1])

    def _control(self, points: Floats, wanted: Floats | None) -> Floats:
        return self._control_between(points, points, wanted)

    def _control_between(self, low: Floats, high: Floats, wanted: Floats | None) -> Floats:
        """With no wanted input, the middle of the widest box: it has the most room for error."""
        cells = self._inner_union.locate_behind(low, high, self._endless)
        first, last = self._first_inputs[cells], self._first_inputs[cells + 1] - 1
        best, lowest = np.full((len(cells), self.inputs.shape[1]), np.nan), np.full(len(cells), np.inf)
        if self._wedges:
            resting = self._in_wedges(low, high)
            best[resting] = self._wedges.inputs(low[resting])
        for offset in range(int((last - first).max()) + 1):
            least, most = np.moveaxis(self.inputs[np.minimum(first + offset, last)], 2, 0)
            option = np.clip(least / 2 + most / 2 if wanted is None else wanted, least, most)
            with np.errstate(over="ignore"):
                cost = (least - most if wanted is None else ((option - wanted) / self._input_unit) ** 2).sum(axis=1)
            better = ((cost < lowest) | (offset == 0)) & (first <= last)
            best[better], lowest[better] = option[better], cost[better]
        return best

    def _verify(self) -> Verdict:
        return self._verify_reporting(Budget())

    def _verify_reporting(self, budget: Budget) -> Verdict:
        skipped = ("the outer set", "the volumes")
        if self._is_empty and not self._wedges:
            return Verdict("proved", "the inner set is empty, so no state of it can leave", (), skipped)
        report = partial(budget.report, "checking the boxes")
        report(0.0)
        boxes = self.inner, self.input_cells, self.inputs
        check_paving(self._searched, *boxes, core_count(), report, self._endless, self._wedges)
        budget.report("checking that the outer set holds them")
        if not self._outer_union.covers(self.inner[:, :, 0], self.inner[:, :, 1]).all():
            raise NotProved("the outer set is wrong: it leaves out part of the inner set")
        under = "every certified input, every mode" if self.model.controls else "every mode"
        checked = [
            f"each of the {len(self.inner):,} inner boxes lies in the safe set",
            f"under {under} and every disturbance, each maps into their union",
        ]
        if self.model.controls:
            checked.append("each box has an input, and each input is in the control set")
        if self._wedges:
            speed = self.states[self._wedges.axis]
            checked.append(f"where `{speed}` comes to rest, a braking law takes the boxes' place, and has room to stop")
        for axis in np.flatnonzero(self._endless.any(axis=1)):
            checked.append(f"nothing reads `{self.states[axis]}`, so the boxes reach on where the safe set does")
        return Verdict("proved", "the inner set is safe and invariant", tuple(checked), skipped)

    def _check_set(self) -> None:
        self._require_box()
        size, controls = len(self.states), len(self.model.control_names)
        for name, width in (("inner", size), ("outer", size), ("inputs", controls)):
            require_array(boxes := getattr(self, name), name, (None, width, 2))
            if (boxes[:, :, 0] > boxes[:, :, 1]).any():
                raise ValueError(f"a box of `{name}` ends before it starts")
        require_array(cells := self.input_cells, "input_cells", (len(self.inputs),), "i")
        if (cells[1:] < cells[:-1]).any() or (cells < 0).any() or (cells >= len(self.inner)).any():
            raise ValueError("`input_cells` is out of order or out of range")
        if self._endless.shape != (size, 2) or (self._wedges and not (controls and len(self.inner))):
            raise ValueError("`endless` or `wedges` does not fit the set")

    def _table(self) -> SetTable:
        """With controls, a row for each certified box of inputs."""
        names = [*self.states, *self.model.control_names]
        boxes = np.hstack([self.inner[self.input_cells], self.inputs]) if self.model.controls else self.inner
        return SetTable(
            [f"{name}_{end}" for name in names for end in ("low", "high")],
            boxes.reshape(len(boxes), 2 * len(names)),
        )

    def _data(self) -> Mapping[str, Any]:
        names = ("inner", "outer", "inputs") if self.model.controls else ("inner", "outer")
        data = {
            f"{name}_{side}": getattr(self, name)[:, :, end]
            for name in names
            for end, side in enumerate(("low", "high"))
        }
        return data | ({"input_cells": self.input_cells} if self.model.controls else {})

    def _c_source(self) -> str:
        union = self._inner_union
        tables = {
            "hull": np.repeat([1.0, -1.0], union.size) if self._is_empty else union.hull.ravel(),
            "child": np.where(union.child > 0, union.child, -1 - union.owner),
            "axis": union.axis,
            "cut": union.cut,
            "first_input": self._first_inputs,
            "inputs": self.inputs.ravel() if len(self.inputs) else np.zeros(2 * self.inputs.shape[1]),
            "input_unit": np.array([self._input_unit]),
        }
        defines, sources = {"DSPS_STACK": 2 ** len(self.states) + 1}, ["controller.c"]
        if self._endless.any():
            tables["endless"] = self._endless.ravel().astype(np.int64)
            defines |= {"DSPS_ENDLESS": 1, "DSPS_STACK": union.depth + 1}
        if wedges := self._wedges:
            tables |= {"faces": wedges.faces(self._endless).ravel(), "travels": wedges.travels.ravel()}
            tables |= {"offsets": wedges.offsets, "gains": wedges.gains, "least_speed": np.array([LEAST_SPEED])}
            defines |= {"DSPS_WEDGES": len(wedges.boxes), "DSPS_SPEED": wedges.axis}
        if len(rows := circle_table(self.model)):
            tables["circles"], sources = rows.ravel(), ["modulo.c", *sources]
            defines |= {"DSPS_CIRCLES": len(rows), "DSPS_CIRCLE_SIZE": len(rows[0])}
        return c_controller(self, "dsps.runtime.methods.pave", tables, defines, sources)

    def _raster(self, view: View) -> tuple[Flags, Flags]:
        outer = _paint(self.outer, view)
        if self.model.safe.window and not view.is_projection:
            points = view.points()
            outer |= view.image(self._may_be_beyond_window(points, points) & self._dynamics.is_safe(points))
        return _paint(self.inner, view), outer


def _paint(boxes: Floats, view: View) -> Flags:
    """Marks each box's corners and sums along the axes, so a million boxes cost no index."""
    if not view.is_projection:
        fixed = [axis for axis in range(boxes.shape[1]) if axis not in view.axes]
        boxes = boxes[
            ((boxes[:, fixed, 0] <= view.anchor[fixed]) & (view.anchor[fixed] <= boxes[:, fixed, 1])).all(axis=1)
        ]
    ends = [
        (np.searchsorted(ticks, boxes[:, axis, 0]), np.searchsorted(ticks, boxes[:, axis, 1], side="right"))
        for axis, ticks in zip(view.axes, view.ticks, strict=True)
    ]
    marks = np.zeros([len(ticks) + 1 for ticks in view.ticks], np.int64)
    for corner in np.ndindex(*[2] * len(ends)):
        np.add.at(marks, tuple(pair[end] for pair, end in zip(ends, corner, strict=True)), (-1) ** sum(corner))
    for axis in range(marks.ndim):
        marks = marks.cumsum(axis=axis)
    return marks[(slice(-1),) * marks.ndim] > 0


RESULT = PavingResult
