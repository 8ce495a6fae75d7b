"""Escapes of a model with no controls, over long horizons."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import extreme_samples, input_sample_count, input_samples
from dsps.runtime.simulation.simulator import LANES, Ensemble, SimulatorCode, advance, assemble
from dsps.runtime.simulation.trajectory import Trajectory, from_moves
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.thread_pool import ThreadPool

LONG_HORIZON = 10_000
MOST_SAMPLES = 64  # of one mode's disturbances
_RENEWALS = (0.0, 0.0, 1.0, 0.3, 0.03)
_GREEDY = -1.0
_FIRST_ROUND, _LONGEST_ROUND = 16, 2048
_UNPRUNED_STEPS = 3000
_BEAM_STEPS, _BEAM_WIDTH = 200, 48
_POLL_SECONDS, _ROUND_SECONDS = 0.02, 2e-4
_REPLAY_GRACE = 0.2  # seconds, for a run that does not escape


class Advance(NamedTuple):
    steps: int
    seconds: float  # of counted work


def harmful_disturbances(dynamics: Dynamics, per_axis: int = 3, most: int = MOST_SAMPLES) -> list[Floats]:
    """A table for each mode. Its first and last rows are extremes."""
    return [
        input_samples(mode.disturbances, per_axis)
        if input_sample_count(mode.disturbances, per_axis) <= most
        else extreme_samples(mode.disturbances, most)
        for mode in dynamics.model.modes
    ]


class EscapeSearch:
    """Tries several policies from each state: the worst one-step move, constant extremes, and random ones."""

    def __init__(
        self, dynamics: Dynamics, budget: Budget | None = None, per_axis: int = 3, most: int = MOST_SAMPLES
    ) -> None:
        self._dynamics, self._budget = dynamics, budget or Budget()
        self._tables = harmful_disturbances(dynamics, per_axis, most)
        self._machine = assemble(dynamics, self._tables)
        model = dynamics.model
        self.has_choices = max(map(len, self._tables)) > 1 or len(model.modes) > 1

    def escapes(self, starts: Floats, steps: int = LONG_HORIZON, policies: int = 6, prune: bool = False) -> Flags:
        """With `prune`, most trajectories whose level has stopped rising are dropped early.

        A slow drift can hide behind a fast decay. So a sample of the survivors runs on, and if one escapes, all do.
        """
        owners, lanes = self._lanes(starts, policies)
        escaped = self._dynamics.level(starts.T) > self._dynamics.tolerance
        escaped[owners[self._run(lanes, owners, steps, prune, ~escaped[owners])[0] > 0]] = True
        survivors = np.flatnonzero(~escaped)
        sample = survivors[:: -(-len(survivors) // LANES) or 1]
        if prune and self.escapes(starts[sample], min(steps, _UNPRUNED_STEPS), policies=1).any():
            escaped[survivors] = self.escapes(starts[survivors], min(steps, _UNPRUNED_STEPS), policies=1)
        return escaped

    def worst_from(self, start: Floats, steps: int = LONG_HORIZON, policies: int = 256) -> Trajectory:
        """The earliest escape found, or else the run that comes nearest to one."""
        model, tables = self._dynamics.model, self._tables
        if self._dynamics.level(start[:, None])[0] > self._dynamics.tolerance:
            return from_moves(model, tables, start[None], [], True)
        owners, lanes = self._lanes(start[None], policies)
        escape, peak = self._run(lanes, owners, steps, False, np.ones(len(owners), dtype=bool))
        escaped = bool(escape.any())
        winner = int(np.where(escape > 0, escape, steps + 1).argmin() if escaped else peak.argmax())
        length = int(escape[winner]) if escaped else steps
        if self.has_choices and (shorter := self._beam(start, min(length - escaped, _BEAM_STEPS))):
            return shorter
        record = np.zeros((length, 2 + len(start)))
        replayed = lanes.take([winner])
        budget = Budget() if escaped else self._budget.part(math.inf, _REPLAY_GRACE)
        record = record[: self._advance(replayed, length, budget, record).steps]
        if replayed.escape[0] < 0:
            record = record[: -replayed.escape[0] - 1]
        elif replayed.escape[0]:  # perhaps later than a search that was cut short had looked
            record, escaped = record[: replayed.escape[0]], True
        moves = np.cumsum([0, *map(len, tables)])[record[:, 0].astype(int)] + record[:, 1]
        return from_moves(model, tables, np.vstack([start, record[:, 2:]]), moves, escaped)

    def _lanes(self, starts: Floats, policies: int) -> tuple[Integers, Ensemble]:
        policies = policies if self.has_choices else 1
        generator = np.random.default_rng(0)
        renewals = [_GREEDY, *np.resize(_RENEWALS, policies - 1)]
        policy, owners = np.divmod(np.arange(policies * len(starts)), len(starts))
        choice = generator.integers(2**24, size=len(owners))
        choice[policy == 1], choice[policy == 2] = 0, max(map(len, self._tables)) - 1
        seeds, blank = generator.integers(2**62, size=len(owners)), np.zeros(len(owners))
        return owners, Ensemble(
            starts[owners], np.array(renewals)[policy], choice, seeds, blank - np.inf, blank.astype(np.int64)
        )

    def _run(
        self, lanes: Ensemble, owners: Integers, steps: int, prune: bool, wanted: Flags
    ) -> tuple[Integers, Floats]:
        """Each lane's step of escape (or 0) and highest level. `lanes` is left as it was."""
        escape, peak = lanes.escape.copy(), lanes.peak.copy()
        rows = np.flatnonzero(wanted)
        running, done, affordable = lanes.take(rows), 0, math.inf
        with ThreadPool() as workers:
            while len(rows) and done < steps and not self._budget.stop_reason:
                length = math.ceil(min(max(done, _FIRST_ROUND), _LONGEST_ROUND, steps - done, affordable))
                before = running.peak.copy()
                running.peak[:] = -np.inf
                spend(seconds := self._advance_all(running, length, workers))
                affordable = length * self._budget.seconds_left / seconds
                escape[rows] = np.where(running.escape > 0, done + running.escape, 0)
                peak[rows] = np.maximum(peak[rows], running.peak)
                done += length
                kept = ~np.isin(owners[rows], owners[rows[running.escape > 0]]) & (running.escape == 0)
                if prune and done > 2 * _FIRST_ROUND:
                    kept &= _still_promising(before, running.peak, (steps - done) / length)
                rows, running = rows[kept], running.take(kept)
        self._dynamics.simulator_gave_up |= self._machine.gave_up
        return escape, peak

    def _advance_all(self, lanes: Ensemble, steps: int, workers: ThreadPool) -> float:
        """Returns the seconds of work, on two cores."""
        greedy, total = int((lanes.renewal < 0).sum()), len(lanes.renewal)
        cuts = [*range(0, greedy, LANES), *range(greedy, total, LANES), total]
        blocks = [lanes.take(slice(first, last)) for first, last in pairwise(cuts)]
        seconds = workers.map(lambda block: self._advance(block, steps, self._budget).seconds, blocks)
        return _ROUND_SECONDS + max(*seconds, sum(seconds) / 2)

    def _advance(self, lanes: Ensemble, steps: int, budget: Budget, record: Floats | None = None) -> Advance:
        """A lane that only went beyond the doubles has not escaped. It stops too, with its step negated."""
        before = lanes.take(np.arange(len(lanes.escape))) if self._dynamics.may_overflow else None
        done = advance_polling(self._machine, lanes, steps, budget, record)
        if before is None or not len(suspects := np.flatnonzero((lanes.escape > 0) & (lanes.peak == np.inf))):
            return done
        last_steps = np.array([self._last_step(before.take([lane]), int(lanes.escape[lane])) for lane in suspects])
        lanes.escape[suspects[self._dynamics.has_overflowed(last_steps[:, 0], last_steps[:, 1])]] *= -1
        return done

    def _last_step(self, lane: Ensemble, steps: int) -> Floats:
        """The states before it and after it."""
        start, record = lane.states.copy(), np.zeros((steps, 2 + lane.states.shape[1]))
        advance(self._machine, lane, steps, record)
        return np.vstack([start, record[-2:, 2:]])[-2:]

    def _beam(self, start: Floats, steps: int) -> Trajectory | None:
        """Follows the outermost reachable states, which finds escapes that need one exact sequence."""
        dynamics, generator = self._dynamics, np.random.default_rng(0)
        directions = generator.normal(size=(len(start), _BEAM_WIDTH)) / dynamics.widths[:, None]
        history: list[tuple[Floats, Integers, Integers]] = []
        front = start[None]
        for _ in range(steps):
            following, is_open = dynamics.successors(front, np.empty((len(front), 0)), self._tables)
            moves, parents = np.nonzero(is_open)
            if not len(moves) or self._budget.stop_reason:
                return None
            reached = following[moves, parents]
            level = dynamics.level(reached.T)
            if level.max() == np.inf and dynamics.has_overflowed(front[parents], reached)[level.argmax()]:
                return None
            if level.max() > dynamics.tolerance:
                history.append((reached, moves, parents))
                path, taken, index = [], [], level.argmax()
                for reached, moves, parents in reversed(history):
                    path.append(reached[index])
                    taken.append(moves[index])
                    index = parents[index]
                return from_moves(dynamics.model, self._tables, np.array([start, *path[::-1]]), taken[::-1], True)
            with np.errstate(over="ignore", invalid="ignore"):
                outermost = ((reached - start) @ directions).argmax(axis=0)
            chance = generator.permutation(len(level))[: 4 * _BEAM_WIDTH]
            kept = np.unique(np.r_[outermost, np.argsort(-level)[:_BEAM_WIDTH], chance])
            front = reached[kept]
            history.append((front, moves[kept], parents[kept]))
        return None


def advance_polling(
    machine: SimulatorCode, lanes: Ensemble, steps: int, budget: Budget, record: Floats | None = None
) -> Advance:
    """`advance`, in pieces between which the budget and Ctrl-C are heard."""
    done, total, piece = 0, 0.0, _FIRST_ROUND if machine.tapes.flows is None else 1  # a stiff flow's step is dear
    while (piece := min(piece, steps - done)) and not budget.stop_reason and (running := lanes.escape == 0).any():
        spend(seconds := advance(machine, lanes, piece, None if record is None else record[done:]))
        lanes.escape[running & (lanes.escape > 0)] += done
        done, total, piece = done + piece, total + seconds, min(math.ceil(piece * _POLL_SECONDS / seconds), 16 * piece)
    return Advance(done, total)


def _still_promising(before: Floats, peak: Floats, rounds_left: float) -> Flags:
    """Keeps what would escape at its present rate of rise, and the best quarter of the rest."""
    with np.errstate(invalid="ignore"):
        outlook = np.nan_to_num(peak + (peak - before) * rounds_left, nan=0.0)
    promising = outlook > 0
    promising[np.argsort(-outlook)[: max(len(outlook) // 4, LANES // 4)]] = True
    return promising
