"""A flow in floating point: the Runge-Kutta pair of Dormand and Prince (1980), with a step of its own for each start.

Time runs from 0 to 1, in periods. The simulator has the same loop, compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Row i weighs the rates of the stages before stage i + 1. The last stage is the step's end.
STAGES = np.array(
    [
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
ERRORS = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
TOLERANCE = 1e-10  # for one step, as a share of the state's value plus its usual size
SHORTEST_STEP = 2.0**-44  # a run that needs a shorter one is blowing up, or leaving its domain
MOST_STEPS = 20_000
LEAST_GROWTH, MOST_GROWTH, CAUTION = 0.2, 5.0, 0.85  # of a step, from one try to the next
_BATCH = 2**14  # starts at once, so that the stages stay in the cache


class Integrator:
    """`field` gives whether the rates are defined, and then each. An end is NaN where the flow is undefined."""

    def __init__(self, field: Callable[..., list[NDArray[Any]]], period: float, sizes: Sequence[float]) -> None:
        self._field, self._period, self._sizes = field, period, np.array(sizes)[:, None]
        self.gave_up = False  # on some start, after MOST_STEPS; its end is NaN too

    def __call__(self, *starts: NDArray[Any]) -> list[Floats]:
        columns = np.broadcast_arrays(*starts)
        points = np.array(columns, dtype=float).reshape(len(starts), -1)
        ends = np.full((len(self._sizes), points.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            for first in range(0, points.shape[1], _BATCH):
                self._integrate(points[:, first : first + _BATCH], ends[:, first : first + _BATCH])
        return [end.reshape(columns[0].shape) for end in ends]

    def _integrate(self, starts: Floats, ends: Floats) -> None:
        now, held = starts[: len(ends)], starts[len(ends) :]
        rates, rows = self._rates(now, held), np.arange(starts.shape[1])
        left, step = np.ones(len(rows)), np.ones(len(rows))
        for _ in range(MOST_STEPS):
            trial, last_rates, error = self._try(now, held, rates, step * self._period)
            is_taken = error <= 1
            now, rates = np.where(is_taken, trial, now), np.where(is_taken, last_rates, rates)
            left = np.where(is_taken, left - step, left)
            if (is_undefined := np.isnan(error)).any():
                # A state may come to rest on the edge of a root, as a tank that runs dry does.
                now = np.where(is_undefined & (np.abs(now) < TOLERANCE**2 * self._sizes), 0.0, now)
                rates = self._rates(now, held)
            step = step * np.minimum(np.fmax(CAUTION * error**-0.2, LEAST_GROWTH), MOST_GROWTH)
            goes_on = (left > 0) & (step >= SHORTEST_STEP) & np.isfinite(rates).all(axis=0)
            step = np.minimum(step, left)
            if not goes_on.all():
                ends[:, rows[left <= 0]] = now[:, left <= 0]
                now, held, rates, left, step = (part[..., goes_on] for part in (now, held, rates, left, step))
                rows = rows[goes_on]
                if not len(rows):
                    return
        self.gave_up = True

    def _try(self, now: Floats, held: Floats, rates: Floats, seconds: Floats) -> tuple[Floats, Floats, Floats]:
        """The step's end, the rates there, and its error in tolerances."""
        stages = np.empty((len(ERRORS), *now.shape))
        stages[0] = rates
        for count, weights in enumerate(STAGES, 1):
            trial = now + seconds * np.einsum("s,sik->ik", weights[:count], stages[:count])
            stages[count] = self._rates(trial, held)
        error = np.abs(seconds * np.einsum("s,sik->ik", ERRORS, stages))
        return trial, stages[-1], (error / (self._sizes + np.abs(now))).max(axis=0) / TOLERANCE

    def _rates(self, now: Floats, held: Floats) -> Floats:
        defined, *columns = self._field(*now, *held)
        rates = np.empty_like(now)
        for axis, column in enumerate(columns):
            rates[axis] = column
        return rates if defined.all() else np.where(defined, rates, np.nan)
