"""A union of closed boxes, indexed from the boxes alone. It only compares doubles, so it is exact.

The index is a tree. Its root is the boxes' hull, and each other node is the closed part of its parent on one side of a
cut. Boxes that are flat are left out.

Lemma. A box is paired with a node just if their interiors meet. A face of it is then marked _PASSED just if it lies on
or past the node's face on that side. This holds at the root, and `_halved` keeps it, whichever cut is chosen. So a box
whose faces are all marked holds its node, and a node with no pair meets no box's interior. Those are the leaves.
"""

import itertools
from typing import NamedTuple

import numpy as np

from dsps.runtime.checkers.cell_grid import CellGrid
from dsps.runtime.support.arrays import Flags, Floats, Integers

_PASSED = 2**14  # above every rank
_BATCH = 2**14


class _Pairs(NamedTuple):
    """Of a box and a node, in one level of the tree. A box has its n lower faces, and then its n upper."""

    box: Integers
    node: Integers  # counted within the level
    ranks: Integers  # of each face: _PASSED, or else how soon to cut along it


class _Level(NamedTuple):
    """An entry for each node."""

    is_cut: Flags
    axis: Integers
    cut: Floats
    owner: Integers  # a box that holds it, or -1


def _ranks(boxes: Floats, frame: CellGrid) -> Integers:
    """Least for the faces that the fewest halvings of the frame make, and then by axis. No proof rests on them."""
    size = boxes.shape[1]
    places = np.hstack([frame.places(boxes[:, :, end]) for end in (0, 1)]) | (1 << frame.bits)
    halvings = frame.bits - np.log2(places & -places).astype(np.int32)  # by the lowest bit that is set
    return np.asarray(np.minimum(halvings * size + np.tile(np.arange(size), 2), _PASSED - 1), np.int16)


