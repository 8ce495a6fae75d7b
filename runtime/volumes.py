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
from dsps.runtime.sampling import spread_points

_ROUNDS = 8


class Volume(NamedTuple):
    value: float
    error: float | None = None  # three standard errors; None if the value is not sampled


def sampled_volume(
    contains: Callable[[Floats], Flags],
    low: Floats,
    high: Floats,
    count: int = 2**18,
    budget: Budget | None = None,
) -> Volume:
    """Past the budget it stops early, with a larger error."""
    shares: list[float] = []
    while len(shares) < (3 if budget and budget.stop_reason else _ROUNDS):
        shares.append(contains(spread_points(low, high, count // _ROUNDS, seed=len(shares))).mean())
    return averaged(np.array(shares) * np.prod(high - low), float(np.prod(high - low)) / count)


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
    return sampled_volume(dynamics.is_safe, dynamics.low, dynamics.high, 2**20)


def ellipsoid_volume(ellipsoid: Ellipsoid) -> float:
    size = len(ellipsoid.axes)
    squared = ellipsoid.level**size / ellipsoid.determinant
    if not squared:
        return 0.0
    return unit_ball_volume(size) * math.exp((math.log(squared.numerator) - math.log(squared.denominator)) / 2)


def unit_ball_volume(size: int) -> float:
    return float(math.pi ** (size / 2) / math.gamma(size / 2 + 1))
