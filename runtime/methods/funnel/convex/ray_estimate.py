"""A quick estimate of the largest polytope that a system keeps, along rays. It only steers the choice of ranges."""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.cores.forms import NoisyMap, Rows
from dsps.runtime.checkers.cores.system import ModeCell, System
from dsps.runtime.methods.funnel.convex.equilibria import LEAST_DECAY
from dsps.runtime.support.arrays import Floats

EDGE = 0.999  # of the cube, which a core must keep inside
INFEASIBLE = -1e6  # below any logarithm of a volume
_RAYS = 768
_TIMES_PER_OCTAVE = 8
_TIME_CONSTANTS = 7  # after which a run is forgotten
_MOST_STEPS_HELD = 8
_MOST_POWER = 4  # of a ray's length; the true power, in many states, would leave all to a few rays
_NEAR = 1e-6  # of the cube: a guard this near the rest may pass through it
_RESHAPINGS = 4


def _own_constraints(branch: ModeCell) -> Rows:
    """Without those that repeat a row of its guard. The others are taken to hold beyond the guard too."""
    (normals, offsets), guard = branch.needs, branch.guard
    factors = normals @ guard.normals.T / (guard.normals**2).sum(axis=1)
    gaps = np.abs(normals[:, None] - factors[..., None] * guard.normals).sum(axis=2)
    sizes = np.abs(normals).sum(axis=1, keepdims=True)
    is_repeat = ((factors > 0) & (gaps + factors * guard.offsets <= offsets[:, None]) & (gaps < _NEAR * sizes)).any(
        axis=1
    )
    return Rows(normals[~is_repeat], offsets[~is_repeat])


def central(system: System) -> System:
    """With only the branches that apply at the rest, if any does."""
    near = [b for b in system.branches if (b.guard.offsets >= -_NEAR * np.abs(b.guard.normals).sum(axis=1)).all()]
    return system._replace(branches=tuple(near or system.branches))


def mean_step(system: System) -> NoisyMap:
    steps = central(system).steps
    matrix, shift = np.mean([step.matrix for step in steps], axis=0), np.mean([step.shift for step in steps], axis=0)
    return NoisyMap(matrix, shift, np.hstack([step.noise for step in steps]) / len(steps))


def decay_of(matrix: Floats) -> float:
    """The share of itself that the slowest motion loses in a step."""
    return 1 - float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else -math.inf


def is_finite(system: System) -> bool:
    parts = [
        system.needs,
        *(part for branch in system.branches for part in (branch.guard, branch.needs, *branch.steps)),
    ]
    return all(np.isfinite(array).all() for part in parts for array in part)


def sampled_powers(matrix: Floats) -> tuple[Floats, Floats]:
    """Powers at times ever farther apart, and the number of steps that each stands for."""
    horizon = len(matrix) + _TIME_CONSTANTS / decay_of(matrix)
    powers, strides, leap, stride, time = [np.eye(len(matrix))], [1], matrix, 1, 0
    while time < horizon:
        time += stride
        powers.append(powers[-1] @ leap)
        if time >= 2 * _TIMES_PER_OCTAVE * stride:
            leap, stride = leap @ leap, 2 * stride
        strides.append(stride)
    return np.array(powers), np.array(strides, dtype=float)


class RayEstimate(NamedTuple):
    """{z : normals @ z <= 1}. If `room` is not positive the noise's reach breaks a row, by that share of it."""

    normals: Floats
    room: float

    @classmethod
    def of(cls, system: System) -> "RayEstimate":
        """Each step is held for ever. Where guards choose among them, their mean is."""
        branches = central(system).branches
        cube = Rows.cube(system.needs.normals.shape[1], EDGE)
        rows = Rows.joined([cube, system.needs, *map(_own_constraints, branches)])
        is_free = not any(len(branch.guard.offsets) for branch in branches)
        steps = central(system).steps[:_MOST_STEPS_HELD] if is_free else [mean_step(system)]
        if not is_finite(system) or min(decay_of(step.matrix) for step in steps) < LEAST_DECAY:
            return cls(rows.normals, -math.inf)
        normals, offsets = (
            np.concatenate(parts) for parts in zip(*(_tightened_rows(step, rows) for step in steps), strict=True)
        )
        sizes = np.maximum(np.abs(rows.offsets), np.abs(rows.normals).sum(axis=1) * _NEAR)
        return cls((normals / offsets[..., None]).reshape(-1, rows.normals.shape[1]), float((offsets / sizes).min()))

    def ends(self, rays: Floats) -> Floats:
        return np.asarray(rays / self._gauges(rays)[:, None])

    def score(self, rays: Floats) -> float:
        """About the logarithm of the volume, less a constant. With no room, it still rises as the room does."""
        if not self.room > 0:
            return INFEASIBLE - math.log1p(-self.room) if self.room <= 0 else -math.inf
        size = rays.shape[1]
        power = min(size, _MOST_POWER)
        return float(size / power * np.log(np.mean(self._gauges(rays) ** -power)))

    def fitted_rays(self) -> Floats:
        """Rays whose ends spread evenly over the border."""
        size = self.normals.shape[1]
        sphere = np.random.default_rng(0).normal(size=(_RAYS // 2, size))
        sphere = np.vstack([sphere, -sphere]) / np.tile(np.linalg.norm(sphere, axis=1), 2)[:, None]
        rays = sphere @ np.linalg.inv(np.linalg.qr(self.normals, mode="r")).T
        for _ in range(_RESHAPINGS):
            rays = sphere @ np.linalg.qr(self.ends(rays) * math.sqrt(size / _RAYS), mode="r")
        return np.asarray(rays)

    def _gauges(self, rays: Floats) -> Floats:
        spend(1e-4 + 1e-9 * len(self.normals) * len(rays))
        return np.asarray((self.normals.astype("f4") @ rays.T.astype("f4")).max(axis=0), dtype=float)


def _tightened_rows(step: NoisyMap, rows: Rows) -> tuple[Floats, Floats]:
    powers, strides = sampled_powers(step.matrix)
    normals = rows.normals @ powers
    losses = (np.abs(normals @ step.noise).sum(axis=2) + normals @ step.shift) * strides[:, None]
    return normals, rows.offsets - (np.cumsum(losses, axis=0) - losses)
