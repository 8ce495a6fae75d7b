"""Units in which the limits are about 1, about the rest that has most room."""

import numpy as np
from scipy.optimize import linprog

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine.form import AffineUpdate
from dsps.runtime.checkers.plans.plant import ScaledPlant, Units, plant_of, step_of
from dsps.runtime.support.arrays import Floats, as_doubles

_OTHER_ROOM = 0.01  # the weight of the mean room, beside the least
_DRIVEN_STEPS = 100  # a state that moves no limited one gets the range that it can cover in so many steps


def plant_at_rest(model: Model) -> ScaledPlant | None:
    """None if no rest lies strictly within the limits. The disturbances are held at their middles."""
    guess = plant_of(model, _first_frame(model, step_of(model)))
    if (rest := _central_equilibrium(guess)) is None:
        return None
    plant = plant_of(model, guess.frame._replace(origin=guess.frame.origin + guess.frame.scale * rest))
    return plant if (plant.inner > 0).all() else None


def _first_frame(model: Model, step: AffineUpdate) -> Units:
    low, high = outward(limits_of((model.safe, *model.controls)))
    if model.safe.window:
        size, is_open = len(model.states), ~np.isfinite(high - low)
        for ends, seen in zip((low, high), outward(model.safe.window), strict=True):
            ends[:size] = np.where(is_open[:size], seen, ends[:size])
    with np.errstate(invalid="ignore"):
        origin = np.where(np.isfinite(high - low), low / 2 + high / 2, np.clip(0.0, low, high))
    widths = _filled(np.where(high > low, (high - low) / 2, np.inf), np.abs(as_doubles(step.matrix.middle)[:, :-1]))
    return Units(origin, np.exp2(np.round(np.log2(widths))))


def _filled(widths: Floats, slopes: Floats) -> Floats:
    """A variable with no range gets the one that would move another state across its own in a step."""
    size = len(slopes)
    with np.errstate(divide="ignore"):
        while np.isinf(widths).any():
            is_open = np.isinf(widths)
            found = (widths[:size, None] / slopes).min(axis=0)
            if np.isinf(found[is_open]).all():
                driven = _DRIVEN_STEPS * slopes @ np.where(is_open, 0, widths)
                found[:size] = np.where(driven > 0, driven, np.inf)
            widths = np.where(is_open, 1.0 if np.isinf(found[is_open]).all() else found, widths)
    return widths


def _central_equilibrium(plant: ScaledPlant) -> Floats | None:
    """The unknowns are the rest, each output's room as a share of its range, and the least of those."""
    size, (count, width) = plant.states, plant.outputs.shape
    most, least = plant.pushes(np.eye(size))
    moves = plant.step - np.eye(size, width)
    lengths = np.abs(moves).max(axis=1)
    lengths[lengths == 0] = 1
    ranges = np.diag(np.minimum(plant.inner.sum(axis=0) / 2, np.abs(plant.outputs) @ plant.reach))
    rows = np.block(
        [
            [plant.outputs, ranges, np.zeros((count, 1))],
            [-plant.outputs, ranges, np.zeros((count, 1))],
            [np.zeros((count, width)), -np.eye(count), np.ones((count, 1))],
        ]
    )
    limits = np.r_[plant.inner.ravel(), np.zeros(count)]
    found = linprog(
        np.r_[np.zeros(width), np.full(count, -_OTHER_ROOM / count), -1],
        rows[np.isfinite(limits)],
        limits[np.isfinite(limits)],
        np.c_[moves / lengths[:, None], np.zeros((size, count + 1))],
        (least - most) / 2 / lengths,
        bounds=[(None, None)] * width + [(0, 1)] * (count + 1),
    )
    return np.asarray(found.x[:width]) if found.success else None
