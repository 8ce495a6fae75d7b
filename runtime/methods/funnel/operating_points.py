"""Operating points: states that some input holds still, and the plant's slopes there. No proof rests on this."""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.parts import Region, box_of, limits_of, with_columns
from dsps.compiler.model.periodic import short_way, wrapped
from dsps.runtime.checkers.backups import BackupLaw, is_allowed
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import combinations, inward, spread_points
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

HELD_SHARE = 0.1  # of a search's time, for equilibria at which each finite control has one value

_NUDGE, _SETTLED, _SAME = 1e-6, 1e-11, 1e-3  # shares of a half width
_NEWTON_STEPS, _DRAWN_STEPS = 40, 10  # in all; and the first ones, which are drawn to the anchor
_PROGRESS, _STALLED_STEPS = 0.99, 5  # it is given up after so many steps that leave that share of the error
_INPUT_EASE = 30.0  # Newton's method moves an input so much more readily than a state
_DEEP_STARTS, _OTHER_STARTS, _VALUE_CHOICES = 3, 8, 6
_LEAST_ROOM = 1e-9  # of the safe set's depth, and of a control's half width; either may stand for no limit
_SHRINKINGS = 60
_SCATTERED, _NEAR = 6, 0.25  # starts; and a share of the half widths


class OperatingPoint(NamedTuple):
    rest: Floats
    input: Floats
    saturation: Floats
    A: Floats
    B: Floats  # 0 for a finite control that is held
    axes: list[int]  # the states that are held; the others drift, or are out of the controls' reach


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


def disturbance_pushes(dynamics: Dynamics, rest: Floats, inputs: Floats) -> Floats:
    """(n, k): how far each disturbance's half range moves the next state, under the modes that fire."""
    pushes, columns = [np.zeros((len(rest), 1))], list(np.r_[rest, inputs][:, None])
    fires = dynamics.firing(columns)[1]
    for index, mode in enumerate(dynamics.model.modes):
        if mode.disturbances and np.any(fires[index]):
            low, high = outward(box_of(mode.disturbances))
            values = (low + high)[:, None] / 2 + np.c_[np.zeros(len(low)), np.diag((high - low) / 2)]
            moved = np.array(np.broadcast_arrays(*dynamics.step(index, columns, values), values[0])[:-1])
            pushes.append(np.nan_to_num(short_way(dynamics.model.periodic, (moved[:, 1:] - moved[:, :1]).T).T))
    return np.hstack(pushes)


