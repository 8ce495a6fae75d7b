"""A set of cells as a tree in which each node has up to 64 slots, so that a set of slots is the bits of one word.

The slots of a leaf are the finest cells. Any other slot is one larger cell, or holds a node. Cells are closed.
Coordinates are whole numbers: places of the lattice's edges.
"""

from typing import Any, NamedTuple

from numba import types
from numba.extending import intrinsic

from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

KEPT, GONE, MIXED = 1, 2, 3  # the status of a box is the bitwise or of its cells'
SLOT_BITS = 6
SLOTS = 1 << SLOT_BITS

# Columns of `masks`: the slots with some cell kept, and with all kept; the same, if only the last sweep had removed
# any; the kept slots that hold no node; and the node's row of `branches`.
SOME, ALL, SOME_SPARED, ALL_SPARED, OWN, BRANCH = range(6)
# Columns of `nodes`; then come the lower corner, and both corners of the hull of the images of the node's own cells.
PARENT, SLOT, LEVEL, CORNER = range(4)
# Entries of `levels`, along an axis: a slot is 2^SHIFT places wide, and its index is at bit POSITION of its number.
SHIFT, COUNT, POSITION = range(3)
# Entries of `counts`. FREE is the first of a chain of unused leaves, or 0.
USED, FREE, USED_BRANCHES = range(3)
FAR = 2**31 - 1  # the lower corner of an empty hull


class Tree(NamedTuple):
    masks: Integers
    nodes: Integers
    branches: Integers  # for each node but a leaf: the node in each slot, then the hull of all the images under it
    hints: Floats  # (nodes, hints, controls): inputs that last served the node's cells, or NaN
    bits: Integers  # the lattice has 2^bits cells along each axis
    levels: Integers  # (levels, n, 3), from the root down
    at_least: Integers  # (levels, n, SLOTS + 1): the slots whose index along the axis is at least so much
    counts: Integers
    share: Floats  # one entry: the share of the frame that is kept


@intrinsic  # type: ignore[untyped-decorator]
def first_slot(_context: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def slot_count(_context: Any, mask: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.int64), generate


@inlined
def is_leaf(tree: Tree, node: int) -> bool:
    return tree.nodes[node, LEVEL] == tree.levels.shape[0] - 1


@inlined
def index_along(about: Integers, slot: int) -> int:
    """`about` is an entry of `levels`."""
    return slot >> about[POSITION] & about[COUNT] - 1


@inlined
def _holds(tree: Tree, node: int, box: Integers) -> bool:
    row = tree.nodes[node]
    levels, holds = tree.levels[row[LEVEL]], True
    for axis in range(box.shape[1]):
        corner = row[CORNER + axis]
        holds &= (box[0, axis] >= corner) & (box[1, axis] <= corner + (levels[axis, COUNT] << levels[axis, SHIFT]))
    return holds


@inlined
def slots_met(tree: Tree, node: int, box: Integers) -> int:
    row = tree.nodes[node]
    levels, at_least, met = tree.levels[row[LEVEL]], tree.at_least[row[LEVEL]], -1
    for axis in range(box.shape[1]):
        corner, shift = row[CORNER + axis], levels[axis, SHIFT]
        first, last = max(box[0, axis] - corner, 0) >> shift, (box[1, axis] - 1 - corner) >> shift
        met &= at_least[axis, first] & ~at_least[axis, min(last + 1, SLOTS)]
    return met


@helper
def status_in(tree: Tree, box: Integers, column: int, found: int, walk: Integers) -> int:
    """`found`, joined with the status of every cell that meets the open box (2, n). `column` is SOME or SOME_SPARED.

    `walk` is a stack. Its first entry is a node near the last box, since the next one is seldom far; 0 will do.
    """
    node = walk[0]
    while node and not _holds(tree, node, box):
        node = tree.nodes[node, PARENT]
    height, is_alone = 0, True
    while True:
        met, masks = slots_met(tree, node, box), tree.masks[node]
        if is_alone:
            walk[0], is_alone = node, slot_count(met) == 1
        some, whole = masks[column], masks[column + 1]
        found |= KEPT * (met & whole != 0) | GONE * (met & ~some != 0)
        partly = met & some & ~whole
        while partly:
            slot, height = first_slot(partly), height + 1
            walk[height], partly = tree.branches[masks[BRANCH], slot], partly ^ 1 << slot
        if found == MIXED or height == 0:
            return found
        node, height = walk[height], height - 1
