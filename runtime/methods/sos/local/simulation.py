"""Where the states that stay safe seem to lie, by simulation. No proof rests on this."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.scaling import Scaling
from dsps.runtime.methods.sos.local.point_clouds import FEW_MEMBERS, PointCloud, cloud_about, cloud_in, to_unit
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import extreme_samples
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

_POINTS, _POINTS_OF_MANY, _MANY_STATES = 2**13, 2**15, 4
_ZOOM_POINTS = 2**10
_EXTREMES = 4  # of a mode's disturbances
_MOST_MOVES = 8  # that are weighed in one step, as a rule; a model with more gets fewer points
_LEAST_STEPS, _MOST_STEPS = 30, 1000
_MOST_TRIED = 2e7  # moves, in all the runs from one cloud
_RARE = 2e-3  # the runs have settled once no greater share of them is lost in the later half of the steps
_ZOOMS = 0.3 ** np.arange(1, 16)  # shares of the safe set's box
_MOST_RESTS = 4
_MOST_WIDENINGS = 8
_NUDGE = 1e-5  # of a radius, for a slope
_LEAST_PACE = 1e-3
_SETTLED = 0.1  # a gain in the logarithm of the volume


class SampledBasin(NamedTuple):
    cloud: PointCloud
    survives: Flags

    @property
    def members(self) -> Floats:
        return self.cloud.points[self.survives]

    @property
    def log_volume(self) -> float:
        return self.cloud.log_volume(int(self.survives.sum()))


class Simulation:
    def __init__(self, dynamics: Dynamics, budget: Budget) -> None:
        self.dynamics, self.budget = dynamics, budget
        self._tables = [extreme_samples(mode.disturbances, _EXTREMES) for mode in dynamics.model.modes]
        count = _POINTS if len(dynamics.low) < _MANY_STATES else _POINTS_OF_MANY
        self.count = max(count * _MOST_MOVES // max(sum(map(len, self._tables)), _MOST_MOVES), _ZOOM_POINTS)

    def successors(self, points: Floats) -> tuple[Floats, Flags]:
        with np.errstate(all="ignore"):
            return self.dynamics.successors(points, np.empty((len(points), 0)), self._tables)

    @cached_property
    def _stable_and_hovering(self) -> list[Floats]:
        from dsps.runtime.methods.funnel.convex.equilibria import (
            find_rests,  # only here, since its package is slow to load
        )

        with np.errstate(all="ignore"):
            found = find_rests(self.dynamics, self.budget, None)
        return [points[self.dynamics.in_window(points)][:_MOST_RESTS] for points in (found.stable, found.hoverings)]

    @property
    def has_stable_rest(self) -> bool:
        return bool(len(self._stable_and_hovering[0]))

    @property
    def rests(self) -> Floats:
        """The stable ones, or else points about which runs hover."""
        stable, hoverings = self._stable_and_hovering
        return stable if len(stable) else hoverings

    @cached_property
    def basin(self) -> SampledBasin | None:
        """All that survive, if points of the safe set meet enough of them. Otherwise the most about any one rest."""
        self.budget.report("simulating")
        points = self.dynamics.safe_points(self.count)
        if len(members := points[self.survives(points)]) >= FEW_MEMBERS:
            return self._widened(members)
        return max(filter(None, map(self._near, self.rests)), key=lambda basin: basin.log_volume, default=None)

    def about(self, members: Floats) -> SampledBasin:
        cloud = cloud_about(members, self.count)
        return SampledBasin(cloud, self.survives(cloud.points))

    def pace(self, points: Floats, scaling: Scaling) -> float:
        """A usual step's length in the box's radii, up to 1. A quickly sampled plant leaves that much less margin."""
        following, is_open = self.successors(points)
        lengths = np.linalg.norm(to_unit(following, scaling) - to_unit(points, scaling), axis=2)[is_open]
        return float(np.clip(np.median(lengths), _LEAST_PACE, 1)) if len(lengths) else 1.0

    def contraction(self, rest: Floats, scaling: Scaling) -> float:
        """The largest size of an eigenvalue of any move that is open at the rest."""
        nudges = _NUDGE * np.diag(np.array(scaling.radius, dtype=float))
        following, is_open = self.successors(np.vstack([rest, rest + nudges]))
        slopes = (following[:, 1:] - following[:, :1]) / nudges.diagonal()
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes[is_open[:, 0]]))).max(initial=0))

    def _near(self, rest: Floats) -> SampledBasin | None:
        for zoom in _ZOOMS:
            points = cloud_in(rest, np.diag(zoom * self.dynamics.widths), _ZOOM_POINTS).points
            if len(members := points[self.survives(points)]) >= FEW_MEMBERS:
                return self._widened(members)
        return None

    def _widened(self, members: Floats) -> SampledBasin | None:
        basin = None
        for _ in range(_MOST_WIDENINGS):
            before, wider = basin, self.about(members)
            if len(members := wider.members) < FEW_MEMBERS:
                break
            basin = wider
            if before and basin.log_volume < before.log_volume + _SETTLED:
                break
        return basin

    def survives(self, points: Floats) -> Flags:
        """Every other run takes the move that leads nearest to the border, and the rest keep to one while they can."""
        rows, lost, tried = np.arange(len(points)), [], 0
        survives = np.zeros(len(points), dtype=bool)
        for step in range(_MOST_STEPS):
            is_kept = self.dynamics.is_safe(points) & self.dynamics.in_window(points)
            rows, points = rows[is_kept], points[is_kept]
            lost.append(len(is_kept) - len(rows))
            if not len(rows) or self.budget.stop_reason:
                return survives
            tried += len(rows) * sum(map(len, self._tables))
            if step >= _LEAST_STEPS and (sum(lost[step // 2 :]) <= _RARE * len(rows) or tried > _MOST_TRIED):
                break
            points = self._next(points, rows)
        survives[rows] = True
        return survives

    def _next(self, points: Floats, rows: Integers) -> Floats:
        following, is_open = self.successors(points)
        if len(following) == 1:
            return np.asarray(following[0])
        harm = self.dynamics.level(following.reshape(-1, points.shape[1]).T).reshape(is_open.shape)
        habit = (np.arange(len(following))[:, None] + rows // 2) % len(following)
        choice = np.where(is_open, np.where(rows % 2, habit, harm), -np.inf).argmax(axis=0)
        return np.asarray(following[choice, np.arange(len(points))])
