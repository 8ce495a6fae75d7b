"""Erodes a set of cells to a fixed point, with a work list."""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.frame import Frame, frame_of
from dsps.runtime.checkers.seams import circles_of
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave import judge, landing, tree
from dsps.runtime.methods.pave.tree import Tree
from dsps.runtime.methods.pave.verdicts import judge_cells
from dsps.runtime.numerics.program import FIRST_EXTREME, Layout
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.workers import Workers

_BATCH = 2**15  # cells between two looks at the clock; fewer where each takes many images
_LEAST_SHARED = 256  # fewer cells are not worth a second thread


class OutOfMemory(Exception):
    pass


def _axes(model: Model, frame: Frame, is_inner: bool, is_open: bool) -> Floats:
    """The table that `landing` reads."""
    safe, axes = model.safe, np.zeros((len(model.states), landing.FRAME_COLUMNS))
    axes[:, landing.ORIGIN], axes[:, landing.STEP] = frame.origin, frame.step
    axes[:, landing.FIRST_EDGE], axes[:, landing.LAST_EDGE] = (inward if is_inner else outward)(safe.box)
    if is_open:
        axes[:, [landing.IS_FIRST_OPEN, landing.IS_LAST_OPEN]] = np.array(safe.box) != np.array(safe.limits)
    for circle in circles_of(model):
        about, (low, high) = axes[circle.axis], safe.box[circle.axis]
        about[landing.WIDTH :] = float(circle.width.middle), *circle.outer, *circle.inner
        # A seam is no border, so no sliver may be left out there.
        if low <= circle.start.middle + circle.start.radius:
            about[landing.FIRST_EDGE] = circle.outer[0]
        if high >= circle.end.middle - circle.end.radius:
            about[landing.LAST_EDGE] = circle.outer[1]
    return axes


