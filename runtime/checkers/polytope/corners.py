"""Checks that every point of a polytope has an input, at its corners, where eliminating the input would pair all rows.

A cone is d of the polytope's rows, with a point that lies on or beyond each of them. In any direction that their
normals span with weights >= 0, the point is as far out as the polytope. So if the cones cover every direction, the
polytope lies in the points' hull, and a mix of the points' inputs serves each of its own points.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.targets.affine import Row
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats
from dsps.runtime.support.arrays import Floats, Integers

MOST_AXES = 4  # determinants are expanded in full
_RAY = tuple(math.isqrt(prime << 120) for prime in (2, 3, 5, 7))  # any will do that meets no cone's wall
_BATCH_ENTRIES = 2**17

_Whole = NDArray[np.object_]


def has_inputs(premises: Sequence[Row], level: Sequence[Row], axis: int, proof: dict[str, Any]) -> bool:
    """Whether, wherever the variables before `axis` meet the premises, some value of that one meets the level."""
    cones, points = np.array(proof["cones"]), np.array(proof["corners"], dtype=float)
    if axis > MOST_AXES or cones.dtype.kind != "i" or cones.shape != (len(points), axis) or cones.min() < 0:
        return False
    if points.shape != (len(cones), axis + 1) or not (np.abs(points) <= CUBE).all():
        return False
    normals = np.array([row.normal[:axis] for row in premises], dtype=object)
    return (
        _is_closed(cones)
        and _winds_oddly(normals[cones])
        and _lie_beyond(points, premises, cones)
        and _lie_within(points, level)
    )


def doubt(size: int) -> float:
    """Over what rounding can move a row of `as_floats` on the cube, wherever it is nearly tight."""
    return (size + 4) * EPSILON * 2 * CUBE * size


def _is_closed(cones: Integers) -> bool:
    """Each wall belongs to an even number of cones."""
    ordered = np.sort(cones, axis=1)
    walls = np.vstack([np.delete(ordered, place, axis=1) for place in range(cones.shape[1])])
    counts = np.unique(np.c_[np.zeros(len(walls), dtype=int), walls], axis=0, return_counts=True)[1]
    return bool(np.diff(ordered, axis=1).all() and not (counts % 2).any())


def _winds_oddly(cones: _Whole) -> bool:
    """Whether one ray lies in an odd number of the cones. If they are closed, crossing a wall keeps that number odd.

    By Cramer's rule, weights of both signs show that a cone misses the ray, and holds no line even if it is flat.
    """
    size = cones.shape[1]
    signs = np.empty((size, len(cones)), dtype=int)
    for place in range(size):
        replaced = cones.copy()
        replaced[:, place] = _RAY[:size]
        signs[place] = np.sign(_determinants(replaced))
    is_open = (signs.min(axis=0) >= 0) | (signs.max(axis=0) <= 0)
    weights = signs[:, is_open] * np.sign(_determinants(cones[is_open])).astype(int)
    return bool(weights.all() and np.count_nonzero(weights[0] > 0) % 2)


def _determinants(matrices: _Whole) -> _Whole:
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    terms = (
        (-1) ** place * matrices[:, 0, place] * _determinants(np.delete(matrices[:, 1:], place, axis=2))
        for place in range(matrices.shape[1])
    )
    return np.asarray(sum(terms), dtype=object)


def _lie_beyond(points: Floats, premises: Sequence[Row], cones: Integers) -> bool:
    size = len(premises[0].normal)
    normals, offsets = as_floats(premises, size)
    heights = (normals[cones, : points.shape[1]] * points[:, None]).sum(axis=2)
    return bool((heights >= offsets[cones] + doubt(size)).all())


def _lie_within(points: Floats, rows: Sequence[Row]) -> bool:
    size = len(rows[0].normal)
    normals, offsets = as_floats(rows, size)
    return bool((supports(normals[:, : points.shape[1]], points) <= offsets - doubt(size)).all())


def supports(normals: Floats, points: Floats) -> Floats:
    """How far the points reach along each normal."""
    batches = np.array_split(normals, len(normals) * len(points) // _BATCH_ENTRIES + 1)
    columns = np.ascontiguousarray(points.T)
    return np.concatenate([(batch @ columns).max(axis=1) for batch in batches])
