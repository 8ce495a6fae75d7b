"""Finds plans, inputs and escapes for single scaled states. The program proposes, and the checkers decide."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.plans.escapes import Cut, outer_cut
from dsps.runtime.checkers.plans.plant import ScaledPlant
from dsps.runtime.checkers.plans.tube import Tube
from dsps.runtime.methods.polytope.planned.least_distance import Infeasible, LeastDistance
from dsps.runtime.support.arrays import Floats

Oracle = Callable[[Floats], Cut | bool]  # of a convex set: whether a state is in it, or better a cut that it fails

# How freely the filter moves the first input, beside the later stages: first as little as doubles bear.
_RELUCTANCES = (1e-4, 1e-2)
_LEAST_WEIGHT = 1e-2  # of a control with a narrow range, in the filter's distance
_FARTHEST_WISH = 100.0  # in ranges of the controls
_MOST_CUTS_A_RAY = 60


class Planner:
    """The program aims half a margin inside the limits. A plan that was shifted is a whole margin inside them."""

    def __init__(self, tube: Tube) -> None:
        self.tube, self._size = tube, tube.plant.states
        self._first = slice(self._size, self._size + tube.plant.controls)
        margin, self._dwells = tube.design.margin, np.repeat(1 / tube.design.rates, tube.plant.controls)
        waits = np.repeat(np.cumsum(1 / tube.design.rates), tube.plant.controls)
        self._entries = np.tile(np.r_[np.full(self._size, np.inf), tube.box[self._size :] - margin * waits], (2, 1))
        limits = np.hstack([tube.limits - tube.doubts, self._entries]) - margin / 2
        self._program = LeastDistance(tube.rows, limits, tube.box, margin / 4)
        # With these weights a plan's cost falls as it is shifted, so that `control` brings the plant to rest.
        self._freedom = np.r_[np.zeros(self._size), self._dwells**-0.5]
        self._walls = tube.box[: self._size] + tube.plant.misread
        self._recent: list[Floats] = []

    def plan(self, state: Floats) -> Floats | Cut | None:
        """The state with its cheapest plan, proved. Or a cut that all states with a plan meet, and this one fails."""
        start = self._unplanned(state)
        if beyond := self._beyond_box(state):
            return beyond
        spend(3e-5 + 1e-9 * self.tube.rows.size)
        if self.tube.holds(start):
            return start
        found = self._program.nearest(start, self._freedom)
        if isinstance(found, Infeasible):
            return self._of_states(found)
        if found is not None and self.tube.holds(found):
            return found
        # The search failed. In a closed loop, the last plan is proved to serve.
        shifted = (np.r_[state, self.tube.shifted(plan)] for plan in self._recent)
        return next(filter(self.tube.holds, shifted), None)

    def inside(self, state: Floats) -> Cut | bool:
        found = self.plan(state)
        return found if isinstance(found, Cut) else found is not None

    def shadow(self, axes: tuple[int, ...], window: Limits | None) -> Oracle:
        """Whether some state of the set, within the window, has the asked one's values on the axes."""
        freedom, limits = np.r_[np.ones(self._size), self._freedom[self._size :]], self._program.limits.copy()
        freedom[list(axes)] = 0
        limits[:, len(self.tube.rows) :][:, : self._size] = sides_within(self.tube.plant, window)
        program = replace(self._program, limits=limits)

        def oracle(state: Floats) -> Cut | bool:
            found = program.nearest(self._unplanned(state) * (freedom == 0), freedom)
            return (
                self._of_states(found)
                if isinstance(found, Infeasible)
                else found is not None and self.tube.holds(found)
            )

        return oracle

    def possible(self, state: Floats) -> Cut | bool:
        """True, unless the state fails a cut that is proved to hold the maximal set."""
        if not self.tube.plant.is_bounded:
            return True
        if beyond := self._beyond_box(state):
            return beyond
        found = self._relaxed.nearest(self._unplanned(state), self._freedom)
        if not isinstance(found, Infeasible) or not len(found.rows):
            return True
        weights = np.zeros((self.tube.steps[found.rows].max() + 1, len(self.tube.plant.outputs)))
        np.add.at(weights, (self.tube.steps[found.rows], self.tube.outputs[found.rows]), found.weights)
        with np.errstate(all="ignore"):  # the costates of an unstable plant may overflow, and then prove nothing
            cuts = (self._cut(weights, is_closed) for is_closed in (False, True))
            return next((cut for cut in cuts if cut.normal @ state > cut.offset), True)

    def inputs(self, states: Floats, wanted: Floats | None) -> Floats:
        """In the model's units, with NaN where there is no plan."""
        inputs, plans = np.full((len(states), self.tube.plant.controls), np.nan), []
        for row, state in enumerate(states):
            point = None if wanted is None else self._granting(state, wanted[row])
            if wanted is not None and point is not None:
                inputs[row] = wanted[row]
            elif (point := self._next_best(state, None if wanted is None else wanted[row])) is not None:
                inputs[row] = self.tube.input_of(point)
            if point is not None:
                plans.append(point[self._size :])
        self._recent = plans or self._recent
        return inputs

    @cached_property
    def _relaxed(self) -> LeastDistance:
        """With no noise and no terminal set: the model's own limits, for as long as the plan lasts."""
        tube = self.tube
        limits = np.where(tube.steps < tube.design.steps, tube.plant.outer[:, tube.outputs], np.inf)
        return LeastDistance(tube.rows, np.hstack([limits, self._entries]), tube.box, self._program.tolerance)

    def _of_states(self, refusal: Infeasible) -> Cut:
        return Cut(refusal.cut.normal[: self._size], refusal.cut.offset)

    def _unplanned(self, state: Floats) -> Floats:
        return np.concatenate([state, np.zeros(len(self._dwells))])

    def _beyond_box(self, state: Floats) -> Cut | None:
        axis = int((np.abs(state) - self._walls).argmax())
        if abs(state[axis]) <= self._walls[axis]:
            return None
        return Cut(np.sign(state[axis]) * (np.arange(self._size) == axis), self._walls[axis])

    def _granting(self, state: Floats, wanted: Floats) -> Floats | None:
        """A plan that starts with the wanted input."""
        if self._beyond_box(state):
            return None
        start, freedom = self._unplanned(state), self._freedom.copy()
        start[self._first], freedom[self._first] = self.tube.first_stage(state, wanted), 0
        return self._proved(start, freedom) if (np.abs(start) <= self.tube.box).all() else None

    def _next_best(self, state: Floats, wanted: Floats | None) -> Floats | None:
        if wanted is not None and not self._beyond_box(state):
            origin, scale = (part[self._size :] for part in self.tube.plant.frame)
            wish, farthest = wanted / 2 - origin / 2, _FARTHEST_WISH * scale.max()
            wish *= 2 * (farthest / max(np.abs(wish).max(), farthest))
            start, freedom = self._unplanned(state), self._freedom.copy()
            start[self._first] = self.tube.first_stage(state, origin + wish)
            for reluctance in _RELUCTANCES:
                freedom[self._first] = reluctance / np.maximum(scale / scale.max(), _LEAST_WEIGHT)
                if (point := self._proved(start, freedom)) is not None:
                    return point
        found = self.plan(state)
        return None if isinstance(found, Cut) else found

    def _proved(self, start: Floats, freedom: Floats) -> Floats | None:
        found = self._program.nearest(start, freedom)
        return found if isinstance(found, np.ndarray) and self.tube.holds(found) else None

    def _cut(self, weights: Floats, is_closed: bool) -> Cut:
        """Costates through the closed loop suit a plan that is free at each step. The open loop's suit any plan."""
        plant, size = self.tube.plant, self._size
        law = np.vstack([np.eye(size), self.tube.design.gain * is_closed])
        if not is_closed:
            weights = weights * ~plant.outputs[:, size:].any(axis=1)
        spend(1e-4 + 1e-5 * len(weights))
        costates, step = weights @ plant.outputs @ law, plant.step @ law
        for index in reversed(range(len(costates) - 1)):
            costates[index] += costates[index + 1] @ step
        return outer_cut(plant, weights, costates)


def sides_within(plant: ScaledPlant, window: Limits | None) -> Floats:
    """Limits on each scaled state and its negative."""
    size = plant.states
    if not window:
        return plant.sides[:, :size]
    low, high = (np.array(outward(window)) - plant.frame.origin[:size]) / plant.frame.scale[:size]
    return np.asarray(np.minimum(plant.sides[:, :size], [high, -low]))


def ray_length(oracle: Oracle, end: Floats, fineness: float) -> float:
    """The share of the way from the rest to `end` that is in the set, less at most about `fineness` of it."""
    length = 1.0
    for _ in range(_MOST_CUTS_A_RAY):
        if (found := oracle(length * end)) is True:
            return length
        if isinstance(found, Cut):
            length = max(found.offset / float(found.normal @ end), 0.0)
        length *= 1 - fineness
    return 0.0