class Eroder:
    """Inner: removes every cell not proved to stay. Outer: removes only those proved to escape.

    At its fixed point the inner set is safe and maps into itself, so no run leaves it. The outer set holds the
    maximal set at every moment, since a state that can be driven out of it can be driven out of that set too.

    The two frames differ in their outermost edges, which are rounded into and out of the safe set's box.
    An outer set holds the maximal set only if it `is_open`: it then takes every safe state beyond a window as kept.
    Otherwise it bounds what an inner set, which stays within the window, can hope for.
    """

    def __init__(
        self, job: Job, layout: Layout, workers: Workers, is_inner: bool, most_nodes: int, is_open: bool = False
    ) -> None:
        model = job.model
        self._layout, self.workers, self._is_inner, self._most_nodes = layout, workers, is_inner, most_nodes
        self.program = layout.with_usable_controls() if is_inner and model.controls else layout.program
        self.frame = frame_of(model.safe.box)
        self._axes = _axes(model, self.frame, is_inner, is_open)
        self._ends = self._axes[:, landing.FIRST_EDGE], self._axes[:, landing.LAST_EDGE]
        self._shape = len(model.states), len(model.control_variables), self.frame.bits
        self._stack_height = max(len(model.states) * self.frame.bits + 8, len(self.program.logic))
        self._local = threading.local()
        self.judged = self.work = 0  # in cells, and in images
        extremes = np.concatenate([self.program.extremes, np.zeros((1, *self.program.extremes.shape[1:]))])
        self._first_culprits = extremes[self.program.spaces[:, FIRST_EXTREME]]

    def whole_frame(self) -> Tree:
        return tree.allocate(1, *self._shape)

    def copy(self, source: Tree, depth: int) -> Tree:
        used = int(source.counts[tree.USED])
        target = tree.allocate(used + 2, *self._shape)
        tree.copy_coarsely(source, depth, self._stacks(), target)
        return target

    def erode(self, start: Tree, depth: int, should_stop: Callable[[Tree], bool]) -> tuple[Tree, bool]:
        """Works in place, but may move to larger arrays. Also returns whether it reached the fixed point."""
        cells, sweep = start, int(start.cells[0, tree.STAMP]) + 1
        pending = [self.leaves(cells)]
        while True:
            while pending:
                if should_stop(cells):
                    return cells, False
                nodes = pending.pop()
                batch = max(2 * _LEAST_SHARED, min(_BATCH, 8 * _BATCH * self.judged // (self.work + 1)))
                if len(nodes) > batch:
                    pending.append(nodes[batch:])
                    nodes = nodes[:batch]
                verdicts = self._judge(cells, nodes, depth)
                cells, born = self.apply(cells, nodes, verdicts, depth, sweep)
                pending += [born] if len(born) else []
            if cells.cells[0, tree.STAMP] < sweep:
                return cells, True
            pending, sweep = [self.leaves(cells, sweep)], sweep + 1

    def apply(self, cells: Tree, nodes: Integers, verdicts: Integers, depth: int, sweep: int) -> tuple[Tree, Integers]:
        most_born = 2 * int(np.count_nonzero((verdicts == tree.UNSURE) & (cells.cells[nodes, tree.DEPTH] < depth)))
        cells, born = self._with_room(cells, most_born), np.empty(most_born, np.int32)
        return cells, born[: tree.apply_verdicts(cells, nodes, verdicts, depth, self._is_inner, sweep, born)]

    def leaves(self, cells: Tree, since: int = 0, whole_nodes: bool = False) -> Integers:
        def under(root: int) -> Integers:
            found = np.empty(cells.counts[tree.USED] // 2 + 1, np.int32)
            return found[: tree.collect(cells, root, since, whole_nodes, self._stacks(), found)]

        roots = [0]
        for _ in range(2 if since and cells.counts[tree.USED] > _BATCH else 0):
            firsts = [int(cells.links[root, tree.CHILD]) for root in roots]
            roots = [
                node
                for root, first in zip(roots, firsts, strict=True)
                for node in ((first, first + 1) if first else (root,))
            ]
        return np.concatenate(self.workers.map(under, roots))

    def boxes(self, cells: Tree, nodes: Integers) -> Floats:
        """(k, n, 2), with the very edges that the search used."""
        size, last = self._shape[0], 2**self.frame.bits
        corners = cells.cells[nodes, tree.CORNER : tree.CORNER + size].astype(np.int64)
        halvings = (cells.cells[nodes, tree.DEPTH, None] + np.arange(size - 1, -1, -1)) // size
        boxes = np.empty((len(nodes), size, 2))
        for end, places in enumerate((corners, corners + (last >> halvings))):
            boxes[:, :, end] = np.where(places == end * last, self._ends[end], self.frame.edges(places))
        return boxes

    def in_parallel(self, count: int, work: Callable[[slice, judge.Scratch], Any]) -> None:
        """The parts depend on `count` alone, so the result does not depend on the number of cores."""
        size = max(_LEAST_SHARED, math.ceil(count / 16))

        def run_part(first: int) -> int:
            scratch = self._scratch()
            scratch.culprits[:], scratch.images[:] = self._first_culprits, 0
            work(slice(first, first + size), scratch)
            return int(scratch.images[0])

        self.work += max(count, sum(self.workers.map(run_part, range(0, count, size))))

    def _judge(self, cells: Tree, nodes: Integers, depth: int) -> Integers:
        verdicts = np.empty(len(nodes), np.int8)
        self.in_parallel(
            len(nodes),
            lambda part, scratch: judge_cells(
                self.program, cells, nodes[part], depth, self._is_inner, scratch, verdicts[part]
            ),
        )
        self.judged += len(nodes)
        return verdicts

    def _with_room(self, cells: Tree, extra: int) -> Tree:
        used = int(cells.counts[tree.USED])
        if used + extra <= len(cells.links):
            return cells
        if used + extra > self._most_nodes:
            raise OutOfMemory
        larger = tree.allocate(min(2 * (used + extra), self._most_nodes), *self._shape)
        for old, new in zip(cells, larger, strict=True):
            new[: min(used, len(old))] = old[:used]
        larger.counts[:] = cells.counts
        return larger

    def _stacks(self) -> Integers:
        return np.empty((2, self._stack_height), np.int32)

    def _scratch(self) -> judge.Scratch:
        if not hasattr(self._local, "scratch"):
            size, widest = self._shape[0], self.program.extremes.shape[1]
            self._local.scratch = judge.Scratch(
                registers=self._layout.registers.copy(),
                saved=np.empty((size + len(self.program.axes) + 8, 5)),
                frame=self._axes,
                pieces=np.zeros((4, size, 2)),
                boxes=np.zeros((2, judge.STACK_HEIGHT, widest, 2)),
                reach=np.zeros((2, widest)),
                places=np.zeros((4, size), np.int64),
                stack=np.empty(self._stack_height, np.int32),
                culprits=self._first_culprits.copy(),
                images=np.zeros(1, np.int64),
            )
        scratch: judge.Scratch = self._local.scratch
        return scratch
