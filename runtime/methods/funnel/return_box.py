"""A box about an equilibrium to which every trajectory from it returns safely, where no core is proved."""

import itertools
from dataclasses import replace

import numpy as np

from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.operating_points import disturbance_pushes, linearised
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_FACTORS = (1.1, 1.25, 1.5, 2, 3, 5, 8, 16, 40, 100)  # of the disturbances' reach
_FLOOR = 1e-5  # of the safe set's widths
_MOST_HALVED = 4  # states, across which the box is cut, since a smaller cell has smaller remainders
_TIME_CONSTANTS, _MOST_STEPS = 20, 200_000


def with_returning_box(dynamics: Dynamics, basin: CaptureBasin, rests: Floats, budget: Budget) -> CaptureBasin:
    """The largest of a few that passes."""
    for rest in rests:
        slopes = np.eye(len(rest)) + np.nan_to_num(linearised(dynamics, rest, dynamics.widths)[1])
        decay = max(1 - np.abs(np.linalg.eigvals(slopes)).max(), 1 / _MOST_STEPS)
        steps = int(min(_TIME_CONSTANTS / decay, _MOST_STEPS)) + basin.steps
        reach, found = _reach(dynamics, rest, slopes, steps) + _FLOOR * dynamics.widths, basin
        for factor in _FACTORS:
            box = np.column_stack([rest - factor * reach, rest + factor * reach])
            tried = replace(
                basin, paving=_cells(box), return_steps=steps, core_volume=Volume(float(np.diff(box).prod()))
            )
            if np.isfinite(box).all() and tried.returns(budget):
                found = tried
            elif found is not basin or budget.stop_reason:
                break
        if found is not basin:
            return found
    return basin


def _reach(dynamics: Dynamics, rest: Floats, slopes: Floats, steps: int) -> Floats:
    """How far the disturbances take each state, in the linearised model."""
    push, total = disturbance_pushes(dynamics, rest, np.empty(0)), np.zeros(len(rest))
    for _ in range(steps):
        total, push = total + np.abs(push).sum(axis=1), slopes @ push
    return total


def _cells(box: Floats) -> Floats:
    halves = [[(low, (low + high) / 2), ((low + high) / 2, high)] for low, high in box[:_MOST_HALVED]]
    return np.array([[*cell, *box[_MOST_HALVED:]] for cell in itertools.product(*halves)])
