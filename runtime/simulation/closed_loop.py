"""Runs in which a controller and an adversary, each a function of the state, play step by step."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.simulation.trajectory import Trajectory, from_moves
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget

Controller = Callable[[Floats], Floats]  # NaN where it has no input
Harm = Callable[[Floats], Floats]  # the adversary takes the next state at which this is highest

_QUICK_SECONDS = 0.1
_MOVE_SECONDS = 2e-8  # for each state of the model, to judge a move's harm


class Game(NamedTuple):
    dynamics: Dynamics
    tables: list[Floats]  # each mode's disturbances
    harm: Harm

    def worst_moves(self, states: Floats, controls: Floats) -> tuple[Floats, Integers, Floats]:
        """For each state: the worst next state, the move that leads there, and its harm."""
        following, is_open = self.dynamics.successors(states, controls, self.tables)
        spend(_MOVE_SECONDS * following.size)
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
        for rows, _, _, _, lost in self._play(controller, starts, steps, budget):
            escaped[rows[lost]] = True
        return escaped

    def trajectory(self, controller: Controller, start: Floats, steps: int) -> Trajectory:
        model, played = self.dynamics.model, list(self._play(controller, start[None], steps, Budget()))
        states = np.vstack([start, *(step[3] for step in played)])
        controls = np.vstack([np.empty((0, len(model.control_names))), *(step[1] for step in played)])
        escaped = bool(played[-1][4][0] if played else self._is_unsafe(states)[0])
        return from_moves(model, self.tables, states, [step[2][0] for step in played], escaped, controls)

    def _is_unsafe(self, states: Floats) -> Flags:
        return self.dynamics.level(states.T) > self.dynamics.tolerance

    def _play(
        self, controller: Controller, starts: Floats, steps: int, budget: Budget
    ) -> Iterator[tuple[Integers, Floats, Integers, Floats, Flags]]:
        """Yields some rows still running, their controls, moves and next states, and which of them are lost.

        A step may cost a million moves for each state, so the batches between polls grow only while they are quick.
        """
        running, states, batch = ~self._is_unsafe(starts), np.array(starts, dtype=float), 1
        for _ in range(steps):
            waiting = np.flatnonzero(running)
            if not len(waiting):
                return
            while len(waiting):
                if budget.stop_reason:
                    return
                rows, waiting, started = waiting[:batch], waiting[batch:], budget.spent
                controls = controller(states[rows])
                following, moves, _ = self.worst_moves(states[rows], controls)
                lost = self._is_unsafe(following) | np.isnan(controls).any(axis=1)
                running[rows] = ~lost
                if self.dynamics.may_overflow and lost.any():
                    lost[lost] = ~self.dynamics.has_overflowed(states[rows[lost]], following[lost])
                states[rows] = following
                if len(rows) == batch and budget.spent - started < _QUICK_SECONDS:
                    batch *= 4
                yield rows, controls, moves, following, lost
