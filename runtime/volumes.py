"""Volumes: exact where the shape allows, and otherwise sampled, with an error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsps.compiler.conditions import ALWAYS
from dsps.compiler.quadrics import Ellipsoid, as_ellipsoid
from dsps.compiler.vertices import vertices_of
from dsps.runtime.arrays import Flags, Floats
from dsps.runtime.budget import Budget
from dsps.runtime.dynamics import Dynamics
from dsps.runtime.sampling import unit_ball_volume

_ROUNDS = 8


class Volume(NamedTuple):
    value: float
    error: float | None = None  # three standard errors; None if the value is not sampled


def sampled_volume(
    contains: Callable[[Floats], Flags], dynamics: Dynamics, safe: Volume, tries: int, budget: Budget | None = None
) -> Volume:
    """Of a part of the safe set; `contains` gets only safe points. Past the budget it stops early."""
    parts: list[float] = []
    wholes, count = [], 0
    while len(parts) < (3 if budget and budget.stop_reason else _ROUNDS):
        points, volumes = dynamics.safe_sample(tries // _ROUNDS, seed=len(parts))
        parts.append(volumes[contains(points)].sum())
        wholes.append(volumes.sum())
        count += len(points)
    # As a share of the safe set where that is known, so that the part never passes the whole.
    scales = safe.value / np.array(wholes) if safe.error is None and all(wholes) else 1.0
    return averaged(np.array(parts) * scales, float(np.mean(wholes)) / max(count, 1))


def averaged(estimates: Floats, resolution: float = 0.0) -> Volume:
    error = 3 * max(float(estimates.std(ddof=1)) / math.sqrt(len(estimates)), resolution)
    return Volume(float(estimates.mean()), error)


def safe_volume(dynamics: Dynamics) -> Volume:
    safe = dynamics.model.safe
    if safe.is_box:
        return Volume(math.prod(float(high - low) for low, high in safe.box))
    if len(safe.constraints) == 1 and safe.defined_when == ALWAYS:
        if ellipsoid := as_ellipsoid(safe.constraints[0].expr, safe.symbols):
            return Volume(ellipsoid_volume(ellipsoid))
    elif len(safe.box) == 2 and (corners := vertices_of(safe)):
        x, y = np.array([[float(a - b) for a, b in zip(corner, corners[0], strict=True)] for corner in corners]).T
        order = np.argsort(np.arctan2((y - y.mean()) / dynamics.widths[1], (x - x.mean()) / dynamics.widths[0]))
        return Volume(float(x[order] @ np.roll(y[order], -1) - y[order] @ np.roll(x[order], -1)) / 2)
    return averaged(np.array([dynamics.safe_sample(2**17, seed)[1].sum() for seed in range(_ROUNDS)]))


def ellipsoid_volume(ellipsoid: Ellipsoid) -> float:
    size = len(ellipsoid.axes)
    squared = ellipsoid.level**size / ellipsoid.determinant
    if not squared:
        return 0.0
    return unit_ball_volume(size) * math.exp((math.log(squared.numerator) - math.log(squared.denominator)) / 2)
