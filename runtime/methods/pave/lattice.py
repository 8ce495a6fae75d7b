"""The lattices that a search refines in turn, and an empty tree on each."""

from functools import lru_cache

import numpy as np

from dsps.runtime.methods.pave.kernels import tree
from dsps.runtime.methods.pave.kernels.tree import SLOT_BITS, SLOTS, Tree
from dsps.runtime.support.arrays import Floats, Integers

Bits = tuple[int, ...]  # how often each axis is halved
_HINTS = 4
_NODES_PER_BRANCH = 6  # about the fewest leaves under a node that a border crosses


class Lattices:
    """Each is the one before, halved along the axis on which the set is the fewest cells across.

    So the cells take the set's proportions, and a range that is far wider than the set costs only a few halvings.
    """

    def __init__(self, size: int, most_bits: int, lengths: Floats | float = 1.0) -> None:
        self._lengths = lengths  # of a cell along each axis, beside those proportions
        self._most_bits, self._known = most_bits, [(0,) * size]
        self.deepest = size * most_bits

    def is_new(self, depth: int) -> bool:
        return depth >= len(self._known)

    def at(self, depth: int, extents: Floats | None = None) -> Bits:
        """`extents` are the set's, as shares of the frame. They count only for a depth that is new."""
        while self.is_new(depth):
            bits = np.array(self._known[-1])
            across = np.ldexp(1.0 if extents is None else extents, bits) * self._lengths
            bits[np.where(bits < self._most_bits, across, np.inf).argmin()] += 1
            self._known.append(tuple(bits.tolist()))
        return self._known[depth]


def node_bytes(states: int, controls: int) -> int:
    own = 8 * (tree.BRANCH + 1) + 4 * (tree.CORNER + 3 * states) + 8 * _HINTS * controls
    return own + 4 * (SLOTS + 2 * states) // _NODES_PER_BRANCH


def whole_frame(bits: Bits, controls: int) -> Tree:
    levels, at_least = _levels(bits)
    masks, nodes, branches, hints = _rows(1, 1, len(bits), controls)
    masks[0, : tree.BRANCH], nodes[0, tree.PARENT] = at_least[0, 0, 0], -1
    counts = np.array([1, 0, 1], np.int64)
    return Tree(masks, nodes, branches, hints, np.array(bits, np.int64), levels, at_least, counts, np.ones(1))


def with_rows(cells: Tree, nodes: int, branches: int) -> Tree:
    """A copy with room for so many of each."""
    used, used_branches = cells.counts[tree.USED], cells.counts[tree.USED_BRANCHES]
    arrays = _rows(nodes, branches, len(cells.bits), cells.hints.shape[2])
    for old, new, count in zip(cells, arrays, (used, used, used_branches, used), strict=False):
        new[:count] = old[:count]
    return Tree(*arrays, cells.bits, cells.levels, cells.at_least, cells.counts.copy(), cells.share.copy())


def _rows(count: int, branch_count: int, size: int, controls: int) -> tuple[Integers, Integers, Integers, Floats]:
    branches = np.zeros((branch_count, SLOTS + 2 * size), np.int32)
    branches[:, SLOTS : SLOTS + size] = tree.FAR
    masks, nodes = np.zeros((count, tree.BRANCH + 1), np.int64), np.zeros((count, tree.CORNER + 3 * size), np.int32)
    return masks, nodes, branches, np.full((count, _HINTS, controls), np.nan)


@lru_cache(maxsize=64)
def _levels(bits: Bits) -> tuple[Integers, Integers]:
    """From the leaves up, each level takes six halvings, so that its nodes are as near to cubes of cells as can be."""
    taken, levels = np.zeros(len(bits), np.int64), list[Integers]()
    while not levels or (taken < bits).any():
        shifts = taken.copy()
        for _ in range(min(SLOT_BITS, sum(bits) - taken.sum())):
            taken[np.where(taken < bits, taken, np.inf).argmin()] += 1
        own = taken - shifts
        levels.insert(0, np.column_stack([shifts, 1 << own, np.cumsum(own) - own]))
    table, slots = np.array(levels), np.arange(SLOTS)
    counts, positions = table[:, :, tree.COUNT, None], table[:, :, tree.POSITION, None]
    indices = np.where(slots < counts.prod(axis=1, keepdims=True), slots >> positions & counts - 1, -1)
    is_at_least = indices[:, :, None, :] >= np.arange(SLOTS + 1)[:, None]
    return table, np.packbits(is_at_least, axis=3, bitorder="little").view("<i8")[..., 0].astype(np.int64)
