"""Feedback laws that leave a plan much room: LQR, weighted by the limits and by what the noise takes of each."""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.reductions.riccati import NotDetectable, NotStabilisable, discrete_lqr
from dsps.runtime.checkers.plans.plant import ScaledPlant
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_EFFORTS = (1.0, 0.1, 10.0, 0.01, 100.0)  # the weights of the controls' limits, beside the states'
_LEAST_WEIGHT = 1e-6
_CROWDED, _REWEIGHINGS = 0.2, 12  # if the noise takes this share of a limit, the weights are tuned so many times
_SAMPLES, _LIFETIMES = 200, 8  # of a disturbance's effect, over so many time constants
_SLOWNESS_COST = 0.01  # a law that is e times as slow must leave this much more room


class TubeFeedback(NamedTuple):
    gain: Floats
    cost: Floats  # z' cost z is the cost to go
    lifetime: float  # the slowest time constant, in steps
    shares: Floats  # about how much of each output's room the noise takes in the end

    @property
    def loss(self) -> float:
        if self.shares.max() >= 1:
            return math.inf
        return _SLOWNESS_COST * math.log(self.lifetime) - float(np.log1p(-self.shares).mean())


def laws_of(plant: ScaledPlant, budget: Budget) -> list[TubeFeedback]:
    """Best first, and only those that seem to withstand the noise."""
    is_input = plant.outputs[:, plant.states :].any(axis=1)
    weighings = (np.where(is_input, effort, 1.0) for effort in _EFFORTS if not budget.stop_reason)
    found = [(law, weights) for weights in weighings if (law := _law(plant, weights))]
    if not found:
        return []
    laws = [law for law, _ in found]
    law, weights = min(found, key=lambda pair: pair[0].shares.max())
    for _ in range(_REWEIGHINGS if law.shares.max() > _CROWDED else 0):
        weights = weights * np.exp(2 * (law.shares / law.shares.max() - 1))
        if budget.stop_reason or (tuned := _law(plant, weights := weights / weights.max())) is None:
            break
        laws.append(law := tuned)
    return sorted((law for law in laws if law.loss < math.inf), key=lambda law: law.loss)


def _law(plant: ScaledPlant, weights: Floats) -> TubeFeedback | None:
    size, rows = plant.states, plant.outputs / plant.inner.min(axis=0)[:, None]
    spend(5e-3 + 1e-7 * size**3)
    weight = rows.T * np.maximum(weights, _LEAST_WEIGHT) @ rows
    drift, drive = plant.step[:, :size], plant.step[:, size:]
    try:
        gain, cost = discrete_lqr(drift, drive, weight[:size, :size], weight[size:, size:])
    except (NotStabilisable, NotDetectable, np.linalg.LinAlgError):
        return None
    closed = drift - drive @ gain
    lifetime = 1 / (1 - float(np.abs(np.linalg.eigvals(closed)).max()))
    return TubeFeedback(-gain, cost, lifetime, _shares(plant, -gain, closed, lifetime))


def _shares(plant: ScaledPlant, gain: Floats, closed: Floats, lifetime: float) -> Floats:
    """The strides grow, so that a quick effect is seen beside a slow one."""
    rows = plant.outputs @ np.vstack([np.eye(plant.states), gain])
    taken, steps, stride = np.zeros_like(plant.inner), 0, 1
    while steps < _LIFETIMES * lifetime + plant.states:
        for _ in range(_SAMPLES // _LIFETIMES):
            taken, rows, steps = taken + stride * plant.pushes(rows), rows @ closed, steps + stride
        stride, closed = 2 * stride, closed @ closed
    return np.asarray(np.maximum(taken / plant.inner, 0).max(axis=0))
