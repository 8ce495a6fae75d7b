"""A core's volume and members, in floating point."""

import math

import numpy as np

from dsps.runtime.checkers.cores import EllipsoidCore, PolytopeCore
from dsps.runtime.sampling.convex import convex_volume, rounded
from dsps.runtime.sampling.estimates import Volume, exponential, log_ball_volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget


def volume_of(core: PolytopeCore | EllipsoidCore, budget: Budget) -> Volume:
    if isinstance(core, EllipsoidCore):
        return Volume(exponential(log_ball_volume(len(core.centre)) - float(np.linalg.slogdet(core.matrix)[1])))
    normals = core.A / (core.b - core.A @ core.rest)[:, None]
    if len(core.rest) == 1:
        return Volume(float(1 / normals.max() - 1 / normals.min()))
    frame = rounded(normals, np.ones(len(normals)))
    return convex_volume(frame, budget).volume() if frame else Volume(0.0, math.inf)


def holds(core: PolytopeCore | EllipsoidCore, point: Floats) -> bool:
    if isinstance(core, EllipsoidCore):
        return bool(np.linalg.norm(core.matrix @ (point - core.centre)) <= 1)
    return bool((core.A @ point <= core.b).all())
