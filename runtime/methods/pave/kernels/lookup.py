"""Looks up many boxes that are shifts of one, as the images of a node's cells are.

In up to three states a small box meets only a few nodes of that node's level, whose masks are kept at hand.
"""

import math

import numpy as np

from dsps.runtime.methods.pave.kernels.cells import HAS_KEYS, LEVEL_IN_HAND, ORIGIN, SCALE, SLACK, Scratch
from dsps.runtime.methods.pave.kernels.landing import IMAGE, is_closed, status_of_image
from dsps.runtime.methods.pave.kernels.tree import (
    ALL,
    BRANCH,
    COUNT,
    GONE,
    KEPT,
    MIXED,
    POSITION,
    SHIFT,
    SOME,
    Tree,
    first_slot,
    slot_count,
)
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.numerics.program import IntervalCode
from dsps.runtime.support.arrays import Floats, Integers

CACHE_BITS = 11  # `Scratch.cache` has rows of a key, or -1, and a node's SOME and ALL
_HASH = 0x9E3779B97F4A7C15
_KEY_BITS, _LEVEL_BITS = 56, 4  # of a key: the node's index along each axis, and its level
_MOST_NODES = 40  # that a box meets, on average; a larger one is sooner settled from the top of the tree
_UNSETTLED = 4  # beside KEPT and GONE
_FAR_OUT = 2.0**40  # slots

Ruler = tuple[float, float, float, int, int, int, int, bool]
Span = tuple[int, int, int, int, int]


def has_keys(bits: Integers) -> bool:
    return len(bits) <= 3 and int(bits.sum()) <= _KEY_BITS


@helper
def _fetch(tree: Tree, level: int, key: int, entry: Integers) -> None:
    """The masks of the node that has this key, or that would have it."""
    node, some, whole = 0, tree.masks[0, SOME], tree.masks[0, ALL]
    for above in range(level):
        slot, rest = 0, key >> _LEVEL_BITS
        for axis in range(tree.bits.shape[0]):
            about, place = tree.levels[above, axis], rest << tree.levels[level - 1, axis, SHIFT]
            slot |= (place >> about[SHIFT] & about[COUNT] - 1) << about[POSITION]
            rest >>= tree.bits[axis]
        if whole >> slot & 1 or not some >> slot & 1:
            some = whole = -(whole >> slot & 1)
            break
        node = tree.branches[tree.masks[node, BRANCH], slot]
        some, whole = tree.masks[node, SOME], tree.masks[node, ALL]
    entry[0], entry[1], entry[2] = key, some, whole


@inlined
def _ruler(tree: Tree, axis: int, ends: Floats, scratch: Scratch) -> Ruler:
    """Slot 0's box along an axis, in slots, with twice the slack of an edge for that and for this rounding."""
    if axis >= ends.shape[0]:
        return 0.0, 0.0, 0.0, 0, 0, 0, 0, True
    about, frame = tree.levels[scratch.notes[LEVEL_IN_HAND], axis], scratch.frame[axis]
    scale, last = frame[SCALE] / (1 << about[SHIFT]), (1 << tree.bits[axis] - about[SHIFT]) - 1
    low = (ends[axis, 0] - frame[ORIGIN] - 2 * frame[SLACK]) * scale
    high = (ends[axis, 1] - frame[ORIGIN] + 2 * frame[SLACK]) * scale
    key_shift = _LEVEL_BITS
    for before in range(axis):
        key_shift += tree.bits[before]
    return low, high, scale, last, slot_count(about[COUNT] - 1), 1 << key_shift, axis, is_closed(scratch.rims, axis)


@inlined
def _span(ruler: Ruler, shifts: Floats, slot: int, at_least: Integers) -> Span:
    """The keys of the first and the last node met, the slots met in those, and what the frame's edges add."""
    low, high, scale, last_slot, bits, stride, axis, has_closed_edges = ruler
    if not stride:
        return 0, 0, -1, -1, 0
    shift, status = shifts[axis, slot] * scale, 0
    first, last = math.floor(low + shift), math.floor(high + shift)
    if first < 0 or last > last_slot:
        status = GONE if has_closed_edges else _UNSETTLED
        if last < 0 or first > last_slot:
            return 1, 0, 0, 0, status
        first, last = max(first, 0), min(last, last_slot)
    within = (1 << bits) - 1
    head, tail = at_least[axis, first & within], ~at_least[axis, (last & within) + 1]
    return (first >> bits) * stride, (last >> bits) * stride, head, tail, status


@inlined
def _slots_at(span: Span, key: int) -> int:
    return (span[2] if key == span[0] else -1) & (span[3] if key == span[1] else -1)


@inlined
def _nodes_met(ruler: Ruler) -> float:
    """On average. There is no end to them for a box so far out that its slots' numbers might overflow."""
    low, high, _, _, bits, _, _, _ = ruler
    return 1 + (high - low) / (1 << bits) if abs(low) + abs(high) < _FAR_OUT else np.inf


@helper
def sort_slots(
    program: IntervalCode, tree: Tree, ends: Floats, shifts: Floats, cells: int, found: int, scratch: Scratch
) -> tuple[int, int]:
    """The cells whose box has the status KEPT, and those for GONE, once `found` is joined to it.

    A cell's box is `ends`, (n, 2), moved by its column of `shifts`.
    """
    level, cache, image = scratch.notes[LEVEL_IN_HAND], scratch.cache, scratch.pieces[IMAGE]
    at_least, kept, gone = tree.at_least[level], 0, 0
    x, y, z = _ruler(tree, 0, ends, scratch), _ruler(tree, 1, ends, scratch), _ruler(tree, 2, ends, scratch)
    is_quick = scratch.notes[HAS_KEYS] and _nodes_met(x) * _nodes_met(y) * _nodes_met(z) <= _MOST_NODES
    while cells:
        slot, status = first_slot(cells), _UNSETTLED
        if is_quick:
            across, up, deep = (
                _span(x, shifts, slot, at_least),
                _span(y, shifts, slot, at_least),
                _span(z, shifts, slot, at_least),
            )
            status = found | across[4] | up[4] | deep[4]
            in_kept = in_gone = in_partly = 0
            third = deep[0]
            while third <= deep[1]:
                second = up[0]
                while second <= up[1]:
                    first, layer = across[0], _slots_at(deep, third) & _slots_at(up, second)
                    while first <= across[1]:
                        key, met = first | second | third | level, layer & _slots_at(across, first)
                        entry = cache[np.uint64(key) * np.uint64(_HASH) >> np.uint64(64 - CACHE_BITS)]
                        if entry[0] != key:
                            _fetch(tree, level, key, entry)
                        in_kept, in_gone = in_kept | met & entry[2], in_gone | met & ~entry[1]
                        in_partly |= met & entry[1] & ~entry[2]
                        first += max(x[5], 1)
                    second += max(y[5], 1)
                third += max(z[5], 1)
            status |= KEPT * (in_kept != 0) | GONE * (in_gone != 0)
            status |= _UNSETTLED * ((in_partly != 0) & (status != MIXED))
        if status >= _UNSETTLED:
            for axis in range(image.shape[0]):
                image[axis, 0], image[axis, 1] = ends[axis, 0] + shifts[axis, slot], ends[axis, 1] + shifts[axis, slot]
            status = status_of_image(program, tree, found, scratch)
        kept, gone, cells = kept | (status == KEPT) << slot, gone | (status == GONE) << slot, cells ^ 1 << slot
        scratch.work[0] += 1
    return kept, gone
