"""Moves starts to where their simulated runs come nearest to an escape. No proof rests on this."""

from itertools import pairwise

import numpy as np

from dsps.runtime.methods.initial_set.members import InitialSet
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation.open_loop import advance_polling, harmful_disturbances
from dsps.runtime.simulation.simulator import LANES, Ensemble, assemble
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_SPANS = (0, 4, 16, 48, 144, 432)  # of steps. Each is climbed alone, so that an early peak does not hide a late one
_ROUNDS, _MOST_DISTURBANCES = 6, 8
_NUDGE = 1e-4  # of the set's width, for a slope
_STRIDES = np.geomspace(0.02, 20, 6)[:, None]  # in widths of the set
_GREEDY = -1.0  # as a lane's renewal


class Falsifier:
    def __init__(self, dynamics: Dynamics, starts: InitialSet, budget: Budget) -> None:
        self._starts, self._budget = starts, budget
        self._machine = assemble(dynamics, harmful_disturbances(dynamics, 2, _MOST_DISTURBANCES))

    def worst(self, points: Floats) -> Floats:
        """The worst start found for each span of steps, the worst first. `points` are members."""
        anchor, peaks = points[0], self._peaks(points)
        for _ in range(_ROUNDS):
            rows = peaks.argmax(axis=0)
            points, peaks = points[rows], peaks[rows]
            if peaks.max() > 0 or self._budget.stop_reason or not self._starts.widths.any():
                break
            trials = self._starts.pulled_in(self._uphill(points, peaks.diagonal()), anchor)
            points, peaks = np.vstack([points, trials]), np.vstack([peaks, self._peaks(trials)])
        return points[list(dict.fromkeys(peaks.argmax(axis=0)[np.argsort(-peaks.max(axis=0))]))]

    def _uphill(self, points: Floats, heights: Floats) -> Floats:
        """Row k climbs span k: along the slope, as suits a ball, and to the corner that it points to."""
        starts, (count, size) = self._starts, points.shape
        nudged = self._peaks((points[:, None] + _NUDGE * np.diag(starts.widths)).reshape(-1, size))
        rises = nudged.reshape(count, size, count)[np.arange(count), :, np.arange(count)] - heights[:, None]
        rises = np.nan_to_num(rises, posinf=0.0, neginf=0.0)
        slopes = np.nan_to_num(rises / np.abs(rises).max(axis=1, keepdims=True))
        along = (points[:, None] + _STRIDES * (slopes * starts.widths)[:, None]).reshape(-1, size)
        corners = points + np.sign(slopes) * starts.widths
        return np.vstack([along, np.clip(np.vstack([along, corners]), starts.first, starts.last)])

    def _peaks(self, points: Floats) -> Floats:
        """(k, spans): the highest level of each run, under the worst one-step moves."""
        peaks = np.full((len(points), len(_SPANS) - 1), -np.inf)
        for first in range(0, len(points), LANES):
            block = np.array(points[first : first + LANES], order="C")
            choice, seeds, escape = np.zeros((3, len(block)), np.int64)
            lanes = Ensemble(block, np.full(len(block), _GREEDY), choice, seeds, np.empty(len(block)), escape)
            for span, (start, end) in enumerate(pairwise(_SPANS)):
                lanes.peak[:] = -np.inf
                advance_polling(self._machine, lanes, end - start, self._budget)
                peaks[first : first + LANES, span] = lanes.peak
        return peaks
