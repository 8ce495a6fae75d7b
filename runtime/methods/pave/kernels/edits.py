"""What is done to a tree whatever the model: removing and splitting cells, the work list, copies, and its boxes."""

from typing import NamedTuple

from dsps.runtime.methods.pave.kernels.tree import (
    ALL,
    ALL_SPARED,
    BRANCH,
    CORNER,
    COUNT,
    FAR,
    FREE,
    GONE,
    KEPT,
    LEVEL,
    MIXED,
    OWN,
    PARENT,
    POSITION,
    SHIFT,
    SLOT,
    SLOTS,
    SOME,
    SOME_SPARED,
    USED,
    USED_BRANCHES,
    Tree,
    first_slot,
    index_along,
    is_leaf,
    slot_count,
    slots_met,
    status_in,
)
from dsps.runtime.numerics.jit import branching_kernel, helper
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.support.arrays import Integers

REMOVED, SPLIT = range(2)  # columns of a batch's `masks`, where they are verdicts


class Batch(NamedTuple):
    """Nodes to work on, and room for the work."""

    nodes: Integers
    masks: Integers  # (nodes, 2)
    found: Integers  # flat: what the kernel lists
    boxes: Integers  # (2, 2, n)
    walk: Integers


@helper
def _add_node(tree: Tree, parent: int, slot: int) -> int:
    masks, nodes, counts, size = tree.masks, tree.nodes, tree.counts, tree.bits.shape[0]
    level, node = nodes[parent, LEVEL] + 1, counts[FREE]
    has_branches = level < tree.levels.shape[0] - 1
    if node and not has_branches:
        counts[FREE] = nodes[node, PARENT]
    else:
        node = counts[USED]
        counts[USED] += 1
    nodes[node, PARENT], nodes[node, SLOT], nodes[node, LEVEL] = parent, slot, level
    for axis in range(size):
        about = tree.levels[level - 1, axis]
        nodes[node, CORNER + axis] = nodes[parent, CORNER + axis] + (index_along(about, slot) << about[SHIFT])
        nodes[node, CORNER + size + axis] = FAR
    for column in range(BRANCH):
        masks[node, column] = tree.at_least[level, 0, 0]
    if has_branches:
        masks[node, BRANCH] = counts[USED_BRANCHES]
        counts[USED_BRANCHES] += 1
    tree.branches[masks[parent, BRANCH], slot] = node
    return node


@helper
def _remove(tree: Tree, node: int, slots: int) -> None:
    masks, nodes, share = tree.masks, tree.nodes, float(slot_count(slots))
    for axis in range(tree.bits.shape[0]):
        share /= 1 << tree.bits[axis] - tree.levels[nodes[node, LEVEL], axis, SHIFT]
    tree.share[0] -= share
    emptied = slots
    while node >= 0:
        row, parent = masks[node], nodes[node, PARENT]
        row[SOME], row[SOME_SPARED] = row[SOME] & ~emptied, row[SOME_SPARED] & ~emptied
        row[ALL], row[ALL_SPARED] = row[ALL] & ~slots, row[ALL_SPARED] & ~slots
        slots = 1 << nodes[node, SLOT]
        emptied = 0 if row[SOME] else slots
        if emptied and node and is_leaf(tree, node):  # so that memory follows the border, not the volume it crossed
            nodes[node, PARENT], tree.counts[FREE] = tree.counts[FREE], node
        node = parent


@helper
def _widen_hulls_above(tree: Tree, node: int) -> None:
    size, row = tree.bits.shape[0], tree.nodes[node]
    above, has_grown = row[PARENT] if is_leaf(tree, node) else node, True
    while has_grown and above >= 0:
        branch, has_grown = tree.branches[tree.masks[above, BRANCH]], False
        for axis in range(size):
            low, high = row[CORNER + size + axis], row[CORNER + 2 * size + axis]
            has_grown |= (low < branch[SLOTS + axis]) | (high > branch[SLOTS + size + axis])
            branch[SLOTS + axis] = min(branch[SLOTS + axis], low)
            branch[SLOTS + size + axis] = max(branch[SLOTS + size + axis], high)
        above = tree.nodes[above, PARENT]


@branching_kernel
def apply_verdicts(whole: Tree, part: Batch) -> int:
    """Lists the new nodes, and returns how many there are."""
    tree, batch, count = tables_of(whole), tables_of(part), 0
    for index in range(batch.nodes.shape[0]):
        node, removed, split = batch.nodes[index], batch.masks[index, REMOVED], batch.masks[index, SPLIT]
        tree.masks[node, OWN] &= ~(removed | split)
        _widen_hulls_above(tree, node)
        while split:
            slot = first_slot(split)
            batch.found[count], count, split = _add_node(tree, node, slot), count + 1, split ^ 1 << slot
        if removed:
            _remove(tree, node, removed)
    return count


