"""From an inner set's tree to the inputs certified for each of its cells."""

from typing import NamedTuple

import numpy as np

from dsps.runtime.methods.pave import tree
from dsps.runtime.methods.pave.erosion import Eroder, OutOfMemory
from dsps.runtime.methods.pave.tree import Tree
from dsps.runtime.methods.pave.verdicts import certify_inputs
from dsps.runtime.numerics.program import IS_FINITE, Layout
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

_LEAST_DEPTH = 12  # a large cell has few inputs that suit all of it, so a filter would step in needlessly
_FINEST_SHARES = (1 / 128, 1 / 16, 1 / 4)  # of a control's range, by the number of continuous controls
_MOST_BOXES = 32
_LEAST_BATCH, _MOST_BATCH = 2**8, 2**13  # cells between two looks at the clock
_BATCH_IMAGES = 2**20


class CertifiedInputs(NamedTuple):
    cells: Floats  # (k, n, 2)
    owners: Integers  # (e,): the cell of each box of inputs, ascending
    inputs: Floats  # (e, m, 2)
    stopped_by: str | None = None


def certified_inputs(eroder: Eroder, layout: Layout, cells: Tree, budget: Budget) -> CertifiedInputs:
    """Boxes of inputs for each cell.

    Each cell has the input that the search found. Larger cells come first for wider boxes, while time lasts.
    """
    cells = _with_small_cells(eroder, cells)
    nodes, size = eroder.leaves(cells), cells.inputs.shape[1]
    is_finite = eroder.program.axes[:size, IS_FINITE] > 0
    finest = _FINEST_SHARES[int(np.clip((~is_finite).sum(), 1, 3)) - 1] * 1.001
    owners, boxes = [np.empty(0, np.int64)], [np.empty((0, size, 2))]
    waiting, batch = np.argsort(cells.cells[nodes, tree.DEPTH], kind="stable"), _LEAST_BATCH
    while len(waiting) and not budget.stop_reason:
        budget.report("certifying inputs", 1 - len(waiting) / len(nodes))
        rows, waiting, work = waiting[:batch], waiting[batch:], eroder.work
        found, counts = _certify(eroder, cells, nodes[rows], finest)
        owners.append(np.repeat(rows, counts))
        boxes.append(found[np.arange(_MOST_BOXES) < counts[:, None]])
        batch = int(np.clip(_BATCH_IMAGES * len(rows) // (eroder.work - work), _LEAST_BATCH, _MOST_BATCH))
    owner, box, witnesses = np.concatenate(owners), np.concatenate(boxes), cells.inputs[nodes]
    holds_witness = ((box[:, :, 0] <= witnesses[owner]) & (witnesses[owner] <= box[:, :, 1])).all(axis=1)
    alone = np.setdiff1d(np.arange(len(nodes)), owner[holds_witness])
    owner, box = np.r_[owner, alone], np.concatenate([box, np.repeat(witnesses[alone, :, None], 2, axis=2)])
    box[:, is_finite] = np.array(layout.nearest_values)[box[:, is_finite].astype(int)]
    order = np.argsort(owner, kind="stable")
    stopped_by = budget.stop_reason if len(waiting) else None
    return CertifiedInputs(eroder.boxes(cells, nodes), owner[order], box[order], stopped_by)


def _certify(eroder: Eroder, cells: Tree, nodes: Integers, finest: float) -> tuple[Floats, Integers]:
    found, counts = (
        np.empty((len(nodes), _MOST_BOXES, cells.inputs.shape[1], 2)),
        np.zeros(len(nodes), np.int64),
    )
    eroder.in_parallel(
        len(nodes),
        lambda part, scratch: certify_inputs(
            eroder.program, cells, nodes[part], finest, scratch, found[part], counts[part]
        ),
    )
    return found, counts


def _with_small_cells(eroder: Eroder, cells: Tree) -> Tree:
    """Halves of a cell inherit its input."""
    nodes, depth = eroder.leaves(cells), min(_LEAST_DEPTH, eroder.frame.bits)
    try:
        while len(nodes := nodes[cells.cells[nodes, tree.DEPTH] < depth]):
            cells, nodes = eroder.apply(cells, nodes, np.full(len(nodes), tree.UNSURE, np.int8), depth, 0)
    except OutOfMemory:
        pass
    return cells
