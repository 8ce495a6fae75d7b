"""A union of closed boxes, indexed from the boxes alone. It only compares doubles, so it is exact."""

import itertools

import numpy as np

from dsps.runtime.checkers.frame import Frame
from dsps.runtime.support.arrays import Flags, Floats, Integers

_NO_EDGE = 2**14
_BATCH = 2**14


class BoxUnion:
    """A tree of cuts along the boxes' own faces, until each part lies in one box or meets none.

    The frame only suggests which face to cut first. Any boxes will do, overlapping or not.
    """

    def __init__(self, boxes: Floats, frame: Frame) -> None:
        self.size = size = boxes.shape[1]
        members = np.flatnonzero((boxes[:, :, 0] < boxes[:, :, 1]).all(axis=1))
        self.hull = np.array([boxes[:, :, 0].min(axis=0, initial=np.inf), boxes[:, :, 1].max(axis=0, initial=-np.inf)])
        faces = np.hstack([boxes[:, :, 0], boxes[:, :, 1]])  # the n lower faces, then the n upper
        places = np.hstack([frame.places(boxes[:, :, end]) for end in (0, 1)]) | 1 << frame.bits
        ranks = (frame.bits - np.log2(places & -places).astype(np.int16)) * size + np.tile(
            np.arange(size, dtype=np.int16), 2
        )
        # For each box in each part: the rank of each of its faces that is still inside that part.
        ranks = np.where(faces == self.hull.ravel(), _NO_EDGE, ranks).astype(np.int16)[members]
        parts, count, first_node = np.zeros(len(members), np.int64), 1, 0
        levels = []
        while count:
            face = ranks.argmin(axis=1)
            rank = ranks[np.arange(len(face)), face].astype(np.int64)
            owner = np.full(count, -1)
            owner[parts[rank == _NO_EDGE]] = members[rank == _NO_EDGE]
            best = np.full(count, _NO_EDGE << 40)
            np.minimum.at(best, parts, rank << 40 | np.arange(len(rank)))
            is_cut = (best >> 40 < _NO_EDGE) & (owner < 0)
            chosen = best[is_cut] & (1 << 40) - 1
            axis, cut, slot = np.zeros(count, np.int64), np.zeros(count), 2 * np.cumsum(is_cut) - 2
            axis[is_cut], cut[is_cut] = face[chosen] % size, faces[members[chosen], face[chosen]]
            first_node += count
            levels.append((np.where(is_cut, first_node + slot, 0), axis, cut, owner))
            halves = []
            for half, (near, far) in enumerate(((0, size), (size, 0))):
                across, at, sign = axis[parts], cut[parts], 1 - 2 * half
                rows = np.flatnonzero(is_cut[parts] & (sign * faces[members, across + near] < sign * at))
                kept, column = ranks[rows], across[rows] + far
                reaches = np.flatnonzero(sign * faces[members[rows], column] >= sign * at[rows])
                kept[reaches, column[reaches]] = _NO_EDGE
                halves.append((members[rows], slot[parts[rows]] + half, kept))
            members, parts, ranks = (np.concatenate(pair) for pair in zip(*halves, strict=True))
            count = 2 * int(is_cut.sum())
        # A node's lower child, or 0 in a leaf; its cut; and in a leaf the box that holds it, or -1.
        self.child, self.axis, self.cut, self.owner = (np.concatenate(column) for column in zip(*levels, strict=True))
        self.is_full = self.owner >= 0
        for child, *_ in reversed(levels):
            first_node -= len(child)
            self.is_full[first_node + np.flatnonzero(child)] = (
                self.is_full[child[child > 0]] & self.is_full[child[child > 0] + 1]
            )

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
        return np.concatenate([rows[down], rows[up]]), np.concatenate(
            [self.child[nodes[down]], self.child[nodes[up]] + 1]
        )
