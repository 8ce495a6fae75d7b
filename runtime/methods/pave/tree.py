"""A set of cells as a binary tree that halves the frame along each axis in turn.

Cells are closed. Coordinates are whole numbers: places of the frame's edges.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.numerics.jit import helper, inlined, kernel
from dsps.runtime.numerics.references import reference
from dsps.runtime.support.arrays import Floats, Integers

KEPT, GONE, MIXED = 1, 2, 3  # a node's status is the bitwise or of its children's
STAYS, ESCAPES, UNSURE = range(3)  # verdicts on a cell

# Columns of `links`, which is all that a lookup reads. CHILD is the first of two, or 0 in a leaf.
CHILD, STATUS, AXIS, CUT = range(4)
# Columns of `cells`; then come the lower corner, and both corners of the hull of the images under the node.
PARENT, DEPTH, STAMP, CORNER = range(4)
# Entries of `counts`.
USED, FREE, BITS = range(3)

_PATIENCE = 48
_NOWHERE = 2**31 - 1


class Tree(NamedTuple):
    links: Integers
    cells: Integers  # STAMP is the last sweep that removed a cell under the node
    inputs: Floats  # the control that keeps each cell in the set
    counts: Integers
    share: Floats  # one entry: the share of the frame that is kept


def node_bytes(states: int, controls: int) -> int:
    return 16 + 4 * (CORNER + 3 * states) + 8 * controls + 12  # the last for the work lists


def allocate(capacity: int, states: int, controls: int, bits: int) -> Tree:
    """The whole frame, as one kept cell."""
    links, cells = np.zeros((capacity, 4), np.int32), np.zeros((capacity, CORNER + 3 * states), np.int32)
    links[0, STATUS], cells[0, PARENT] = KEPT, -1
    return Tree(links, cells, np.full((capacity, controls), np.nan), np.array([1, 0, bits], np.int64), np.ones(1))


@inlined
def state_count(tree: Any) -> Any:
    return (tree.cells.shape[1] - CORNER) // 3


@inlined
def side(tree: Any, node: Any, axis: int) -> Any:
    size = state_count(tree)
    return 1 << (tree.counts[BITS] - (tree.cells[node, DEPTH] + size - 1 - axis) // size)


@inlined
def status_in(links: Any, box: Any, found: int, stack: Any) -> Any:
    """`found`, joined with the status of every cell that meets the open box (2, n)."""
    node, height = np.uint32(0), 0
    while True:
        status = links[node, STATUS]
        if status == MIXED:
            axis, cut, child = np.uint32(links[node, AXIS]), links[node, CUT], links[node, CHILD]
            goes_low, goes_high = box[0, axis] < cut, box[1, axis] > cut
            stack[np.uint32(height)] = child + 1
            height += goes_low & goes_high
            node = np.uint32(child + 1 - goes_low)
        else:
            found |= status
            if found == MIXED or height == 0:
                return found
            height -= 1
            node = np.uint32(stack[np.uint32(height)])


@helper
def _split(tree: Any, node: Any) -> Any:
    links, cells, counts, size = tree.links, tree.cells, tree.counts, state_count(tree)
    if counts[FREE]:
        first = counts[FREE]
        counts[FREE] = cells[first, PARENT]
    else:
        first = counts[USED]
        counts[USED] += 2
    axis = cells[node, DEPTH] % size
    cut = cells[node, CORNER + axis] + side(tree, node, axis) // 2
    links[node, CHILD], links[node, AXIS], links[node, CUT] = first, axis, cut
    for child in range(first, first + 2):
        links[child, CHILD], links[child, STATUS] = 0, KEPT
        cells[child, PARENT], cells[child, DEPTH], cells[child, STAMP] = node, cells[node, DEPTH] + 1, 0
        for other in range(size):
            cells[child, CORNER + other] = cells[node, CORNER + other]
        for control in range(tree.inputs.shape[1]):
            tree.inputs[child, control] = tree.inputs[node, control]
    cells[first + 1, CORNER + axis] = cut
    for low in range(CORNER + size, CORNER + 2 * size):  # the hull is built anew from the halves' images
        cells[node, low], cells[node, low + size] = _NOWHERE, -1
    return first


@helper
def _remove(tree: Any, node: Any, sweep: int) -> None:
    links, cells = tree.links, tree.cells
    tree.share[0] -= 0.5 ** cells[node, DEPTH]
    links[node, STATUS], cells[node, STAMP] = GONE, sweep
    while node > 0:
        node = cells[node, PARENT]
        first = links[node, CHILD]
        status = links[first, STATUS] | links[first + 1, STATUS]
        if status == links[node, STATUS] and cells[node, STAMP] == sweep:
            return
        links[node, STATUS], cells[node, STAMP] = status, sweep
        if status == GONE:  # so that memory follows the border, not the volume that it crossed
            links[node, CHILD], cells[first, PARENT], tree.counts[FREE] = 0, tree.counts[FREE], first


@helper
def _widen_hulls_above(cells: Any, node: Any, size: int) -> None:
    has_grown = True
    while has_grown and node > 0:
        parent, has_grown = cells[node, PARENT], False
        for low in range(CORNER + size, CORNER + 2 * size):
            if cells[node, low] < cells[parent, low]:
                cells[parent, low], has_grown = cells[node, low], True
            if cells[node, low + size] > cells[parent, low + size]:
                cells[parent, low + size], has_grown = cells[node, low + size], True
        node = parent


@kernel
def apply_verdicts(tree: Any, nodes: Any, verdicts: Any, depth: int, is_inner: bool, sweep: int, born: Any) -> int:
    """Returns how many new cells it wrote to `born`.

    At full depth, doubt removes an inner cell and keeps an outer one.
    """
    tree = reference(tree)
    count = 0
    for index in range(len(nodes)):
        node, verdict = np.int64(nodes[index]), verdicts[index]
        if verdict == UNSURE and tree.cells[node, DEPTH] < depth:
            born[count] = _split(tree, node)
            born[count + 1] = born[count] + 1
            count += 2
        elif verdict == ESCAPES or (verdict == UNSURE and is_inner):
            _remove(tree, node, sweep)
        else:
            _widen_hulls_above(tree.cells, node, state_count(tree))
    return count


@inlined
def _lost_a_cell(tree: Any, owner: Any, sweep: int, stack: Any) -> bool:
    """Whether `sweep` may have removed a cell that meets the hull of the images under `owner`."""
    links, cells, size = tree.links, tree.cells, state_count(tree)
    stack[0], height = 0, 1
    for _ in range(_PATIENCE + 4 * cells[owner, DEPTH]):
        height -= 1
        node = stack[height]
        if cells[node, STAMP] >= sweep:
            if links[node, STATUS] != MIXED:
                return True
            axis, cut = links[node, AXIS], links[node, CUT]
            if cells[owner, CORNER + size + axis] < cut:
                stack[height], height = links[node, CHILD], height + 1
            if cells[owner, CORNER + 2 * size + axis] > cut:
                stack[height], height = links[node, CHILD] + 1, height + 1
        if height == 0:
            return False
    return True


@kernel
def collect(tree: Any, root: int, sweep: int, whole_nodes: bool, stacks: Any, found: Any) -> int:
    """The kept leaves under `root` whose images lost a cell in `sweep`; all of them, for sweep 0.

    With `whole_nodes`, a node that is kept whole stands for its leaves.
    """
    stack = stacks[0]
    stack[0], height, count = root, 1, 0
    while height:
        height -= 1
        node = stack[height]
        status, child = tree.links[node, STATUS], tree.links[node, CHILD]
        if status == GONE or (sweep and not _lost_a_cell(tree, node, sweep, stacks[1])):
            continue
        if child == 0 or (whole_nodes and status == KEPT):
            found[count], count = node, count + 1
        else:
            stack[height], stack[height + 1], height = child + 1, child, height + 2
    return count


@kernel
def copy_coarsely(source: Any, depth: int, stacks: Any, target: Any) -> None:
    """Into a fresh tree, with the fewest nodes. Below `depth`, a node that is partly kept is kept."""
    target = reference(target)
    stacks[0, 0], stacks[1, 0], height = 0, 0, 1
    while height:
        height -= 1
        node, twin = stacks[0, height], np.int64(stacks[1, height])
        if source.links[node, STATUS] == GONE:
            _remove(target, twin, 0)
        elif source.links[node, STATUS] == MIXED and source.cells[node, DEPTH] < depth:
            first = _split(target, twin)
            for half in (1, 0):
                stacks[0, height], stacks[1, height] = source.links[node, CHILD] + half, first + half
                height += 1