@helper
def _lost_a_cell(tree: Tree, row: Integers, first: int, batch: Batch) -> bool:
    """Whether the last sweep removed a cell in the hull that starts at `row[first]`."""
    box = batch.boxes[0]
    for axis in range(box.shape[1]):
        box[0, axis], box[1, axis] = row[first + axis], row[first + box.shape[1] + axis]
        if box[0, axis] >= box[1, axis]:  # the images miss the frame
            return False
    return status_in(tree, box, SOME_SPARED, KEPT, batch.walk) != KEPT


@branching_kernel
def collect(whole: Tree, part: Batch, takes_all: bool) -> int:
    """Lists the nodes, from each of the batch's down, whose own cells' images lost a cell in the last sweep.

    Returns how many there are. The end of `found` serves as a stack.
    """
    tree, batch, count = tables_of(whole), tables_of(part), 0
    found, size = batch.found, tree.bits.shape[0]
    for index in range(batch.nodes.shape[0]):
        top = found.shape[0] - 1
        found[top] = batch.nodes[index]
        while top < found.shape[0]:
            node, top = found[top], top + 1
            masks = tree.masks[node]
            below = masks[SOME] & ~masks[OWN]
            if below and not (takes_all or _lost_a_cell(tree, tree.branches[masks[BRANCH]], SLOTS, batch)):
                continue
            if takes_all or (masks[OWN] and _lost_a_cell(tree, tree.nodes[node], CORNER + size, batch)):
                found[count], count = node, count + 1
            while below:
                slot, top = first_slot(below), top - 1
                found[top], below = tree.branches[masks[BRANCH], slot], below ^ 1 << slot
    return count


@branching_kernel
def copy_verdicts(original: Tree, copy: Tree, part: Batch) -> None:
    """The verdicts that make the copy, on its own lattice, the least set that holds the original."""
    source, tree, batch = tables_of(original), tables_of(copy), tables_of(part)
    box, alike = batch.boxes[0], batch.boxes[1]  # some of the source's cells, on its lattice and on the copy's
    for index in range(batch.nodes.shape[0]):
        node, removed, split = batch.nodes[index], 0, 0
        row, left = tree.nodes[node], tree.masks[node, OWN]
        while left:
            slot = first_slot(left)
            for axis in range(box.shape[1]):
                about, finer = tree.levels[row[LEVEL], axis], source.bits[axis] - tree.bits[axis]
                low, up, down = (
                    row[CORNER + axis] + (index_along(about, slot) << about[SHIFT]),
                    max(finer, 0),
                    max(-finer, 0),
                )
                first, last = low >> down, (low + (1 << about[SHIFT]) - 1 >> down) + 1
                box[0, axis], box[1, axis] = first << up, last << up
                alike[0, axis], alike[1, axis] = first << down, last << down
            status, slots = status_in(source, box, SOME, 0, batch.walk), slots_met(tree, node, alike)
            removed, split = removed | (slots if status == GONE else 0), split | (slots if status == MIXED else 0)
            left &= ~slots
        batch.masks[index, REMOVED], batch.masks[index, SPLIT] = removed, 0 if is_leaf(tree, node) else split


@branching_kernel
def list_boxes(whole: Tree, part: Batch) -> int:
    """Joins the slots in each node's first mask into boxes. Lists, for each, its index in the batch and its ends."""
    tree, batch, count = tables_of(whole), tables_of(part), 0
    found = batch.found
    for index in range(batch.nodes.shape[0]):
        row, left = tree.nodes[batch.nodes[index]], batch.masks[index, 0]
        while left:
            slot = first_slot(left)
            found[count], count, block = index, count + 1, 1 << slot
            for axis in range(tree.bits.shape[0]):
                about, slab = tree.levels[row[LEVEL], axis], block
                first, stride = index_along(about, slot), 1 << about[POSITION]
                last = first + 1
                while last < about[COUNT] and not slab << stride & ~left:
                    slab <<= stride
                    block, last = block | slab, last + 1
                found[count] = row[CORNER + axis] + (first << about[SHIFT])
                found[count + 1], count = row[CORNER + axis] + (last << about[SHIFT]), count + 2
            left &= ~block
    return count
