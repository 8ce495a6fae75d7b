"""An estimate of the maximal set: the zero set of V on a grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dsps.dsl.settings import check_setting
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.methods.vi.bellman import bounded
from dsps.runtime.methods.vi.grid import Grid
from dsps.runtime.results.result import Result, Table
from dsps.runtime.sampling.inputs import input_samples, lattice
from dsps.runtime.simulation.closed_loop import Game
from dsps.runtime.support.arrays import Flags, Floats, require_array, require_count


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GridResult(Result):
    method = "vi"
    guarantees = ("estimate",)
    extra_keys = ("sweeps",)

    values: Floats  # V, with one axis for each state
    domain: Floats  # (n, 2)
    sweeps: int

    @cached_property
    def _grid(self) -> Grid:
        return Grid(self.domain, self.values.shape, self._dynamics.tolerance)

    @cached_property
    def _signed(self) -> Floats:
        """Crosses zero at the set's border.

        A discounted V is never negative, so there the nearest safe nodes vote.
        """
        if self.settings["alpha"] == 1:
            return self.values
        votes = np.sign(self.values)
        votes *= 2
        votes -= 1
        first, *others = self._grid.axes
        batch = max(1, 2**20 * len(first) // votes.size)
        for rows in (slice(start, start + batch) for start in range(0, len(first), batch)):
            unsafe = self._dynamics.level(np.ix_(first[rows], *others)) > self._dynamics.tolerance
            np.copyto(votes[rows], 1e-6, where=unsafe)
        return votes

    @cached_property
    def _game(self) -> Game:
        def harm(points: Floats) -> Floats:
            level = self._dynamics.level(points.T)
            value = self._grid.interpolate(self.values, points)
            floor = bounded(level, 1.0, self._dynamics.tolerance)
            return np.where(np.isinf(value), floor, np.maximum(value, floor)) + 1e-7 * floor  # for where V is flat

        tables = [input_samples(mode.disturbances, self.settings["samples"]) for mode in self.model.modes]
        return Game(self._dynamics, tables, harm)

    @cached_property
    def _control_samples(self) -> Floats:
        return input_samples(self.model.controls, self.settings["samples"])

    @property
    def _is_empty(self) -> bool:
        """Interpolation never goes below the lowest node."""
        return bool(self._signed.min() > self._dynamics.tolerance)

    def _contains(self, points: Floats) -> Flags:
        inside = self._dynamics.is_safe(points)
        inside[inside] = self._is_below_zero(points[inside])
        return inside

    def _contains_exactly(self, points: Points) -> Flags:
        return self._is_below_zero(points.low)

    def _is_below_zero(self, points: Floats) -> Flags:
        return self._grid.interpolate(self._signed, points) <= self._dynamics.tolerance

    def _control(self, points: Floats, wanted: Floats | None) -> Floats:
        inputs = self._control_samples
        if wanted is None:
            return self._game.best_of(inputs)(points)
        harms = self._game.harms_of(points, inputs)
        allowed = harms <= np.maximum(harms.min(axis=1, keepdims=True), 0)
        with np.errstate(over="ignore"):
            distances = np.hypot.reduce(np.abs(wanted[:, None] - inputs), axis=2)
        return np.asarray(inputs[np.lexsort((distances, ~allowed), axis=1)[:, 0]])

    def _field(self, points: Floats) -> Floats:
        return self._grid.interpolate(self.values, points)

    def _verify(self) -> Verdict:
        raise NotProved("value iteration gives an estimate, which has no proof; run with --method pave")

    def _check_set(self) -> None:
        require_array(self.domain, "domain", (len(self.states), 2))
        require_array(self.values, "values", [None] * len(self.states))
        if min(self.values.shape) < 2 or (self.domain[:, 0] >= self.domain[:, 1]).any():
            raise ValueError("the grid is empty")
        if not {"alpha", "samples"} <= self.settings.keys():
            raise ValueError("the settings are missing")
        for name in ("alpha", "samples"):
            check_setting(self.method, name, self.settings[name])
        require_count(self.sweeps, "sweeps")

    def _table(self) -> Table:
        nodes, values = lattice(self._grid.axes), self.values.ravel()
        return Table([*self.states, "value"], np.c_[nodes, values])

    def _data(self) -> Mapping[str, Any]:
        return {"domain": self.domain, "values": self.values}


RESULT = GridResult
