"""From an inner set's tree to the inputs certified for each of its cells."""

import numpy as np

from dsps.runtime.arrays import Floats, Integers
from dsps.runtime.budget import Budget
from dsps.runtime.pave import tree
from dsps.runtime.pave.erosion import Eroder, OutOfMemory
from dsps.runtime.pave.program import IS_FINITE, Layout
from dsps.runtime.pave.tree import Tree
from dsps.runtime.pave.verdicts import certify_inputs

_LEAST_DEPTH = 12  # a large cell has few inputs that suit all of it, so a filter would step in needlessly
_FINEST_SHARES = (1 / 128, 1 / 16, 1 / 4)  # of a control's range, by the number of continuous controls
_MOST_BOXES = 32
_BATCH = 2**13


def certified_inputs(eroder: Eroder, layout: Layout, cells: Tree, budget: Budget) -> tuple[Floats, Integers, Floats]:
    """The cells (k, n, 2); then for each box of inputs (e, m, 2), in order of cell, its cell (e,).

    Each cell has the input that the search found. Larger cells come first for wider boxes, while time lasts.
    """
    cells = _with_small_cells(eroder, cells)
    nodes, size = eroder.leaves(cells), cells.inputs.shape[1]
    is_finite = eroder.program.axes[:size, IS_FINITE] > 0
    finest = _FINEST_SHARES[int(np.clip((~is_finite).sum(), 1, 3)) - 1] * 1.001
    owners, boxes = [np.empty(0, np.int64)], [np.empty((0, size, 2))]
    for rows in np.array_split(np.argsort(cells.cells[nodes, tree.DEPTH], kind="stable"), len(nodes) // _BATCH + 1):
        budget.report("certifying inputs", sum(map(len, owners)) / max(len(nodes), 1))
        found, counts = _certify(eroder, cells, nodes[rows], finest)
        owners.append(np.repeat(rows, counts))
        boxes.append(found[np.arange(_MOST_BOXES) < counts[:, None]])
        if budget.stop_reason:
            break
    owner, box, witnesses = np.concatenate(owners), np.concatenate(boxes), cells.inputs[nodes]
    holds_witness = ((box[:, :, 0] <= witnesses[owner]) & (witnesses[owner] <= box[:, :, 1])).all(axis=1)
    alone = np.setdiff1d(np.arange(len(nodes)), owner[holds_witness])
    owner, box = np.r_[owner, alone], np.concatenate([box, np.repeat(witnesses[alone, :, None], 2, axis=2)])
    box[:, is_finite] = np.array(layout.nearest_values)[box[:, is_finite].astype(int)]
    order = np.argsort(owner, kind="stable")
    return eroder.boxes(cells, nodes), owner[order], box[order]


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
