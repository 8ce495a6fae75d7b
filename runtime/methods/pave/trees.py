"""Changes, copies and reads trees of cells, on several threads. Nothing here knows the model."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dsps.runtime.methods.pave.kernels import edits, tree
from dsps.runtime.methods.pave.kernels.edits import Batch
from dsps.runtime.methods.pave.kernels.tree import SLOTS, Tree
from dsps.runtime.methods.pave.lattice import Bits, whole_frame, with_rows
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.thread_pool import ThreadPool

Output = TypeVar("Output")

_LEAST_PART, MOST_PART, _PARTS = 64, 2048, 8  # nodes for one call of a kernel, and calls for one list
MOST_NODES = 2**30
_LEAST_SHARED = 4096  # the work list of a smaller tree is not worth a second thread


class OutOfMemory(Exception):
    pass


def batch_of(cells: Tree, nodes: Integers, masks: Integers | None = None, room: int = 0) -> Batch:
    masks = np.empty((0, 2), np.int64) if masks is None else masks
    boxes, walk = np.empty((2, 2, len(cells.bits)), np.int64), np.zeros(SLOTS * len(cells.levels) + 1, np.int64)
    return Batch(nodes, masks, np.empty(room, np.int32), boxes, walk)


def slots_in(masks: Integers) -> int:
    return int(np.count_nonzero(np.unpackbits(masks[masks != 0].view(np.uint8))))


def slots_within(cells: Tree, nodes: Integers, boxes: Integers) -> Integers:
    """For each node, the slots that lie in one of the (k, n, 2) boxes of places."""
    levels, within = cells.nodes[nodes, tree.LEVEL, None], np.full((len(nodes), len(boxes)), -1)
    for axis in range(len(cells.bits)):
        corners, shifts = cells.nodes[nodes, tree.CORNER + axis, None], cells.levels[levels, axis, tree.SHIFT]
        first, last = -(corners - boxes[:, axis, 0] >> shifts), boxes[:, axis, 1] - corners >> shifts
        within &= (
            cells.at_least[levels, axis, first.clip(0, SLOTS)] & ~cells.at_least[levels, axis, last.clip(0, SLOTS)]
        )
    return np.asarray(np.bitwise_or.reduce(within, axis=1))


class Trees:
    def __init__(self, workers: ThreadPool, controls: int, most_nodes: int) -> None:
        self._workers, self._controls, self.most_nodes = workers, controls, most_nodes

    def in_parts(self, count: int, work: Callable[[slice], Output]) -> list[Output]:
        """The parts depend on `count` alone, so that no result depends on the number of cores."""
        size = min(max(_LEAST_PART, math.ceil(count / _PARTS)), MOST_PART)
        return self._workers.map(lambda first: work(slice(first, first + size)), range(0, count, size))

    def whole_frame(self, bits: Bits) -> Tree:
        return whole_frame(bits, self._controls)

    def copy(self, source: Tree, bits: Bits) -> Tree:
        """The least set on that lattice that holds the source."""
        if bits == tuple(source.bits):
            return with_rows(source, source.counts[tree.USED], source.counts[tree.USED_BRANCHES])
        cells, nodes = self.whole_frame(bits), np.zeros(1, np.int32)
        while len(nodes):
            cells, nodes = self.apply(cells, nodes, self._copy_verdicts(source, cells, nodes))
        return cells

    def apply(self, cells: Tree, nodes: Integers, verdicts: Integers) -> tuple[Tree, Integers]:
        """Works in place, but may move to larger arrays. Also returns the new nodes."""
        splits = verdicts[:, edits.SPLIT]
        births, new_branches = slots_in(splits), 0
        if births:
            new_branches = slots_in(splits[cells.nodes[nodes, tree.LEVEL] < len(cells.levels) - 2])
        cells = self._with_room(cells, births, new_branches)
        batch = batch_of(cells, nodes, verdicts, births)
        return cells, batch.found[: edits.apply_verdicts(cells, batch)]

    def nodes_of(self, cells: Tree) -> Integers:
        return self._collect(cells, np.zeros(1, np.int32), takes_all=True)

    def affected(self, cells: Tree) -> Integers:
        """The nodes whose images lost a cell since this was last asked."""
        root = np.zeros(1, np.int32)
        if cells.masks[0, tree.ALL_SPARED] == -1:
            return root[:0]
        if cells.counts[tree.USED] < _LEAST_SHARED:
            nodes = self._collect(cells, root)
        else:
            below = int(cells.masks[0, tree.SOME] & ~cells.masks[0, tree.OWN])
            tops = cells.branches[0, [slot for slot in range(SLOTS) if below >> slot & 1]]
            parts = self._workers.map(lambda part: self._collect(cells, part), np.array_split(tops, _PARTS))
            nodes = np.concatenate([root, *parts])
        self.forget_losses(cells)
        return nodes

    def forget_losses(self, cells: Tree) -> None:
        for column in (tree.SOME_SPARED, tree.ALL_SPARED):
            cells.masks[: cells.counts[tree.USED], column] = -1

    def places(self, cells: Tree) -> Integers:
        """(k, n, 2): the set as boxes. A slot that is kept whole stands for the nodes under it."""
        nodes = self.nodes_of(cells)
        parents, slots = cells.nodes[nodes, tree.PARENT], cells.nodes[nodes, tree.SLOT]
        nodes = nodes[(parents < 0) | (cells.masks[parents, tree.ALL] >> slots & 1 == 0)]
        return self.joined(cells, nodes, cells.masks[nodes, tree.ALL])[0]

    def joined(self, cells: Tree, nodes: Integers, slots: Integers) -> tuple[Integers, Integers]:
        """Some slots of each node, as (k, n, 2) boxes of places, and the index of each box's node."""
        size = len(cells.bits)

        def work(part: slice) -> Integers:
            masks = np.repeat(slots[part, None], 2, axis=1)
            batch = batch_of(cells, nodes[part], masks, len(masks) * SLOTS * (1 + 2 * size))
            rows = batch.found[: edits.list_boxes(cells, batch)].reshape(-1, 1 + 2 * size).copy()
            rows[:, 0] += part.start
            return rows

        rows = np.concatenate([np.empty((0, 1 + 2 * size), np.int32), *self.in_parts(len(nodes), work)])
        return rows[:, 1:].reshape(len(rows), size, 2), rows[:, 0]

    def extents(self, cells: Tree) -> Floats | None:
        """Of the set's hull, as shares of the frame."""
        places = self.places(cells)
        if not len(places):
            return None
        spans = [places[:, axis, 1].max() - places[:, axis, 0].min() for axis in range(len(cells.bits))]
        return np.asarray(np.ldexp(np.array(spans, float), -cells.bits))

    def _collect(self, cells: Tree, tops: Integers, takes_all: bool = False) -> Integers:
        batch = batch_of(cells, tops, room=cells.counts[tree.USED] + 1)
        return batch.found[: edits.collect(cells, batch, takes_all)]

    def _copy_verdicts(self, source: Tree, cells: Tree, nodes: Integers) -> Integers:
        verdicts = np.empty((len(nodes), 2), np.int64)
        self.in_parts(
            len(nodes), lambda part: edits.copy_verdicts(source, cells, batch_of(cells, nodes[part], verdicts[part]))
        )
        return verdicts

    def _with_room(self, cells: Tree, nodes: int, branches: int) -> Tree:
        nodes, branches = nodes + cells.counts[tree.USED], branches + cells.counts[tree.USED_BRANCHES]
        if nodes <= len(cells.masks) and branches <= len(cells.branches):
            return cells
        if nodes > self.most_nodes:
            raise OutOfMemory
        return with_rows(cells, max(min(2 * nodes, self.most_nodes), len(cells.masks)), 2 * branches)
