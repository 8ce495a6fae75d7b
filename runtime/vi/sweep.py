"""The compiled parts of value iteration: multilinear interpolation on a uniform grid.

A located point is its cell's first node and a share along each axis. The grid's strides come as a tuple,
so numba compiles once for each number of states and unrolls the loops over the axes.
"""

from typing import Any

import numpy as np

from dsps.runtime.jit import inlined, kernel

OFF_GRID = -1


@kernel
def locate(column: Any, low: float, step: float, count: int, stride: int, snap: float, cells: Any, shares: Any) -> None:
    """Adds one axis to `cells`, and writes its shares. All arrays are (samples, nodes); `column` may broadcast."""
    scale, last = 1 / step, count - 1.0
    for sample in range(cells.shape[0]):
        values, row, out = column[sample if len(column) > 1 else 0], cells[sample], shares[sample]
        for node in range(len(row)):
            place = (values[node] - low) * scale
            # A point that rounding moved off a node must not take in a neighbour's value.
            nearest = np.rint(place)
            place = nearest if abs(place - nearest) <= snap else place
            on_grid = (place >= 0) & (place <= last) & (row[node] >= 0)
            first = min(np.floor(place), last - 1) if on_grid else 0.0
            out[node] = place - first
            row[node] = row[node] + np.int32(first) * np.int32(stride) if on_grid else OFF_GRID


@inlined
def _value_at(values: Any, strides: Any, cell: int, shares: Any, sample: int, node: int, corners: Any) -> Any:
    size = len(strides)
    if size == 2:
        first, below = np.uint64(cell), np.uint64(cell + strides[0])
        across, down, one = shares[1, sample, node], shares[0, sample, node], np.uint64(1)
        top = values[first] * (1.0 - across) + values[first + one] * across
        return top * (1.0 - down) + (values[below] * (1.0 - across) + values[below + one] * across) * down
    offsets, count = corners[1], 1
    weights = corners[0]
    weights[0], offsets[0] = 1.0, cell
    for axis in range(size):
        share = shares[axis, sample, node]
        if share != 0:
            for corner in range(count):
                weights[count + corner], offsets[count + corner] = (
                    weights[corner] * share,
                    offsets[corner] + strides[axis],
                )
                weights[corner] *= 1.0 - share
            count *= 2
    total = 0.0
    for corner in range(count):
        total += weights[corner] * values[np.uint64(offsets[corner])]
    return total


@kernel
def raise_to_successors(
    values: Any, strides: Any, cells: Any, shares: Any, rows: Any, corners: Any, worst: Any
) -> None:
    """worst[rows[i]] rises to the highest value at node i's successors. Off the grid, that is the first share."""
    for node in range(cells.shape[1]):
        highest = worst[rows[node]]
        for sample in range(cells.shape[0]):
            cell = cells[sample, node]
            value = (
                shares[0, sample, node] if cell < 0 else _value_at(values, strides, cell, shares, sample, node, corners)
            )
            highest = max(highest, value)
        worst[rows[node]] = highest


@kernel
def store(nodes: Any, worst: Any, alpha: float, floor: Any, values: Any, updated: Any) -> float:
    """Equation (11) at the nodes, from `worst` (controls, nodes), which is reset. Returns the largest change."""
    change = 0.0
    for row in range(len(nodes)):
        best = np.inf
        for control in range(len(worst)):
            best, worst[control, row] = min(best, worst[control, row]), -1.0
        value = max(alpha * best, floor[row])
        change = max(change, abs(value - values[nodes[row]]))
        updated[nodes[row]] = value
    return change
