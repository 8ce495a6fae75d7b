"""Erodes a set of cells to a fixed point, with a work list."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.frame import frame_of
from dsps.runtime.checkers.seams import circles_of
from dsps.runtime.methods.pave.kernels import affine, cells, inputs, landing, sorting, tree
from dsps.runtime.methods.pave.kernels.cells import Scratch
from dsps.runtime.methods.pave.kernels.judge import judge_nodes
from dsps.runtime.methods.pave.kernels.tree import SLOTS, Tree
from dsps.runtime.methods.pave.trees import Trees, batch_of
from dsps.runtime.numerics.program import FIRST_EXTREME, Layout, Program
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats, Integers

Output = TypeVar("Output")

_BATCH_WORK = 2**21  # lookups between two looks at the clock
_LEAST_BATCH, _MOST_BATCH = 128, 2**13  # nodes
_EDGE_ERROR = 2.0**-49  # of the frame's size: twice an edge's rounding, and a centre's, with room to spare
_ROWS_AT_ONCE = 2**16


class Witnesses(NamedTuple):
    """Groups of cells, each with an input that keeps them all."""

    nodes: Integers
    slots: Integers
    inputs: Floats


def _ends(model: Model, is_inner: bool) -> tuple[Floats, Floats]:
    first, last = (inward if is_inner else outward)(model.safe.box)
    for circle in circles_of(model):  # a seam is no border, so no sliver may be left out there
        low, high = model.safe.box[circle.axis]
        if low <= circle.start.middle + circle.start.radius:
            first[circle.axis] = circle.outer[0]
        if high >= circle.end.middle - circle.end.radius:
            last[circle.axis] = circle.outer[1]
    return first, last


def _rims(model: Model, is_open: bool) -> Floats:
    safe, rims = model.safe, np.zeros((len(model.states), landing.RIM_COLUMNS))
    if is_open:
        rims[:, [landing.IS_FIRST_OPEN, landing.IS_LAST_OPEN]] = np.array(safe.box) != np.array(safe.limits)
    for circle in circles_of(model):
        rims[circle.axis, landing.WIDTH :] = float(circle.width.middle), *circle.outer, *circle.inner
    return rims


class Eroder:
    """Inner: removes every cell not proved to stay. Outer: removes only those proved to escape.

    At its fixed point the inner set is safe and maps into itself, so no run leaves it. The outer set holds the
    maximal set at every moment, since a state that can be driven out of it can be driven out of that set too.

    The two frames differ in their outermost edges, which are rounded into and out of the safe set's box.
    An outer set holds the maximal set only if it `is_open`: it then takes every safe state beyond a window as kept.
    Otherwise it bounds what an inner set, which stays within the window, can hope for.
    """

    def __init__(self, model: Model, layout: Layout, trees: Trees, is_inner: bool, is_open: bool = False) -> None:
        self._layout, self.trees, self._is_inner = layout, trees, is_inner
        self.program = layout.with_usable_controls() if is_inner and model.controls else layout.program
        self.frame, self._ends = frame_of(model.safe.box), _ends(model, is_inner)
        low, high = outward(model.safe.box)
        self._slack = _EDGE_ERROR * np.maximum(-low, high) + 2 * (abs(self._ends[0] - low) + abs(self._ends[1] - high))
        for circle in circles_of(model):
            self._slack[circle.axis] += np.abs(np.subtract(circle.outer, circle.inner)).sum()
        # One kernel serves every model that needs more than the plainest.
        is_plain = not (model.controls or model.periodic or model.safe.window or model.flows)
        self._rims, self._controls = None if is_plain else _rims(model, is_open), len(model.control_variables)
        self._local = threading.local()
        self.judged = self.work = 0  # in nodes, and in lookups
        extremes = np.concatenate([self.program.extremes, np.zeros((1, *self.program.extremes.shape[1:]))])
        self._first_culprits = extremes[self.program.spaces[:, FIRST_EXTREME]]

    def erode(self, start: Tree, should_stop: Callable[[Tree], bool]) -> tuple[Tree, bool]:
        """Works in place, but may move to larger arrays. Also returns whether it reached the fixed point."""
        cells = start
        pending = [(self.trees.nodes_of(cells), True)]  # with whether they are new, and so not yet known to be safe
        self.trees.forget_losses(cells)
        while pending:
            if should_stop(cells):
                return cells, False
            nodes, are_new = pending.pop()
            size = int(np.clip(_BATCH_WORK * self.judged // (self.work + 1), _LEAST_BATCH, _MOST_BATCH))
            if len(nodes) > size:
                pending.append((nodes[size:], are_new))
                nodes = nodes[:size]
            cells, born = self.trees.apply(cells, nodes, self._judge(cells, nodes, are_new))
            if len(born):
                pending.append((born, True))
            if not pending and len(affected := self.trees.affected(cells)):
                pending.append((affected, False))
        return cells, True

    def confirmed(self, cells: Tree) -> tuple[Tree, Witnesses]:
        """Erodes until every cell passes in one round, so that the proof does not rest on the work list."""
        while True:
            nodes, found = self.trees.nodes_of(cells), list[Witnesses]()
            verdicts = self._judge(cells, nodes, True, found)
            if not verdicts.any():
                return cells, Witnesses(*map(np.concatenate, zip(*found, strict=True)))
            cells, _ = self.erode(self.trees.apply(cells, nodes, verdicts)[0], lambda _: False)

    def boxes(self, bits: Integers, places: Integers) -> Floats:
        """(k, n, 2), with the very edges that the search used."""
        boxes, steps = np.empty(places.shape), np.ldexp(self.frame.step, self.frame.bits - bits)
        for first in range(0, len(places), _ROWS_AT_ONCE):
            for axis, last in enumerate(1 << bits):
                part, edges = (array[first : first + _ROWS_AT_ONCE, axis] for array in (places, boxes))
                edges[:] = self.frame.origin[axis] + part * steps[axis]
                edges[part == 0], edges[part == last] = self._ends[0][axis], self._ends[1][axis]
        return boxes

    def in_parts(self, kept: Tree, count: int, work: Callable[[slice, Program, Scratch], Output]) -> list[Output]:
        """Gives each part the program and a working space for the tree's lattice."""
        frame, flows, coarsest = self._frame_table(kept.bits), self.program.flows, kept.bits.min()
        has_keys = sorting.has_keys(kept.bits)
        program = self.program._replace(flows=flows and flows.with_units(np.ldexp(1.0, coarsest - kept.bits)))

        def run_part(part: slice) -> tuple[Any, int]:
            scratch = self._scratch(len(range(count)[part]))
            scratch.frame[:], scratch.grain[0], scratch.culprits[:] = frame, 0.5**coarsest, self._first_culprits
            scratch.notes[:], scratch.work[0], scratch.walk[0], scratch.cache[:, 0] = 0, 0, 0, -1
            scratch.notes[cells.HAS_KEYS] = has_keys
            return work(part, program, scratch), int(scratch.work[0])

        outputs = self.trees.in_parts(count, run_part)
        self.work += max(count, sum(spent for _, spent in outputs))
        return [output for output, _ in outputs]

    def _judge(self, kept: Tree, nodes: Integers, are_new: bool, found: list[Witnesses] | None = None) -> Integers:
        verdicts = np.empty((len(nodes), 2), np.int64)

        def work(part: slice, program: Program, scratch: Scratch) -> Witnesses:
            judge_nodes(program, kept, batch_of(kept, nodes[part], verdicts[part]), scratch, self._is_inner, are_new)
            count = 0 if found is None else scratch.notes[cells.GROUPS]
            groups = np.empty((0, 2), np.int64) if scratch.groups is None else scratch.groups[:count]
            return Witnesses(groups[:, 0].astype(np.int32), groups[:, 1].copy(), scratch.group_inputs[:count].copy())

        witnesses = self.in_parts(kept, len(nodes), work)
        if found is not None:
            found += witnesses
        self.judged += len(nodes)
        return verdicts

    def _frame_table(self, bits: Integers) -> Floats:
        steps = np.ldexp(self.frame.step, self.frame.bits - bits)
        return np.column_stack([self.frame.origin, steps, 1 / steps, 1 << bits, *self._ends, self._slack])

    def _scratch(self, nodes: int) -> Scratch:
        scratch: Scratch | None = getattr(self._local, "scratch", None)
        if scratch is None or len(scratch.group_inputs) < nodes * SLOTS:
            size, widest = len(self._slack), self.program.extremes.shape[1]
            (spaces, variables), rows = self.program.is_additive.shape, 2 * nodes * SLOTS
            scratch = self._local.scratch = Scratch(
                registers=self._layout.registers.copy() if scratch is None else scratch.registers,
                saved=np.empty((variables, 4)),
                stack=np.empty(len(self.program.logic), np.int64),
                masks=np.empty((len(self.program.logic), 2), np.int64),
                cache=np.empty((2**sorting.CACHE_BITS, 4), np.int64),
                walk=np.zeros(SLOTS * (size * self.frame.bits // tree.SLOT_BITS + 1) + 1, np.int64),
                notes=np.zeros(cells.HAS_KEYS + 1, np.int64),
                work=np.zeros(1, np.int64),
                frame=np.empty((size, cells.SLACK + 1)),
                grain=np.zeros(2),
                places=np.zeros((cells.LAST + 1, size), np.int64),
                pieces=np.zeros((4, size, 2)),
                ends=np.zeros((5, size, 2)),
                modelled=np.zeros((spaces, 2), np.int64),
                modelled_inputs=np.zeros((spaces, variables, 2)),
                models=np.zeros((spaces, size, affine.TERMS + 1)),
                slopes=np.zeros((spaces, size, variables, 2)),
                shifts=np.zeros((spaces, size, SLOTS)),
                reach=np.zeros((variables, size + 1)),
                boxes=np.zeros((2, inputs.STACK_HEIGHT, widest, 2)),
                sought=np.zeros((2, inputs.STACK_HEIGHT), np.int64),
                culprits=self._first_culprits.copy(),
                rims=self._rims,
                groups=None if self._rims is None else np.empty((rows, 2), np.int64),
                group_inputs=np.empty((rows, self._controls)),
            )
        return scratch
