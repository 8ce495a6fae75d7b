"""Erodes a set of cells to a fixed point, with a work list."""

import threading
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.methods.pave.drift import DriftPlan
from dsps.runtime.methods.pave.kernels import edits, landing, lookup
from dsps.runtime.methods.pave.kernels.cells import GROUPS, HAS_KEYS, Scratch
from dsps.runtime.methods.pave.kernels.certify import Widening
from dsps.runtime.methods.pave.kernels.judge import judge
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.methods.pave.refinement import seconds_of
from dsps.runtime.methods.pave.resting import held_boxes
from dsps.runtime.methods.pave.trees import MOST_NODES, Trees, batch_of, slots_within
from dsps.runtime.methods.pave.workspace import NO_WIDENING, new_scratch
from dsps.runtime.numerics.flows.regions import model_builders
from dsps.runtime.numerics.parallel_compile import KernelCall, compile_in_parallel
from dsps.runtime.numerics.program import FIRST_EXTREME, CodeLayout, IntervalCode
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

Output = TypeVar("Output")

_BATCH_WORK = 2**21  # lookups between two looks at the clock
_LEAST_BATCH, _MOST_BATCH = 128, 2**13  # nodes
_EDGE_ERROR = 2.0**-49  # of the frame's size: twice an edge's rounding, and a centre's, with room to spare
_ROWS_AT_ONCE = 2**16


class Witnesses(NamedTuple):
    """Groups of cells, each with an input that keeps them all, or with NaN if a wedge does."""

    nodes: Integers
    slots: Integers
    inputs: Floats


def _ends(model: Model, is_inner: bool) -> tuple[Floats, Floats]:
    first, last = (inward if is_inner else outward)(model.safe.box)
    for periodic in model.periodic:  # a seam is no border, so no sliver may be left out there
        low, high = model.safe.box[periodic.axis]
        if low <= periodic.start.middle + periodic.start.radius:
            first[periodic.axis] = periodic.outer[0]
        if high >= periodic.end.middle - periodic.end.radius:
            last[periodic.axis] = periodic.outer[1]
    return first, last


def _rims(model: Model, is_open: bool, endless: Flags, ends: tuple[Floats, Floats]) -> Floats:
    safe, rims = model.safe, np.zeros((len(model.states), landing.RIM_COLUMNS))
    # To move an image back may make it less safe, which an outer set allows only if the state does not matter at all.
    is_moved_back = endless.all(axis=1, keepdims=True) if is_open else endless
    rims[:, landing.FLOOR :] = np.where(is_moved_back, np.column_stack(ends), [-np.inf, np.inf])
    if is_open:
        rims[:, [landing.IS_FIRST_OPEN, landing.IS_LAST_OPEN]] = np.array(safe.box) != np.array(safe.limits)
    for periodic in model.periodic:
        rims[periodic.axis, landing.WIDTH : landing.FLOOR] = (
            float(periodic.turn.middle),
            *periodic.outer,
            *periodic.inner,
        )
    return rims