class OperatingPointSearch:
    """Only the states at `axes` need be still. With `chatters`, a finite control may take any mean of its values."""

    def __init__(self, dynamics: Dynamics, axes: list[int], chatters: bool = False) -> None:
        self._dynamics, self._axes, self._chatters = dynamics, axes, chatters
        controls = dynamics.model.controls
        low, high = outward(limits_of(controls))
        is_bounded = np.isfinite(high - low)
        self._is_free = np.array([chatters or not region.values for region in controls for _ in region.variables], bool)
        self._halves = np.where(is_bounded & (high > low), (high - low) / 2, 1.0)
        self._middle = np.where(is_bounded, low + self._halves, np.clip(0, low + 1, high - 1))
        self.scales = np.r_[dynamics.widths / 2, self._halves]
        self._plain_ease = np.r_[np.isin(range(len(dynamics.low)), axes), self._is_free / _INPUT_EASE]
        self._ease = np.r_[np.isin(range(len(dynamics.low)), axes), _INPUT_EASE * self._is_free]

    def trims(self, anchors: Floats | None = None) -> Iterator[OperatingPoint | None]:
        """Well inside the safe set and the control set; the most central first. None for each try that finds none."""
        trims = list[OperatingPoint]()
        for anchor in usual_anchors(self._dynamics) if anchors is None else anchors:
            for start in self.input_starts():
                point, error = self.nearest_rest(np.r_[anchor, start])
                trim = self._trim(point, anchors is None) if np.abs(error).max(initial=0) < _SETTLED else None
                is_new = trim and not any(_is_same(trim, other, self.scales) for other in trims)
                trims += [trim] if trim and is_new else []
                yield trim if is_new else None
                if trim and self._is_free.all():  # the other starts are for other values of a finite control
                    break

    def scattered(self, near: OperatingPoint | None, seed: int) -> Iterator[OperatingPoint | None]:
        """From states and inputs all over their ranges, or else about one trim."""
        middle = np.r_[(self._dynamics.low + self._dynamics.high) / 2, self._middle]
        centre, reach = (np.r_[near.rest, near.input], _NEAR * self.scales) if near else (middle, self.scales)
        if near:  # an input that is near its limit gets small moves, since the best point is often there
            room = np.minimum(near.input - near.saturation[:, 0], near.saturation[:, 1] - near.input)
            reach[len(near.rest) :] = np.minimum(reach[len(near.rest) :], room)
        reach = np.where(self._ease > 0, reach, 0.0)
        for anchor in (
            spread_points(centre - reach, centre + reach, _SCATTERED, seed) if near or self._is_free.all() else ()
        ):
            point, error = self.nearest_rest(anchor, is_drawn=False)
            yield self._trim(point, True) if np.abs(error).max(initial=0) < _SETTLED else None

    def input_starts(self) -> Floats:
        """A thrust of u^2 has no slope at 0, so the middle is not the only start."""
        tables, middle = [], self._middle
        for region, own in with_columns(self._dynamics.model.controls):
            values = np.array(sorted(region.values, key=lambda value: abs(value - middle[own][0])), dtype=float)
            is_held = region.values and not self._chatters
            tables.append(values[:, None] if is_held else middle[own] + np.array([[0.0], [0.4]]) * self._halves[own])
        return combinations(tables, _VALUE_CHOICES)

    def nearest_rest(self, anchor: Floats, is_drawn: bool = True) -> tuple[Floats, Floats]:
        """States and inputs, and how far each held state is from still.

        By Gauss and Newton's method: first drawn to the anchor's states, if it `is_drawn`, and then left to settle.
        """
        point, axes, scales, ease = anchor, self._axes, self.scales, self._ease if is_drawn else self._plain_ease
        least, stalled = np.inf, 0
        for step in range(_NEWTON_STEPS):
            move, slopes = linearised(self._dynamics, point, scales)
            if not np.isfinite(slopes[axes]).all():
                return point, np.full(len(axes), np.inf)
            slopes = slopes[axes] * scales / scales[axes, None]
            lengths = np.maximum(np.linalg.norm(slopes, axis=1), 1e-9)
            error, slopes = move[axes] / scales[axes] / lengths, slopes / lengths[:, None] * ease
            size = np.abs(error).max(initial=0)
            least, stalled = (size, 0) if size < _PROGRESS * least or step < _DRAWN_STEPS else (least, stalled + 1)
            if size < _SETTLED or stalled == _STALLED_STEPS:
                break
            back = (
                (anchor - point) / scales / np.maximum(ease, 1)
                if step < _DRAWN_STEPS and is_drawn
                else np.zeros(len(point))
            )
            change = (back - np.linalg.pinv(slopes, 1e-9) @ (error + slopes @ back)) * ease
            point = point + change * scales / max(2 * np.abs(change).max(), 1)
        return point, error

    def _trim(self, point: Floats, must_be_seen: bool) -> OperatingPoint | None:
        dynamics, size = self._dynamics, len(self._dynamics.low)
        point = np.where(np.abs(point) < 1e-12 * self.scales, 0.0, point)
        rest, held = wrapped(dynamics.model.periodic, point[:size]), point[size:]
        if not dynamics.level(rest[:, None])[0] < -_LEAST_ROOM or (
            must_be_seen and not dynamics.in_window(rest[None])[0]
        ):
            return None
        boxes = [np.empty((0, 2))]
        for region, own in with_columns(dynamics.model.controls):
            if region.values and self._chatters:
                box = chattering_range(region) if region.values[0] <= held[own][0] <= region.values[-1] else None
            else:
                box = saturation_about(region, held[own], self._halves[own])
            if box is None:
                return None
            boxes.append(box)
        return trim_of(dynamics, BackupLaw(rest, held, np.zeros((len(held), size)), np.vstack(boxes)), self._axes)


def in_time(trims: Iterator[OperatingPoint | None], budget: Budget) -> Iterator[OperatingPoint]:
    while not budget.stop_reason:
        tried: list[OperatingPoint | None] = []
        with budget.cutting_short():
            tried = list(islice(trims, 1))
        if not tried:
            return
        yield from filter(None, tried)


def _is_same(trim: OperatingPoint, other: OperatingPoint, scales: Floats) -> bool:
    return bool((np.abs(np.r_[trim.rest - other.rest, trim.input - other.input]) <= _SAME * scales).all())


def usual_anchors(dynamics: Dynamics) -> Floats:
    points = dynamics.safe_points(512)
    central = np.array([(dynamics.low + dynamics.high) / 2, np.clip(0, dynamics.low, dynamics.high)])
    deepest = points[np.argsort(dynamics.level(points.T))[:_DEEP_STARTS]]
    return np.vstack([central[dynamics.is_safe(central)], deepest, points[:_OTHER_STARTS]])


def trim_of(dynamics: Dynamics, law: BackupLaw, axes: list[int]) -> OperatingPoint:
    size, spans = len(law.rest), np.diff(law.saturation)[:, 0]
    scales = np.r_[dynamics.widths, np.where(np.isfinite(spans) & (spans > 0), spans, 1 + np.abs(law.input))]
    slopes = linearised(dynamics, np.r_[law.rest, law.input], scales)[1]
    return OperatingPoint(
        law.rest, law.input, law.saturation, slopes[:, :size] + np.eye(size), slopes[:, size:] * (spans > 0), axes
    )


def chattering_range(region: Region) -> Floats:
    """Of a law for a finite control: as far beyond its values as a rounding to the nearest can reach between them."""
    values = np.array(region.values, float)
    reach = np.diff(values).max(initial=0) / 2
    return np.array([[values[0] - reach, values[-1] + reach]])


def saturation_about(region: Region, held: Floats, halves: Floats) -> Floats | None:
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
