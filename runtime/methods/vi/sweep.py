"""The compiled parts of value iteration: multilinear interpolation on a uniform grid.

A located point is its cell's first node and a share along each axis. The grid's strides come as a tuple,
so numba compiles once for each number of states and unrolls the loops over the axes.
"""

import numpy as np
from numpy.typing import NDArray

from dsps.runtime.numerics.jit import inlined, kernel, unrolled_kernel
from dsps.runtime.support.arrays import Floats, Integers

OFF_GRID = -1
Shares = NDArray[np.float32]


@kernel
def locate(
    column: Floats, low: float, step: float, count: int, stride: int, snap: float, cells: Integers, shares: Shares
) -> None:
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
def _value_at(
    values: Floats, strides: tuple[int, ...], cell: int, shares: Shares, sample: int, node: int, corners: Floats
) -> float:
    weights, offsets, count = corners[0], corners[1], 1
    weights[0], offsets[0] = 1.0, cell
    for axis in range(len(strides)):
        share = shares[axis, sample, node]
        if share != 0:
            for corner in range(count):
                weights[count + corner] = weights[corner] * share
                offsets[count + corner] = offsets[corner] + strides[axis]
                weights[corner] *= 1.0 - share
            count *= 2
    total = 0.0
    for corner in range(count):
        total += weights[corner] * values[np.uint64(offsets[corner])]
    return total


@inlined
def _raise_in_a_plane(
    values: Floats, stride: int, cells: Integers, downs: Shares, acrosses: Shares, rows: Integers, worst: Floats
) -> None:
    """Two states are the common case. Unsigned indices spare each read a test of its sign."""
    right, below, beyond = values[1:], values[stride:], values[stride + 1 :]
    for node in range(len(cells)):
        at, row = np.uint32(max(cells[node], 0)), np.uint32(rows[node])
        down, across = np.float64(downs[node]), np.float64(acrosses[node])
        top = values[at] * (1.0 - across) + right[at] * across
        bottom = below[at] * (1.0 - across) + beyond[at] * across
        value = down if cells[node] < 0 else top * (1.0 - down) + bottom * down
        worst[row] = value if value > worst[row] else worst[row]


@unrolled_kernel
def raise_to_successors(
    values: Floats,
    strides: tuple[int, ...],
    cells: Integers,
    shares: Shares,
    rows: Integers,
    corners: Floats,
    worst: Floats,
) -> None:
    """worst[rows[i]] rises to the highest value at node i's successors. Off the grid, that is the first share."""
    if len(strides) == 2:
        for sample in range(len(cells)):
            _raise_in_a_plane(values, strides[0], cells[sample], shares[0, sample], shares[1, sample], rows, worst)
        return
    for node in range(cells.shape[1]):  # a node's successors are near each other, which suits the cache
        for sample in range(len(cells)):
            cell, value = cells[sample, node], shares[0, sample, node]
            value = value if cell < 0 else _value_at(values, strides, cell, shares, sample, node, corners)
            worst[rows[node]] = max(worst[rows[node]], value)


@kernel
def store(nodes: Integers, worst: Floats, alpha: float, floor: Floats, values: Floats, updated: Floats) -> float:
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