class Eroder:
    """Inner: removes every cell not proved to stay. Outer: removes only those proved to escape.

    At its fixed point the inner set is safe and maps into itself, so no run leaves it. The outer set holds the
    maximal set at every moment, since a state that can be driven out of it can be driven out of that set too.

    The two frames differ in their outermost edges, which are rounded into and out of the safe set's box.
    An outer set holds the maximal set only if it `is_open`: it then takes every safe state beyond a window as kept.
    Otherwise it bounds what an inner set, which stays within the window, can hope for.
    """

    def __init__(
        self, model: Model, layout: CodeLayout, trees: Trees, plan: DriftPlan, is_inner: bool, is_open: bool = False
    ) -> None:
        self._layout, self.trees, self._is_inner = layout, trees, is_inner
        self.program = layout.with_usable_controls() if is_inner and model.controls else layout.program
        self.frame, self._ends = cell_grid_of(model.safe.box), _ends(model, is_inner)
        low, high = outward(model.safe.box)
        self._slack = _EDGE_ERROR * np.maximum(-low, high) + 2 * (abs(self._ends[0] - low) + abs(self._ends[1] - high))
        for periodic in model.periodic:
            self._slack[periodic.axis] += np.abs(np.subtract(periodic.outer, periodic.inner)).sum()
        # One kernel serves every model that needs more than the plainest.
        is_plain = not (model.controls or model.periodic or model.safe.window or model.flows)
        self._rims = None if is_plain else _rims(model, is_open, plan.endless, self._ends)
        self._controls = len(model.control_variables)
        self._held = held_boxes(plan.wedges, plan.endless) if is_inner and plan.wedges else None
        self._no_widening = None if is_plain else NO_WIDENING
        self._builders = model_builders(self.program.flows, layout.registers)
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

    def confirmed(self, cells: Tree) -> tuple[Tree, list[Witnesses]]:
        """Erodes until every cell passes in one round, so that the proof does not rest on the work list."""
        self.trees.most_nodes = MOST_NODES  # the few cells that this may split must not cost the whole set
        while True:
            nodes, found = self.trees.nodes_of(cells), list[Witnesses]()
            verdicts = self._judge(cells, nodes, True, found)
            if not verdicts.any():
                return cells, found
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

    def widen(self, cells: Tree, whole: Widening) -> None:
        def work(part: slice, program: IntervalCode, scratch: Scratch) -> None:
            widening = Widening(
                whole.cells[part], whole.witnesses[part], whole.found[part], whole.counts[part], whole.finest
            )
            judge(program, cells, batch_of(cells, np.empty(0, np.int32)), widening, scratch, True, False)

        self._in_parts(cells, len(whole.cells), work)

    def compile(self, budget: Budget) -> None:
        """Has the kernels that the model needs compiled, two at a time."""
        cells = self.trees.whole_frame((0,) * len(self._slack))
        batch = batch_of(cells, np.empty(0, np.int32))
        others = [
            KernelCall(edits.collect, (cells, batch, True)),
            KernelCall(edits.apply_verdicts, (cells, batch)),
            KernelCall(edits.copy_verdicts, (cells, cells, batch)),
            KernelCall(edits.list_boxes, (cells, batch)),
        ]
        first = KernelCall(judge, (self.program, cells, batch, self._no_widening, self._scratch(), True, True))
        compile_in_parallel(first, [*self._builders, *others], budget)

    def _in_parts(
        self, cells: Tree, count: int, work: Callable[[slice, IntervalCode, Scratch], Output]
    ) -> list[Output]:
        """Gives each part the program and a working space for the tree's lattice."""
        frame, flows, coarsest = self._frame_table(cells.bits), self.program.flows, cells.bits.min()
        for builder in self._builders:
            builder.link()
        has_keys = lookup.has_keys(cells.bits)

        def run_part(part: slice) -> tuple[Any, int]:
            scratch = self._scratch()
            program = self.program._replace(flows=flows and flows.for_thread(np.ldexp(1.0, coarsest - cells.bits)))
            scratch.frame[:], scratch.grain[0], scratch.culprits[:] = frame, 0.5**coarsest, self._first_culprits
            scratch.notes[:], scratch.work[0], scratch.walk[0], scratch.cache[:, 0] = 0, 0, 0, -1
            scratch.notes[HAS_KEYS] = has_keys
            return work(part, program, scratch), int(scratch.work[0])

        outputs = self.trees.in_parts(count, run_part)
        self.work += (lookups := max(count, sum(spent for _, spent in outputs)))
        spend(seconds_of(self.program._replace(flows=flows), count, lookups))
        return [output for output, _ in outputs]

    def _judge(self, cells: Tree, nodes: Integers, are_new: bool, found: list[Witnesses] | None = None) -> Integers:
        """Adds to `found` the inputs that the verdicts rest on."""
        verdicts = np.empty((len(nodes), 2), np.int64)

        def work(part: slice, program: IntervalCode, scratch: Scratch) -> Witnesses | None:
            batch = batch_of(cells, nodes[part], verdicts[part])
            judge(program, cells, batch, self._no_widening, scratch, self._is_inner, are_new)
            if found is None or scratch.groups is None:
                return None
            owners, slots = scratch.groups[: scratch.notes[GROUPS]].T
            return Witnesses(owners.astype(np.int32), slots.copy(), scratch.group_inputs[: len(slots)].copy())

        witnesses = self._in_parts(cells, len(nodes), work)
        if found is not None:
            found += filter(None, witnesses)
        if self._held is not None:
            rows = np.flatnonzero(verdicts[:, edits.REMOVED])
            held = slots_within(cells, nodes[rows], self._places_within(cells.bits, self._held))
            held &= verdicts[rows, edits.REMOVED]
            verdicts[rows, edits.REMOVED] ^= held
            if found is not None:
                found.append(Witnesses(nodes[rows], held, np.full((len(rows), self._controls), np.nan)))
        self.judged += len(nodes)
        return verdicts

    def _places_within(self, bits: Integers, boxes: Floats) -> Integers:
        """Of the outermost edges in each box."""
        low, high = (end[:, None] for end in self._ends)
        places = np.rint((boxes.clip(low, high) - low) / (high - low) * (1 << bits)[:, None]).astype(np.int64)
        inwards = np.array([1, -1])
        return np.asarray(places + inwards * (self.boxes(bits, places) * inwards < boxes * inwards))

    def _frame_table(self, bits: Integers) -> Floats:
        steps = np.ldexp(self.frame.step, self.frame.bits - bits)
        return np.column_stack([self.frame.origin, steps, 1 / steps, 1 << bits, *self._ends, self._slack])

    def _scratch(self) -> Scratch:
        if not hasattr(self._local, "scratch"):
            self._local.scratch = new_scratch(self._layout, self.frame, self._rims, self._controls)
        scratch: Scratch = self._local.scratch
        return scratch