def _level(pairs: _Pairs, faces: Floats, nodes: int) -> _Level:
    """A node that has pairs and no owner is cut along their face of least rank."""
    count, face = len(pairs.box), pairs.ranks.argmin(axis=1)
    rank = pairs.ranks[np.arange(count), face].astype(np.int64)
    owner, axis, cut = np.full(nodes, -1), np.zeros(nodes, np.int64), np.zeros(nodes)
    owner[pairs.node[rank == _PASSED]] = pairs.box[rank == _PASSED]
    least = np.full(nodes, _PASSED * count)
    np.minimum.at(least, pairs.node, rank * count + np.arange(count))  # by rank, and then by pair
    is_cut = (least < _PASSED * count) & (owner < 0)
    chosen = least[is_cut] % max(count, 1)
    axis[is_cut], cut[is_cut] = face[chosen] % (faces.shape[1] // 2), faces[pairs.box[chosen], face[chosen]]
    return _Level(is_cut, axis, cut, owner)


def _halved(pairs: _Pairs, faces: Floats, level: _Level) -> _Pairs:
    """The pairs of the next level, in which the k-th node that is cut has the children 2k and 2k + 1."""
    is_cut, cut = level.is_cut[pairs.node], level.cut[pairs.node]
    lower_face, lower_child = level.axis[pairs.node], 2 * (np.cumsum(level.is_cut) - 1)[pairs.node]
    upper_face = lower_face + faces.shape[1] // 2
    low, high = faces[pairs.box, lower_face], faces[pairs.box, upper_face]

    def half(child: Integers, enters: Flags, face: Integers, passes: Flags) -> _Pairs:
        kept = np.flatnonzero(is_cut & enters)
        ranks, marked = pairs.ranks[kept], np.flatnonzero(passes[kept])
        ranks[marked, face[kept[marked]]] = _PASSED
        return _Pairs(pairs.box[kept], child[kept], ranks)

    below = half(lower_child, enters=low < cut, face=upper_face, passes=high >= cut)
    above = half(lower_child + 1, enters=high > cut, face=lower_face, passes=low <= cut)
    return _Pairs(*map(np.concatenate, zip(below, above, strict=True)))


class BoxUnion:
    """Any boxes will do, overlapping or not. The frame only suggests which face to cut first."""

    def __init__(self, boxes: Floats, frame: CellGrid) -> None:
        self.size, low, high = boxes.shape[1], boxes[:, :, 0], boxes[:, :, 1]
        self.hull = np.array([low.min(axis=0, initial=np.inf), high.max(axis=0, initial=-np.inf)])
        faces, solid = np.hstack([low, high]), np.flatnonzero((low < high).all(axis=1))
        ranks = np.where(faces == self.hull.ravel(), _PASSED, _ranks(boxes, frame))
        pairs = _Pairs(solid, np.zeros(len(solid), np.int64), ranks[solid])
        levels = [_level(pairs, faces, 1)]
        while cuts := int(levels[-1].is_cut.sum()):
            pairs = _halved(pairs, faces, levels[-1])
            levels.append(_level(pairs, faces, 2 * cuts))
        self.depth = len(levels)
        is_cut, self.axis, self.cut, self.owner = map(np.concatenate, zip(*levels, strict=True))
        self.child = np.where(is_cut, 2 * np.cumsum(is_cut) - 1, 0)  # the lower one, which the upper follows
        self.is_full, first = self.owner >= 0, len(is_cut)  # whether a node lies in the union
        for level in reversed(levels):
            first -= len(level.is_cut)
            parents = first + np.flatnonzero(level.is_cut)
            self.is_full[parents] = self.is_full[self.child[parents]] & self.is_full[self.child[parents] + 1]

    def covers(self, low: Floats, high: Floats) -> Flags:
        """Whether each box lies in the union. A box that is flat on a cut may be covered from either side."""
        covered = np.zeros(len(low), dtype=bool)
        rows = np.flatnonzero(((low >= self.hull[0]) & (high <= self.hull[1]) & (low <= high)).all(axis=1))
        for leans_up in itertools.product((False, True), repeat=self.size):
            tried = rows[(low[rows] == high[rows])[:, leans_up].all(axis=1)]
            for batch in np.split(tried, range(_BATCH, len(tried), _BATCH)):
                covered[batch] = self._covers(low[batch], high[batch], np.array(leans_up))
            rows = rows[~covered[rows] & (low[rows] == high[rows]).any(axis=1)]
            if not len(rows):
                break
        return covered

    def locate(self, low: Floats, high: Floats | None = None) -> Integers:
        """A box that holds each point, or all from `low` to `high` with no cut between; or else -1."""
        return self._owners(low if high is None else high, low)

    def locate_behind(self, low: Floats, high: Floats, endless: Flags) -> Integers:
        """As `locate`, or else a box of which that is a shift towards the (n, 2) endless sides."""
        floor, ceiling = np.where(endless.T, self.hull, [[-np.inf], [np.inf]])
        low, high = low.clip(floor, ceiling), high.clip(floor, ceiling)
        found = self.locate(low, high)
        if endless.any():
            lost = found < 0
            below, above = np.where(endless[:, 1], -np.inf, high[lost]), np.where(endless[:, 0], np.inf, low[lost])
            found[lost] = self._owners(below, above)
        return found

    def meets(self, low: Floats, high: Floats) -> Flags:
        return self._owners(low, high) >= 0

    def _owners(self, below: Floats, above: Floats) -> Integers:
        """Of the parts reached by going down where `below` is at most the cut, and up where `above` is at least it."""
        found = np.full(len(below), -1)
        rows = np.flatnonzero(((above >= self.hull[0]) & (below <= self.hull[1])).all(axis=1))
        nodes = np.zeros(len(rows), np.int64)
        while len(rows):
            is_leaf = self.child[nodes] == 0
            held = is_leaf & (self.owner[nodes] >= 0)
            np.maximum.at(found, rows[held], self.owner[nodes[held]])
            rows, nodes = rows[~is_leaf], nodes[~is_leaf]
            axis, cut = self.axis[nodes], self.cut[nodes]
            rows, nodes = self._descend(rows, nodes, below[rows, axis] <= cut, above[rows, axis] >= cut)
        return found

    def _covers(self, low: Floats, high: Floats, leans_up: Flags) -> Flags:
        covered = np.ones(len(low), dtype=bool)
        rows, nodes = np.arange(len(low)), np.zeros(len(low), np.int64)
        while len(rows):
            is_open = ~self.is_full[nodes]
            covered[rows[is_open & (self.child[nodes] == 0)]] = False
            is_open &= covered[rows]
            rows, nodes = rows[is_open], nodes[is_open]
            axis, cut = self.axis[nodes], self.cut[nodes]
            down, up = low[rows, axis] < cut, high[rows, axis] > cut
            is_flat = ~down & ~up
            rows, nodes = self._descend(
                rows, nodes, down | (is_flat & ~leans_up[axis]), up | (is_flat & leans_up[axis])
            )
        return covered

    def _descend(self, rows: Integers, nodes: Integers, down: Flags, up: Flags) -> tuple[Integers, Integers]:
        children = np.concatenate([self.child[nodes[down]], self.child[nodes[up]] + 1])
        return np.concatenate([rows[down], rows[up]]), children
