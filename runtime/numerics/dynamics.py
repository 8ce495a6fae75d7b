"""A model in floating point, on arrays of states, through its numexpr kernels."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsps.compiler.algebra.conditions import with_values
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.algebra.limits import Box, is_bounded
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import variables_of
from dsps.compiler.targets.kernels import compile_kernels, to_kernel
from dsps.compiler.targets.tape import record
from dsps.runtime.sampling.estimates import ROUNDS, logarithm
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.sampling.samplers import SPARSE_SHARE, Sampler, sampler_for
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_SERIAL_POINTS = 2047  # for more, numexpr starts threads, which cost more than a sampler's short calls gain
_TRIES_PER_DRAW = 16  # a sampler's point costs more than a try
_HUGE = 1e30  # a tenth power of this is near the largest double
_LEAST_DRAWS = 64
_MOST_SEEDS = 512
_EXTREME_POWER = 64  # of two


class Dynamics:
    """`columns` are one array for each variable; they broadcast together.

    Points are drawn from `low` to `high`: the safe set's box, or an `extent` that stands for it. Safe states may lie
    beyond.
    """

    def __init__(self, model: Model, extent: Box | None = None) -> None:
        self.model = model
        self.kernels = compile_kernels(model)
        safe, extent = model.safe, extent or extent_of(model.safe)
        is_own_box = extent == (safe.window or safe.limits)
        # The part that is sampled and measured. A periodic range cuts the safe set as a window does.
        self.measured = replace(safe, window=extent, is_box=safe.is_box and is_own_box)
        if is_own_box and not model.periodic:
            self.measured = safe
        self.may_overflow = not is_bounded(safe.limits)
        self.low, self.high = outward(extent)
        self.widths = self.high - self.low
        # What rounding can do to a level or to a share of the box; more, far from the origin.
        self.tolerance = 1e-10 + 2.0**-47 * float((np.maximum(-self.low, self.high) / self.widths).max())
        order = {variable: place for place, variable in enumerate(model.variables)}
        self.disturbance_places = [[order[v] for v in variables_of(mode.disturbances)] for mode in model.modes]
        self._sampler: Sampler | None = None
        self.simulator_gave_up = False

    @property
    def gave_up(self) -> bool:
        """Whether some run so far met a flow that is too fast to integrate, and was taken to have escaped."""
        return self.kernels.gave_up or self.simulator_gave_up

    @cached_property
    def _safe_kernel(self) -> Callable[..., Any]:
        """In units near the box's own where those are extreme, since a mere cube of 1e170 overflows."""
        safe, powers = self.model.safe, np.frexp(np.maximum(-self.low, self.high))[1].tolist()
        if max(map(abs, powers)) < _EXTREME_POWER:
            return self.kernels.safe
        scaled = {
            symbol: to_rational(Fraction(2) ** k) * symbol for symbol, k in zip(safe.symbols, powers, strict=True)
        }
        outputs = [with_values(safe.defined_when, scaled), *(substitute(h.expr, scaled) for h in safe.constraints)]
        kernel = to_kernel(record(outputs, safe.symbols), [f"x{axis}" for axis in range(len(powers))])
        return lambda *columns: kernel(*(np.ldexp(column, -k) for column, k in zip(columns, powers, strict=False)))

    @cached_property
    def depths(self) -> Floats:
        """How far below zero each h_j goes. Dividing by it frees the level from the model's units."""
        if not self.model.safe.constraints:
            return np.empty(0)
        points = np.vstack([(self.low + self.high) / 2, spread_points(self.low, self.high, 1024)])
        values = np.nan_to_num(np.array(self._safe_kernel(*points.T)[1:]), nan=0.0, posinf=0.0, neginf=0.0)
        deepest, largest = -values.min(axis=1), np.abs(values).max(axis=1)
        return np.where(deepest > 0, deepest, np.where(largest > 0, largest, 1.0))

    def level(self, columns: Sequence[ArrayLike] | Floats) -> Floats:
        """At most 0 just on the safe set, about -1 at its deepest, and infinite where undefined."""
        defined, *values = self._safe_kernel(*columns)
        with np.errstate(all="ignore"):
            # With no constraint, only a state that is no number is unsafe.
            level = values[0] / self.depths[0] if values else sum(0 * np.asarray(column) for column in columns) - 1.0
            for value, depth in zip(values[1:], self.depths[1:], strict=True):
                level = np.maximum(level, value / depth)
        sound = np.isfinite(level) & defined
        return np.asarray(level if sound.all() else np.where(sound, level, np.inf))

    def is_safe(self, points: Floats) -> Flags:
        return self.level(points.T) <= 0

    def has_overflowed(self, before: Floats, after: Floats) -> Flags:
        """Of steps that seem to escape: whether they only went beyond the doubles, in a safe set that does too."""
        if not self.may_overflow:
            return np.zeros(len(after), dtype=bool)
        safe, most = self.model.safe, np.finfo(float).max
        is_lost, known = np.asarray(np.isnan(after).any(axis=1)), np.nan_to_num(after, posinf=np.inf, neginf=-np.inf)
        may_be_safe = Boxes(safe.symbols, known.clip(max=most), known.clip(min=-most)).truth(safe.condition).possibly
        is_huge = np.abs(np.where(is_lost[:, None], before, known)).max(axis=1) > _HUGE
        return np.asarray(is_huge & (is_lost | may_be_safe))

    def in_window(self, points: Floats) -> Flags:
        """Of safe states: whether volumes count them."""
        if self.measured.window is None:
            return np.ones(len(points), dtype=bool)
        low, high = outward(self.measured.window)
        return np.asarray(((low <= points) & (points <= high)).all(axis=1))

    def safe_points(self, count: int) -> Floats:
        """Up to `count` points spread over the safe set."""
        found: list[Floats] = []
        while sum(map(len, found)) < count and len(found) < min(max(2**21 // count, ROUNDS), _MOST_SEEDS):
            found.append(self.safe_draw(count, seed=len(found))[0])
        return np.vstack(found)[:count]

    def safe_draw(self, tries: int, seed: int) -> tuple[Floats, float]:
        """Uniform safe points, and the share that each has of the set that they were drawn from."""
        if sampler := self.sparse_sampler():
            count = max(tries // _TRIES_PER_DRAW, _LEAST_DRAWS)
            points, weight = sampler.draw(count, seed)
        else:
            count, points, weight = tries, spread_points(self.low, self.high, tries, seed), 1.0
        return (points[self.is_safe(points)] if len(points) else points), weight / count

    def sparse_sampler(self, budget: Budget | None = None) -> Sampler | None:
        """None if points spread over the box are safe often enough. The first call's budget bounds the measuring."""
        if self._sampler is None and self._is_sparse:
            self._sampler = sampler_for(self.measured, self._level_in_batches, budget)
        return self._sampler

    def _level_in_batches(self, points: Floats) -> Floats:
        batches = np.array_split(points, len(points) // _SERIAL_POINTS + 1)
        return np.concatenate([self.level(batch.T.copy()) for batch in batches])

    @cached_property
    def _is_sparse(self) -> bool:
        return bool(self.is_safe(spread_points(self.low, self.high, 4096)).mean() < SPARSE_SHARE)

    @property
    def log_box_volume(self) -> float:
        return sum(map(logarithm, self.widths))

    def firing(self, columns: Sequence[ArrayLike]) -> tuple[Flags, list[Flags]]:
        """From states and controls: where the guards are defined, and where each mode may fire."""
        defined, *fires = self.kernels.guards(*columns)
        return defined, fires

    def step(self, mode: int, columns: Sequence[ArrayLike], disturbances: Sequence[ArrayLike] | Floats) -> list[Floats]:
        """From states and controls: the next states' columns, NaN where an update is undefined."""
        inputs: list[Any] = [*columns, *[0.0] * (len(self.model.variables) - len(columns))]
        for place, column in zip(self.disturbance_places[mode], disturbances, strict=True):
            inputs[place] = column
        defined, *following = self.kernels.updates[mode](*inputs)
        return following if defined.all() else [np.where(defined, column, np.nan) for column in following]

    def successors(self, states: Floats, controls: Floats, tables: Sequence[Floats]) -> tuple[Floats, Flags]:
        """Every move: each mode with each row of its table of disturbances, in that order.

        Returns the next states (moves, k, n), and whether each move is open (moves, k).
        """
        columns = [*states.T, *controls.T]
        defined, fires = self.firing(columns)
        following = np.empty((sum(map(len, tables)), *states.shape))
        is_open = np.empty(following.shape[:2], dtype=bool)
        first = 0
        for mode, table in enumerate(tables):
            rows = slice(first, first := first + len(table))
            is_open[rows] = fires[mode] | ~defined
            for axis, column in enumerate(self.step(mode, columns, table.T[:, :, None])):
                following[rows, :, axis] = column
        following[:, ~np.broadcast_to(defined, len(states))] = np.nan
        return following, is_open
