"""A core's volume and members, in floating point."""

import math
from contextlib import suppress

import numpy as np
import scipy.spatial

from dsps.runtime.checkers.cores import EllipsoidCore, PolytopeCore
from dsps.runtime.sampling.convex import convex_volume, rounded
from dsps.runtime.sampling.estimates import Volume, exponential, log_ball_volume
from dsps.runtime.sampling.hulls import vertices_of, volume_within
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_MOST_STATES_FOR_HULLS = 3


def volume_of(core: PolytopeCore | EllipsoidCore, budget: Budget) -> Volume:
    if isinstance(core, EllipsoidCore):
        return Volume(exponential(log_ball_volume(len(core.centre)) - float(np.linalg.slogdet(core.matrix)[1])))
    normals = core.A / (core.b - core.A @ core.rest)[:, None]
    frame = rounded(normals, np.ones(len(normals)))
    if frame is None:
        return Volume(0.0, math.inf)
    if len(core.rest) <= _MOST_STATES_FOR_HULLS:
        with suppress(scipy.spatial.QhullError):  # nearly parallel facets; sampling does not mind them
            return Volume(volume_within(vertices_of(frame.normals)[0]) * exponential(frame.log_scale))
    return convex_volume(frame, budget).volume()


def holds(core: PolytopeCore | EllipsoidCore, point: Floats) -> bool:
    if isinstance(core, EllipsoidCore):
        return bool(np.linalg.norm(core.matrix @ (point - core.centre)) <= 1)
    return bool((core.A @ point <= core.b).all())
