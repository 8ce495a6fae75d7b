"""Runs in which a controller and an adversary, each a function of the state, play step by step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dsps.runtime.arrays import Flags, Floats, Integers
from dsps.runtime.budget import Budget
from dsps.runtime.dynamics import Dynamics
from dsps.runtime.simulation.trajectory import Trajectory, from_moves

Controller = Callable[[Floats], Floats]  # NaN where it has no input
Harm = Callable[[Floats], Floats]  # the adversary takes the next state at which this is highest


class Game(NamedTuple):
    dynamics: Dynamics
    tables: list[Floats]  # each mode's disturbances
    harm: Harm

    def worst_moves(self, states: Floats, controls: Floats) -> tuple[Floats, Integers, Floats]:
        """For each state: the worst next state, the move that leads there, and its harm."""
        following, is_open = self.dynamics.successors(states, controls, self.tables)
        harms = np.full(is_open.shape, -np.inf)
        harms[is_open] = self.harm(following[is_open])
        moves, rows = harms.argmax(axis=0), np.arange(len(states))
        return following[moves, rows], moves, harms[moves, rows]

    def harms_of(self, states: Floats, inputs: Floats) -> Floats:
        """(k, inputs): the worst harm one step on, for each state under each of the inputs."""
        batch = max(1, 2**18 // (len(inputs) * sum(map(len, self.tables))))
        parts = [
            self.worst_moves(np.repeat(part, len(inputs), axis=0), np.tile(inputs, (len(part), 1)))[2]
            for part in np.split(states, range(batch, len(states), batch))
        ]
        return np.concatenate(parts).reshape(len(states), len(inputs))

    def best_of(self, inputs: Floats) -> Controller:
        if len(inputs) == 1:
            return lambda states: np.tile(inputs, (len(states), 1))
        return lambda states: inputs[self.harms_of(states, inputs).argmin(axis=1)]

    def escapes(self, controller: Controller, starts: Floats, steps: int, budget: Budget) -> Flags:
        escaped = self._is_unsafe(starts)
        for rows, _, _, _, lost in self._play(controller, starts, steps):
            escaped[rows[lost]] = True
            if budget.stop_reason:
                break
        return escaped

    def trajectory(self, controller: Controller, start: Floats, steps: int) -> Trajectory:
        model, played = self.dynamics.model, list(self._play(controller, start[None], steps))
        states = np.vstack([start, *(step[3] for step in played)])
        controls = np.vstack([np.empty((0, len(model.control_names))), *(step[1] for step in played)])
        escaped = bool(played[-1][4][0] if played else self._is_unsafe(states)[0])
        return from_moves(model, self.tables, states, [step[2][0] for step in played], escaped, controls)

    def _is_unsafe(self, states: Floats) -> Flags:
        return self.dynamics.level(states.T) > self.dynamics.tolerance

    def _play(
        self, controller: Controller, starts: Floats, steps: int
    ) -> Iterator[tuple[Integers, Floats, Integers, Floats, Flags]]:
        """Yields the rows still running, their controls, moves and next states, and which of them are lost."""
        rows = np.flatnonzero(~self._is_unsafe(starts))
        states = starts[rows]
        for _ in range(steps):
            if not len(rows):
                return
            controls = controller(states)
            states, moves, _ = self.worst_moves(states, controls)
            lost = self._is_unsafe(states) | np.isnan(controls).any(axis=1)
            yield rows, controls, moves, states, lost
            rows, states = rows[~lost], states[~lost]
