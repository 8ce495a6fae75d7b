"""Verdicts on the cells of a tree's nodes."""

import numpy as np

from dsps.runtime.methods.pave.kernels.cells import GROUPS, LOWEST, SIDE, START, Scratch, begin
from dsps.runtime.methods.pave.kernels.certify import Widening, certify_inputs
from dsps.runtime.methods.pave.kernels.conditions import where
from dsps.runtime.methods.pave.kernels.controls import keep_hints, suited_cells
from dsps.runtime.methods.pave.kernels.edits import REMOVED, SPLIT, Batch
from dsps.runtime.methods.pave.kernels.images import TO_DECIDE, TO_OUST, TO_STAY
from dsps.runtime.methods.pave.kernels.modes import judge_modes
from dsps.runtime.methods.pave.kernels.tree import CORNER, LEVEL, OWN, SHIFT, Tree, is_leaf
from dsps.runtime.numerics.jit import branching_kernel, inlined
from dsps.runtime.numerics.program import SAFE_SET, IntervalCode
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.support.arrays import Integers


@inlined
def _judge_cells(
    program: IntervalCode,
    tree: Tree,
    groups: Integers | None,
    node: int,
    before: int,
    to_keep: int,
    to_oust: int,
    scratch: Scratch,
) -> tuple[int, int]:
    """Which cells of `to_keep` stay, and which of `to_oust` escape. A node with no hints borrows its neighbour's."""
    if groups is not None and tree.hints.shape[2]:
        hints, first_group = tree.hints[before if np.isnan(tree.hints[node, 0, 0]) else node], scratch.notes[GROUPS]
        stays = suited_cells(program, tree, node, hints, to_keep, TO_STAY, scratch)
        spared = suited_cells(program, tree, node, hints, to_oust & ~stays, TO_OUST, scratch)
        keep_hints(tree.hints[node], first_group, scratch)
        return stays, to_oust & ~stays & ~spared
    aim = TO_STAY if not to_oust else TO_DECIDE if to_keep else TO_OUST
    stays, escapes = judge_modes(program, tree, to_keep | to_oust, aim, scratch)
    return stays & to_keep, escapes


@inlined
def _judge_nodes(
    program: IntervalCode, tree: Tree, batch: Batch, scratch: Scratch, is_inner: bool, checks_safety: bool
) -> None:
    """Doubt splits a cell. In a leaf, it removes an inner cell and keeps an outer one.

    Also notes in each node the hull of the images that its verdicts rest on.
    """
    places, size = scratch.places, tree.bits.shape[0]
    for index in range(batch.nodes.shape[0]):
        node, before = batch.nodes[index], batch.nodes[max(index - 1, 0)]
        row, cells, is_finest = tree.nodes[node], tree.masks[node, OWN], is_leaf(tree, node)
        for axis in range(size):
            places[START, axis], places[SIDE, axis] = row[CORNER + axis], 1 << tree.levels[row[LEVEL], axis, SHIFT]
        begin(program, row[LEVEL], scratch)
        safe, may_be_safe = where(program, tree, SAFE_SET, cells, scratch) if checks_safety else (cells, cells)
        to_keep, to_oust = 0 if is_finest and not is_inner else safe, 0 if is_finest and is_inner else may_be_safe
        stays, escapes = _judge_cells(program, tree, scratch.groups, node, before, to_keep, to_oust, scratch)
        removed = cells & ~stays if is_finest and is_inner else escapes | (cells & ~may_be_safe)
        batch.masks[index, REMOVED], batch.masks[index, SPLIT] = removed, 0 if is_finest else cells & ~stays & ~removed
        for axis in range(size):
            for end in range(2):
                row[CORNER + (1 + end) * size + axis] = places[LOWEST + end, axis]


@branching_kernel
def judge(
    program: IntervalCode,
    tree: Tree,
    batch: Batch,
    widening: Widening | None,
    scratch: Scratch,
    is_inner: bool,
    checks_safety: bool,
) -> None:
    """Judges the batch's nodes, and widens inputs. These are one kernel since each would compile all the helpers."""
    program, tree, scratch = tables_of(program), tables_of(tree), tables_of(scratch)
    _judge_nodes(program, tree, tables_of(batch), scratch, is_inner, checks_safety)
    if widening is not None:
        certify_inputs(program, tree, tables_of(widening), scratch)
