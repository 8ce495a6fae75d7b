"""The search for a settling core: a controller that holds the plant, and a shape for the box that it returns to."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.linalg

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.motion import Motion
from dsps.compiler.model.periodic import wrapped
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.cores.settling import LONGEST_STRIDE, SettlingCore, drifting_axes, kept_axes
from dsps.runtime.methods.funnel.lqr_search import first_laws, moves_at_rest
from dsps.runtime.methods.funnel.operating_points import (
    HELD_SHARE,
    OperatingPoint,
    OperatingPointSearch,
    calm_step,
    disturbance_pushes,
    in_time,
    usual_anchors,
)
from dsps.runtime.methods.funnel.searches.ranking import best_trims_first
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_FLOORS = (1e-3, 1e-4, 1e-2, 1e-5, 0.05, 0.2)  # of the states' widths, the likeliest first
_CALM_SHARE = 0.01  # of the box's shape, for where no disturbance reaches
_LEAST_STEPS, _STRIDES = 1024, 60
_TEST_POINTS, _FIRST_POINTS, _DRAWN_IN = 24, 6, 0.3  # of the way from the equilibrium to a safe state, at most
_MOST_TRIMS, _SETTLING_STEPS, _MOST_SWING_STEPS = 4, 200, 2048
_EDGE = 0.02  # of a state's width


class SettlingSearch:
    def __init__(self, dynamics: Dynamics, budget: Budget) -> None:
        self._dynamics, self._model, self._budget = dynamics, dynamics.model, budget
        self._motion, self._drifting = Motion(dynamics.model), drifting_axes(dynamics.model)
        limited = symbols_in(self._model.safe.condition)
        self._limited = {axis for axis in self._drifting if self._model.states[axis].symbol in limited}
        self._held = [axis for axis in range(len(dynamics.low)) if axis not in self._drifting | kept_axes(self._motion)]

    def everywhere(self, skips_plain: bool) -> Iterator[SettlingCore]:
        """A drifting state that the safe set limits is first sent the safe way, and then held like any other."""
        has_finite = any(region.values for region in self._model.controls)
        ways: list[tuple[list[int], Floats | None]] = [(self._held, self._at_the_edges())] if self._limited else []
        ways += [] if skips_plain and not has_finite else [(sorted({*self._held, *self._limited}), None)]
        for held, anchors in ways:
            for chatters in (True, False) if has_finite else (False,):
                search, budget = OperatingPointSearch(self._dynamics, held, chatters), self._budget
                budget = budget.part(HELD_SHARE * budget.seconds_left) if has_finite and not chatters else budget
                trims = (
                    best_trims_first(self._dynamics, held, chatters, budget)
                    if anchors is None
                    else in_time(search.trims(anchors), budget)
                )
                for trim in islice(trims, _MOST_TRIMS):
                    cores = list(self.about(trim, anywhere_too=anchors is None, chatters=chatters))
                    yield from cores
                    if cores and anchors is None:
                        break

    def _at_the_edges(self) -> Floats:
        """Where each state that sets a drift is just within the safe set, or just beyond the window."""
        dynamics, anchors = self._dynamics, usual_anchors(self._dynamics)
        if not len(anchors):
            return anchors
        deepest, (least, most) = anchors[np.argmin(dynamics.level(anchors.T))], outward(self._model.safe.limits)
        room, edges = _EDGE * dynamics.widths, []
        for axis in set().union(*(self._motion.reads[each] for each in self._limited)).intersection(self._held):
            for end in np.clip(
                [dynamics.low[axis] - room[axis], dynamics.high[axis] + room[axis]],
                least[axis] + room[axis],
                most[axis] - room[axis],
            ):
                edges.append(np.where(np.arange(len(deepest)) == axis, end, deepest))
        return np.array([*edges, deepest])

    def about(
        self, trim: OperatingPoint, anywhere_too: bool = True, chatters: bool = False, only_anywhere: bool = False
    ) -> Iterator[SettlingCore]:
        """One that holds the plant wherever it is, and one that brings it to the operating point."""
        widths = self._dynamics.widths
        for anywhere in (True, False)[not anywhere_too : 1 if only_anywhere else 2]:
            best, most = None, 0
            for law in first_laws(trim, widths, anywhere, chatters):
                core, count = self.with_law(trim, law)
                best, most = (core, count) if count > most else (best, most)
                if most >= 0.75 * _TEST_POINTS:
                    break
            yield from [best] if best else []

    def with_law(self, trim: OperatingPoint, law: BackupLaw) -> tuple[SettlingCore | None, int]:
        """And how many test points it proves."""
        closed = trim.A - trim.B @ (law.gain if law.holding is None else law.gain + law.holding)
        pushes = np.c_[disturbance_pushes(self._dynamics, trim.rest, trim.input), trim.B * law.errors(self._model)]
        return self._tuned(law, trim, closed, pushes, moves_at_rest(trim, self._dynamics.widths, law))

    def under(self, law: BackupLaw | None) -> Iterator[SettlingCore]:
        """About where the plant's trajectories end under a law that dsps did not design, or under none."""
        try:
            closed = Dynamics(law.closing(self._model)) if law else self._dynamics
        except NotProved:
            return
        points = usual_anchors(self._dynamics)
        with self._budget.cutting_short():
            for _ in range(_SETTLING_STEPS):
                moved = wrapped(self._model.periodic, calm_step(closed, points, np.empty((len(points), 0))))
                points = moved[closed.is_safe(moved)]
                if not len(points):
                    return
        for trim in islice(in_time(OperatingPointSearch(closed, self._held).trims(points), self._budget), _MOST_TRIMS):
            core, _ = self._tuned(law, trim, trim.A, disturbance_pushes(closed, trim.rest, np.empty(0)), [])
            if core:
                yield core
                return

    def _tuned(
        self, law: BackupLaw | None, trim: OperatingPoint, closed: Floats, pushes: Floats, staying: list[int]
    ) -> tuple[SettlingCore | None, int]:
        """And how many test points it proves. A small box takes longer to reach, and a large one may not return."""
        widths, budget = self._dynamics.widths, self._budget
        wandering = [closed[:, axis] * widths[axis] / 2 for axis in self._motion.ranged]
        edges, stride = _shape(trim.axes, closed, np.column_stack([pushes, *wandering]), widths)
        if not 0 < stride <= LONGEST_STRIDE:
            return None, 0
        saved = {
            "kind": "settling",
            "rest": trim.rest.tolist(),
            "held": trim.axes,
            "staying": staying,
            "stride": stride,
        }
        best, most, points = None, 0, self._test_points(trim)
        for floor in _FLOORS:
            if budget.stop_reason:
                break
            core = SettlingCore(self._model, {**saved, "edges": edges.tolist(), "floor": floor}, law)
            funnel, first = core.funnel(widths, _LEAST_STEPS + _STRIDES * stride), points[:_FIRST_POINTS]
            is_hopeful = funnel.follow(first, first, budget).is_proved.any()
            count = int(funnel.follow(points, points, budget).is_proved.sum()) if is_hopeful else 0
            if most and count <= most:
                break
            best, most = (core, count) if count > most else (best, most)
        return best, most

    def _test_points(self, trim: OperatingPoint) -> Floats:
        """Near the equilibrium in the states that are held, and anywhere in the others."""
        points = self._dynamics.safe_points(4 * _TEST_POINTS)
        shares = np.where(
            np.isin(range(len(trim.rest)), trim.axes), _DRAWN_IN * np.linspace(0, 1, len(points))[:, None], 1.0
        )
        points = np.vstack([trim.rest, trim.rest + shares * (points - trim.rest)])
        points = points[self._dynamics.is_safe(points)]
        return np.asarray(points[:: max(len(points) // _TEST_POINTS, 1)][:_TEST_POINTS])


def _shape(held: list[int], closed: Floats, pushes: Floats, widths: Floats) -> tuple[Floats, int]:
    """The axes along which trajectories would scatter, each as long as their swing; and their time constant, or 0.

    `closed` are the slopes of a step under the law, and the columns of `pushes` what disturbs it.
    """
    scale = widths[held]
    slopes, pushes = closed[np.ix_(held, held)] * scale / scale[:, None], pushes[held] / scale[:, None]
    if not held:
        return slopes, 1
    decay = 1 - np.abs(np.linalg.eigvals(slopes)).max() if np.isfinite(np.c_[slopes, pushes]).all() else 0
    if not decay * LONGEST_STRIDE > 1:
        return slopes, 0
    calm, noisy = (scipy.linalg.solve_discrete_lyapunov(slopes, q) for q in (np.eye(len(held)), pushes @ pushes.T))
    calm = _CALM_SHARE * calm / calm.trace()
    directions, swings = np.linalg.eigh(calm + noisy / (noisy.trace() or 1))[1], np.zeros(len(held))
    for _ in range(min(math.ceil(4 / decay), _MOST_SWING_STEPS)):  # a steady push moves a slow mode far more than noise
        swings, pushes = swings + np.abs(directions.T @ pushes).sum(axis=1), slopes @ pushes
    edges = directions * np.sqrt(np.diag(directions.T @ calm @ directions) + swings**2 / (swings @ swings or 1))
    return scale[:, None] * edges / np.abs(edges).sum(axis=1).max(), math.ceil(1 + 1 / decay)
