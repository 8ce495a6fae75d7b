"""Finds the corners of a polytope, each with an input, that show that all its points have one."""

from typing import Any

import numpy as np

from dsps.runtime.checkers.polytope.corners import MOST_AXES, doubt, has_inputs, supports
from dsps.runtime.checkers.polytope.farkas import InputObligation
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats
from dsps.runtime.methods.polytope.programs.hull import PolarHull, hull_of
from dsps.runtime.methods.polytope.programs.lp import deepest_of
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import SolveError

_FAINT = 1e-200  # a control's slope that underflows


def corner_proof(obligation: InputObligation, size: int) -> dict[str, Any] | None:
    """One that the checker has accepted, if one is found."""
    premises, level, axis = obligation.premises, obligation.level, obligation.axis
    if axis > MOST_AXES:
        return None
    normals, offsets = as_floats(premises, size)
    normals, offsets = normals[:, :axis], offsets + 2 * doubt(size)
    centre = deepest_of(normals, offsets)[1].point
    if (normals @ centre >= offsets).any():
        return None
    for joggled in (False, True):  # Qhull's own triangles need not fit together where many rows meet
        try:
            hull = hull_of(normals, offsets, centre, joggled=joggled)
        except SolveError:
            return None
        corners = _pushed_out(hull, normals, offsets, centre)
        inputs = _middle_inputs(corners, *as_floats(level, size), 2 * doubt(size))
        proof = {"cones": hull.cones.tolist(), "corners": np.c_[corners, inputs].tolist()}
        if has_inputs(premises, level, axis, proof):
            return proof
    return None


def _pushed_out(hull: PolarHull, normals: Floats, offsets: Floats, centre: Floats) -> Floats:
    """Each corner, moved away from the centre until it has reached all the rows of its cone."""
    shifts = hull.corners - centre
    shares = (normals[hull.cones] * shifts[:, None]).sum(axis=2) / (offsets - normals @ centre)[hull.cones]
    return np.asarray(centre + shifts / shares.min(axis=1, keepdims=True))


def _middle_inputs(corners: Floats, normals: Floats, offsets: Floats, room: float) -> Floats:
    axis, ends = corners.shape[1], []
    for side in (-1, 1):
        own = normals[:, axis] * side > _FAINT
        bounds = np.c_[normals[own, :axis], room - offsets[own]] / np.abs(normals[own, axis, None])
        reach = supports(np.c_[corners, np.ones(len(corners))], np.vstack([bounds, [*[0] * axis, -CUBE]]))
        ends.append(-side * reach)
    return np.asarray((ends[0] + ends[1]) / 2)
