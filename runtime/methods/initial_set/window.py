"""Where to look for cores, if the safe set has no box. No proof rests on this."""

import math
from dataclasses import replace
from fractions import Fraction

import numpy as np

from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.model.definition import Model
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation.open_loop import EscapeSearch
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_RUNS, _STEPS, _POLICIES = 4, 2000, 4
_ROOM = 1.5  # on each side, in widths of what the runs cover
_WIDENING = 8  # widths
_FARTHEST = 1e4  # times the size of the starts; a run that goes beyond is taken to diverge


def with_window(model: Model, points: Floats, budget: Budget) -> Model:
    """Its window holds the points. An end that it lacked lies well beyond their runs."""
    safe = model.safe
    if is_bounded(safe.limits) and safe.window is None:
        return model
    around = _around(points if safe.has_box else _reached(model, points, budget))
    window = []
    for axis, (limits, (low, high)) in enumerate(zip(safe.limits, safe.window or safe.limits, strict=True)):
        start, end = map(Fraction, around[axis].tolist())
        low = low if -math.inf < low <= points[:, axis].min() else min(start, high - (end - start))
        high = high if math.inf > high >= points[:, axis].max() else max(end, low + (end - start))
        window.append((max(low, limits[0]), min(high, limits[1])))
    if tuple(window) == safe.window:
        return model
    return replace(model, safe=replace(safe, window=tuple(window), is_box=safe.is_box and safe.window is None))


def widened(windowed: Model, own: Model) -> Model:
    """The ends that the model left open move far out."""
    sides = zip(windowed.safe.box, own.safe.window or own.safe.limits, strict=True)
    window = tuple(
        (
            low - _WIDENING * (high - low) if start == -math.inf else low,
            high + _WIDENING * (high - low) if end == math.inf else high,
        )
        for (low, high), (start, end) in sides
    )
    return replace(windowed, safe=replace(windowed.safe, window=window))


def _reached(model: Model, points: Floats, budget: Budget) -> Floats:
    size = 1 + np.abs(points).max(axis=0)
    if model.controls:  # there is no law to follow yet
        return np.vstack([points, points.mean(axis=0) - size, points.mean(axis=0) + size])
    search = EscapeSearch(Dynamics(model), budget)
    states = np.vstack([points, *(search.worst_from(point, _STEPS, _POLICIES).states for point in points[:_RUNS])])
    return np.asarray(states[(np.abs(states) <= _FARTHEST * size.max()).all(axis=1)])


def _around(points: Floats) -> Floats:
    low, high = points.min(axis=0), points.max(axis=0)
    is_still = high - low <= np.abs(high) / _FARTHEST
    room = np.where(is_still, 1 + np.abs(high), _ROOM * (high - low))
    return np.column_stack([low - room, high + room])
