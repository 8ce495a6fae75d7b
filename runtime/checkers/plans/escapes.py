"""Half-spaces that hold the maximal controlled set, from multipliers that nobody trusts."""

from typing import NamedTuple

import numpy as np

from dsps.runtime.checkers.plans.plant import SIGNS, UNDERFLOW, ScaledPlant, rounding
from dsps.runtime.support.arrays import Floats


class Cut(NamedTuple):
    """normal . z <= offset"""

    normal: Floats
    offset: float


def outer_cut(plant: ScaledPlant, weights: Floats, costates: Floats) -> Cut:
    """Holds at each state that can be kept safe, even if the state is misread by a double. The plant `is_bounded`.

    There is a row of `weights` y over the outputs, and one of `costates` p, for each step; p is 0 after the last. With
    r_k = y_k outputs + p_{k+1} step - (p_k, 0), any run has

        p_0 z_0 = the sum over k of y_k outputs (z, v)_k - p_{k+1} w_k - r_k (z, v)_k.

    On a safe run the first and last terms are bounded by the limits, and the adversary picks each w_k beforehand.
    """
    size, reach = plant.states, plant.reach
    later = np.vstack([costates[1:], np.zeros((1, size))])
    residuals = weights @ plant.outputs + later @ plant.step
    residuals[:, :size] -= costates
    sizes = np.abs(weights) @ np.abs(plant.outputs) @ reach + np.abs(later) @ np.abs(plant.step) @ reach
    sizes += np.abs(costates) @ reach[:size]
    terms = np.concatenate(
        [
            _support_terms(weights, plant.outer),
            _support_terms(-residuals, plant.sides),
            -plant.pushes(later)[0],
            2 * np.abs(later) @ plant.error,
            rounding(len(plant.outputs) + size) * sizes,
            [np.abs(costates[0]) @ plant.misread, UNDERFLOW],
        ]
    )
    return Cut(costates[0], float(terms.sum() + rounding(len(terms)) * np.abs(terms).sum()))


def _support_terms(weights: Floats, limits: Floats) -> Floats:
    """The terms of the largest weighted sum of values that meet the limits."""
    sides, steps, places = np.nonzero(SIGNS[:, None] * weights > 0)
    return np.asarray(np.abs(weights[steps, places]) * limits[sides, places])
