"""From an inner set's tree to its boxes, and the inputs certified for each."""

from typing import NamedTuple

import numpy as np

from dsps.runtime.methods.pave.erosion import Eroder, Witnesses
from dsps.runtime.methods.pave.kernels.certify import Widening
from dsps.runtime.methods.pave.kernels.tree import Tree
from dsps.runtime.numerics.program import IS_FINITE, CodeLayout
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

LEAST_DEPTH = 12  # a large box has few inputs that suit all of it, so a filter would step in needlessly
_FINEST_SHARES = (1 / 128, 1 / 16, 1 / 4)  # of a control's range, by the number of continuous controls
_MOST_BOXES = 32
_LEAST_BATCH, _MOST_BATCH = 2**7, 2**13  # boxes between two looks at the clock
_BATCH_WORK = 2**21
_LEAST_WORK = 2**26  # lookups; beyond a few seconds, widening gets no more than the inner set's search had


class CertifiedInputs(NamedTuple):
    cells: Floats  # (k, n, 2)
    owners: Integers  # (e,): the cell of each box of inputs, ascending
    inputs: Floats  # (e, m, 2)
    stopped_by: str | None = None
    narrow_share: float = 0.0  # of the volume, in boxes whose input was not widened


def certified_inputs(
    eroder: Eroder, layout: CodeLayout, cells: Tree, found: Witnesses, budget: Budget
) -> CertifiedInputs:
    """Boxes of inputs for each box of cells.

    Each has the input that the search found. Larger ones come first for wider boxes, while time and work last.
    """
    places, groups = _cut_small(*eroder.trees.joined(cells, found.nodes, found.slots))
    witnesses, size = found.inputs[groups], found.inputs.shape[1]
    is_finite = eroder.program.axes[:size, IS_FINITE] > 0
    finest = _FINEST_SHARES[int(np.clip((~is_finite).sum(), 1, 3)) - 1] * 1.001
    owners, boxes = [np.empty(0, np.int64)], [np.empty((0, size, 2))]
    volumes = (places[:, :, 1] - places[:, :, 0]).prod(axis=1, dtype=float)
    waiting, batch = np.argsort(-np.frexp(volumes)[1].astype(np.int16), kind="stable"), _LEAST_BATCH
    most_work = eroder.work + max(eroder.work, _LEAST_WORK)
    while len(waiting) and eroder.work < most_work and not budget.stop_reason:
        budget.report("certifying inputs", 1 - len(waiting) / len(places))
        rows, waiting, work = waiting[:batch], waiting[batch:], eroder.work
        room = np.empty((len(rows), _MOST_BOXES, size, 2)), np.zeros(len(rows), np.int64)
        widened = Widening(np.ascontiguousarray(places[rows]), witnesses[rows], *room, finest)
        eroder.widen(cells, widened)
        owners.append(np.repeat(rows, widened.counts))
        boxes.append(widened.found[np.arange(_MOST_BOXES) < widened.counts[:, None]])
        batch = int(np.clip(_BATCH_WORK * len(rows) // (eroder.work - work), _LEAST_BATCH, _MOST_BATCH))
    owner, box = _with_witnesses(np.concatenate(owners), np.concatenate(boxes), witnesses)
    box[:, is_finite] = np.array(layout.nearest_values)[box[:, is_finite].astype(int)]
    stopped_by, narrow_share = budget.stop_reason if len(waiting) else None, volumes[waiting].sum() / volumes.sum()
    return CertifiedInputs(eroder.boxes(cells.bits, places), owner, box, stopped_by, float(narrow_share))


def _with_witnesses(owner: Integers, box: Floats, witnesses: Floats) -> tuple[Integers, Floats]:
    """Adds each witness that no box of its cell holds, and sorts by cell."""
    is_alone = np.ones(len(witnesses), dtype=bool)
    is_alone[owner[((box[:, :, 0] <= witnesses[owner]) & (witnesses[owner] <= box[:, :, 1])).all(axis=1)]] = False
    alone = np.flatnonzero(is_alone)
    owner, box = np.r_[owner, alone], np.concatenate([box, np.repeat(witnesses[alone, :, None], 2, axis=2)])
    order = np.argsort(owner, kind="stable")
    return owner[order], box[order]


def _cut_small(places: Integers, groups: Integers) -> tuple[Integers, Integers]:
    """Cuts the boxes along a grid of at most about 2^LEAST_DEPTH parts over their hull. Each keeps its group."""
    size = places.shape[1]
    for axis in range(size if len(places) else 0):
        low, high = places[:, axis, 0], places[:, axis, 1]
        shift = max(int(high.max() - low.min() - 1).bit_length() - (LEAST_DEPTH + size - 1 - axis) // size, 0)
        counts = (high - 1 >> shift) - (low >> shift) + 1
        parts = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts - (low >> shift), counts)
        places, groups = np.repeat(places, counts, axis=0), np.repeat(groups, counts)
        places[:, axis] = np.clip(places[:, axis], (parts << shift)[:, None], (parts + 1 << shift)[:, None])
    return places, groups
