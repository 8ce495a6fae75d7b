"""An estimate of the maximal set: the zero set of V on a grid."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dsps.dsl.settings import check_setting
from dsps.runtime.checkers.points import Points
from dsps.runtime.checkers.verdict import NotProved, Verdict
from dsps.runtime.methods.vi.estimate import ValueFunction
from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.sampling.inputs import lattice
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
    def _estimate(self) -> ValueFunction:
        return ValueFunction(self._dynamics, self.domain, self.values, self.settings)

    @property
    def _is_empty(self) -> bool:
        """Interpolation never goes below the lowest node."""
        return bool(self._estimate.signed.min() > self._dynamics.tolerance)

    def _contains(self, points: Floats) -> Flags:
        return self._estimate.contains(points)

    def _contains_between(self, low: Floats, high: Floats) -> Flags:
        """A box that is wider than a cell stands for a state that could not be placed."""
        return np.asarray(self._contains(low) & (high - low < self._estimate.grid.steps).all(axis=1))

    def _contains_exactly(self, points: Points) -> Flags:
        return self._estimate.is_below_zero(points.low)

    def _control(self, points: Floats, wanted: Floats | None) -> Floats:
        inputs = self._estimate.control_samples
        if wanted is None:
            return self._estimate.game.best_of(inputs)(points)
        harms = self._estimate.game.harms_of(points, inputs)
        allowed = harms <= np.maximum(harms.min(axis=1, keepdims=True), 0)
        with np.errstate(over="ignore"):
            distances = np.hypot.reduce(np.abs(wanted[:, None] - inputs), axis=2)
        return np.asarray(inputs[np.lexsort((distances, ~allowed), axis=1)[:, 0]])

    def _field(self, points: Floats) -> Floats:
        return self._estimate.grid.interpolate(self.values, points)

    def _verify(self) -> Verdict:
        raise NotProved("value iteration gives an estimate, which has no proof; run with --method pave")

    def _check_set(self) -> None:
        self._require_box()
        require_array(self.domain, "domain", (len(self.states), 2))
        require_array(self.values, "values", [None] * len(self.states))
        if min(self.values.shape) < 2 or (self.domain[:, 0] >= self.domain[:, 1]).any():
            raise ValueError("the grid is empty")
        if not {"alpha", "samples"} <= self.settings.keys():
            raise ValueError("the settings are missing")
        for name in ("alpha", "samples"):
            check_setting(self.method, name, self.settings[name])
        require_count(self.sweeps, "sweeps")

    def _table(self) -> SetTable:
        nodes, values = lattice(self._estimate.grid.axes), self.values.ravel()
        return SetTable([*self.states, "value"], np.c_[nodes, values])

    def _data(self) -> Mapping[str, Any]:
        return {"domain": self.domain, "values": self.values}


RESULT = GridResult
