"""States that some input holds at rest, and the plant's slopes there. No proof rests on this."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.parts import Region, box_of, limits_of, with_columns
from dsps.compiler.model.periodic import short_way, wrapped
from dsps.runtime.checkers.backups import Law, is_allowed
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import combinations, inward
from dsps.runtime.support.arrays import Floats

_NUDGE, _SETTLED, _SAME = 1e-6, 1e-11, 1e-3  # shares of a half width
_NEWTON_STEPS, _DRAWN_STEPS = 40, 10  # in all; and the first ones, which are drawn to the anchor
_INPUT_EASE = 30.0  # Newton's method moves an input so much more readily than a state
_DEEP_STARTS, _OTHER_STARTS, _VALUE_CHOICES = 3, 8, 6
_LEAST_ROOM = 1e-9  # of the safe set's depth, and of a control's half width; either may stand for no limit
_SHRINKINGS = 60


class Trim(NamedTuple):
    rest: Floats
    input: Floats
    saturation: Floats
    A: Floats
    B: Floats  # 0 for a finite control, which is held


def calm_step(dynamics: Dynamics, states: Floats, inputs: Floats) -> Floats:
    """Under the first mode that fires, with each disturbance at its middle."""
    middles = [np.array([[float(a + b) / 2 for a, b in box_of(mode.disturbances)]]) for mode in dynamics.model.modes]
    following, fires = dynamics.successors(states, inputs, middles)
    return np.asarray(following[0] if len(middles) == 1 else following[fires.argmax(axis=0), np.arange(len(states))])


def linearised(dynamics: Dynamics, point: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """At the states and then the inputs: the move of one step, and its slopes."""
    size = len(dynamics.low)
    points = point + np.vstack([np.zeros(len(point)), np.diag(scales), -np.diag(scales)]) * _NUDGE
    following = calm_step(dynamics, points[:, :size], points[:, size:])
    moves = short_way(dynamics.model.periodic, following - points[:, :size])
    return moves[0], (moves[1 : len(point) + 1] - moves[len(point) + 1 :]).T / (2 * _NUDGE * scales)


def find_trims(dynamics: Dynamics) -> Iterator[Trim | None]:
    """Well inside the safe set and the control set; the most central first. None for each try that finds no new one."""
    model, trims = dynamics.model, list[Trim]()
    low, high = outward(limits_of(model.controls))
    is_bounded = np.isfinite(high - low)
    is_free = np.array([not region.values for region in model.controls for _ in region.variables])
    halves = np.where(is_bounded & (high > low), (high - low) / 2, 1.0)
    middle = np.where(is_bounded, low + halves, np.clip(0, low + 1, high - 1))
    scales, ease = np.r_[dynamics.widths / 2, halves], np.r_[np.ones(len(dynamics.low)), _INPUT_EASE * is_free]
    for anchor in _anchors(dynamics):
        for start in _input_starts(model.controls, middle, halves):
            point = _at_rest(dynamics, np.r_[anchor, start], scales, ease)
            trim = None if point is None else _trim(dynamics, point, scales)
            is_new = trim and not any(_is_same(trim, other, scales) for other in trims)
            trims += [trim] if trim and is_new else []
            yield trim if is_new else None
            if trim and is_free.all():  # the other starts are for other values of a finite control
                break


def _is_same(trim: Trim, other: Trim, scales: Floats) -> bool:
    return bool((np.abs(np.r_[trim.rest - other.rest, trim.input - other.input]) <= _SAME * scales).all())


def _anchors(dynamics: Dynamics) -> Floats:
    points = dynamics.safe_points(512)
    central = np.array([(dynamics.low + dynamics.high) / 2, np.clip(0, dynamics.low, dynamics.high)])
    deepest = points[np.argsort(dynamics.level(points.T))[:_DEEP_STARTS]]
    return np.vstack([central[dynamics.is_safe(central)], deepest, points[:_OTHER_STARTS]])


def _input_starts(controls: tuple[Region, ...], middle: Floats, halves: Floats) -> Floats:
    """A thrust of u^2 has no slope at 0, so the middle is not the only start."""
    tables = []
    for region, own in with_columns(controls):
        values = np.array(sorted(region.values, key=lambda value: abs(value - middle[own][0])), dtype=float)[:, None]
        tables.append(values if region.values else middle[own] + np.array([[0.0], [0.4]]) * halves[own])
    return combinations(tables, _VALUE_CHOICES)


def _at_rest(dynamics: Dynamics, anchor: Floats, scales: Floats, ease: Floats) -> Floats | None:
    """By Gauss and Newton's method: first drawn to the anchor, and then left to settle."""
    point, size = anchor, len(dynamics.low)
    for step in range(_NEWTON_STEPS):
        move, slopes = linearised(dynamics, point, scales)
        if not np.isfinite(slopes).all():
            return None
        slopes = slopes * scales / scales[:size, None]
        lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)
        error, slopes = move / scales[:size] / lengths, slopes / lengths[:, None] * ease
        if np.abs(error).max() < _SETTLED:
            return point
        back = (anchor - point) / scales / np.maximum(ease, 1) if step < _DRAWN_STEPS else np.zeros(len(point))
        change = (back - np.linalg.pinv(slopes, 1e-9) @ (error + slopes @ back)) * ease
        point = point + change * scales / max(2 * np.abs(change).max(), 1)
    return None


def _trim(dynamics: Dynamics, point: Floats, scales: Floats) -> Trim | None:
    size = len(dynamics.low)
    point = np.where(np.abs(point) < 1e-12 * scales, 0.0, point)
    rest, held = wrapped(dynamics.model.periodic, point[:size]), point[size:]
    if not (dynamics.level(rest[:, None])[0] < -_LEAST_ROOM and dynamics.in_window(rest[None])[0]):
        return None
    boxes = []
    for region, own in with_columns(dynamics.model.controls):
        if (box := _saturation(region, held[own], scales[size:][own])) is None:
            return None
        boxes.append(box)
    return trim_of(dynamics, Law(rest, held, np.zeros((len(held), size)), np.vstack(boxes)))


def trim_of(dynamics: Dynamics, law: Law) -> Trim:
    size, spans = len(law.rest), np.diff(law.saturation)[:, 0]
    scales = np.r_[dynamics.widths, np.where(np.isfinite(spans) & (spans > 0), spans, 1 + np.abs(law.input))]
    slopes = linearised(dynamics, np.r_[law.rest, law.input], scales)[1]
    return Trim(law.rest, law.input, law.saturation, slopes[:, :size] + np.eye(size), slopes[:, size:] * (spans > 0))


def _saturation(region: Region, held: Floats, halves: Floats) -> Floats | None:
    """A box in the control's set, about the held input."""
    if region.values:
        return np.array([[held[0], held[0]]])
    outer = np.column_stack(outward(region.limits))
    box = np.where(np.isinf(outer), outer, np.column_stack(inward(region.limits)))
    for _ in range(_SHRINKINGS):
        if (np.minimum(held - box[:, 0], box[:, 1] - held) < _LEAST_ROOM * halves).any():
            return None
        if is_allowed(region, box):
            return np.asarray(box)
        box = held[:, None] + 0.95 * np.clip(box - held[:, None], -10 * halves[:, None], 10 * halves[:, None])
    return None
