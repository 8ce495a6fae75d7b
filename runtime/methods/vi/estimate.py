"""The set and the strategies that V on a grid stands for."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dsps.runtime.methods.vi.bellman import bounded
from dsps.runtime.methods.vi.grid import Grid
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import input_samples
from dsps.runtime.simulation.closed_loop import Game
from dsps.runtime.support.arrays import Flags, Floats


class ValueFunction:
    def __init__(self, dynamics: Dynamics, domain: Floats, values: Floats, settings: Mapping[str, Any]) -> None:
        self._dynamics, self._values, self._settings = dynamics, values, settings
        self.grid = Grid(domain, values.shape, dynamics.tolerance)

    @cached_property
    def signed(self) -> Floats:
        """Crosses zero at the set's border.

        A discounted V is never negative, so there the nearest safe nodes vote.
        """
        if self._settings["alpha"] == 1:
            return self._values
        votes = np.sign(self._values)
        votes *= 2
        votes -= 1
        first, *others = self.grid.axes
        batch = max(1, 2**20 * len(first) // votes.size)
        for rows in (slice(start, start + batch) for start in range(0, len(first), batch)):
            unsafe = self._dynamics.level(np.ix_(first[rows], *others)) > self._dynamics.tolerance
            np.copyto(votes[rows], 1e-6, where=unsafe)
        return votes

    @cached_property
    def game(self) -> Game:
        def harm(points: Floats) -> Floats:
            level = self._dynamics.level(points.T)
            value = self.grid.interpolate(self._values, points)
            floor = bounded(level, 1.0, self._dynamics.tolerance)
            return np.where(np.isinf(value), floor, np.maximum(value, floor)) + 1e-7 * floor  # for where V is flat

        tables = [input_samples(mode.disturbances, self._settings["samples"]) for mode in self._dynamics.model.modes]
        return Game(self._dynamics, tables, harm)

    @cached_property
    def control_samples(self) -> Floats:
        return input_samples(self._dynamics.model.controls, self._settings["samples"])

    def contains(self, points: Floats) -> Flags:
        inside = self._dynamics.is_safe(points)
        inside[inside] = self.is_below_zero(points[inside])
        return inside

    def is_below_zero(self, points: Floats) -> Flags:
        return self.grid.interpolate(self.signed, points) <= self._dynamics.tolerance
