"""The Bellman operator, equation (11), on a grid: min over controls of the max over modes and disturbances."""

import threading
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.methods.vi import sweep
from dsps.runtime.methods.vi.grid import Grid, Located
from dsps.runtime.methods.vi.plan import SUCCESSORS_PER_CHUNK, Plan
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import input_samples
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.thread_pool import ThreadPool

_HIGHEST = 0.5  # of h', in either form
_FROZEN_ABOVE = 0.25
_SLAB = 2**16
_CORNERS_PER_CHUNK = 2**25  # a fraction of a second, as the budget is polled between chunks


def bounded(level: Floats, alpha: float, tolerance: float) -> Floats:
    """h'. Under alpha = 1 it must keep rising with h, which the paper's does not; Remark 1 allows both."""
    level = np.clip(level, -1e30, 1e15)  # so that an overflow stays positive, in single precision too
    level[np.abs(level) <= tolerance] = 0.0
    if alpha < 1:
        return np.where(level == 1e15, _HIGHEST, level / (1 + level * level))
    return np.asarray(np.minimum(level / (1 + np.abs(level)), _HIGHEST))


@dataclass
class _Chunk:
    nodes: Integers
    floor: Floats  # h'
    moves: list[tuple[int, Integers, Located]] | None = None  # a control, the rows that move, and where to


class Bellman:
    def __init__(self, dynamics: Dynamics, plan: Plan, budget: Budget, workers: ThreadPool) -> None:
        self._dynamics, self._alpha, self._budget, self._workers = dynamics, plan.alpha, budget, workers
        self.grid = Grid(plan.domain, plan.shape, dynamics.tolerance)
        self._controls = input_samples(dynamics.model.controls, plan.samples)
        self._tables = [input_samples(mode.disturbances, plan.samples) for mode in dynamics.model.modes]
        self._cache_left, self._cache_lock = plan.cache_bytes, threading.Lock()
        self.values = np.empty(self.grid.size)
        # The nodes that may step off the grid to a safe state, which only a window allows.
        self.leaving = np.zeros(self.grid.size if dynamics.model.safe.window else 0, dtype=bool)
        self._chunks = [chunk for chunks in workers.map(self._start_slab, self._slabs()) for chunk in chunks]
        self._updated = self.values.copy()
        moves = sum(len(chunk.nodes) for chunk in self._chunks) * len(self._controls) * max(map(len, self._tables))
        self._sweep_seconds = 1e-4 + 5e-10 * moves * 2 ** len(plan.shape)

    def sweep(self) -> float | None:
        """One step of the iteration. Returns the largest change, or None if the budget cut it short.

        The operator is monotone and the first iterate is below every solution, so the iterates rise to the least.
        """
        changes = self._workers.map(self._sweep_chunk, self._chunks)
        spend(self._sweep_seconds)
        if None in changes:
            return None
        self.values, self._updated = self._updated, self.values
        return max(filter(None, changes), default=0.0)

    def _slabs(self) -> list[tuple[int, int, int]]:
        """Runs of nodes that are whole in the last axes: (axes cut, first run, last run)."""
        cut = next(axis for axis, stride in enumerate(self.grid.strides) if stride <= _SLAB) + 1
        stride = self.grid.strides[cut - 1]
        runs = self.grid.size // stride
        step = min(_SLAB // stride, -(-runs // self._workers.count))
        return [(cut, first, min(first + step, runs)) for first in range(0, runs, step)]

    def _start_slab(self, slab: tuple[int, int, int]) -> list[_Chunk]:
        """Sets the first iterate: h', or under a discount max(h', 0), which is one sweep from V_0 = 0."""
        self._budget.require_time("the grid was set up")
        (cut, first, last), grid = slab, self.grid
        leading = np.unravel_index(np.arange(first, last), grid.shape[:cut])
        runs, *trailing = np.ix_(np.arange(last - first), *(np.arange(count) for count in grid.shape[cut:]))
        places = [*(index[runs] for index in leading), *trailing]
        level = self._dynamics.level([axis[index] for axis, index in zip(grid.axes, places, strict=True)])
        level = np.broadcast_to(level, (last - first, *grid.shape[cut:])).ravel()
        floor = bounded(level, self._alpha, self._dynamics.tolerance)
        start = first * grid.strides[cut - 1]
        self.values[start : start + len(floor)] = floor if self._alpha == 1 else np.maximum(floor, 0)
        # Under a discount, alpha V cannot reach these nodes' h'. With none, they are too far out to matter.
        live = np.flatnonzero(floor < (_FROZEN_ABOVE if self._alpha == 1 else self._alpha * _HIGHEST))
        moves = len(self._controls) * max(map(len, self._tables))
        successors = max(1, min(SUCCESSORS_PER_CHUNK, _CORNERS_PER_CHUNK >> len(grid.shape)))
        parts = np.array_split(live, min(len(live), -(-len(live) * moves // successors))) if len(live) else []
        return [_Chunk((start + part).astype(np.int32), floor[part]) for part in parts]

    def _sweep_chunk(self, chunk: _Chunk) -> float | None:
        if self._budget.stop_reason:
            return None
        worst = np.full((len(self._controls), len(chunk.nodes)), -1.0)
        for control, rows, located in chunk.moves or self._find_moves(chunk):
            if self._budget.stop_reason:
                return None
            self.grid.raise_to_successors(self.values, located, rows, worst[control])
        return sweep.store(chunk.nodes, worst, self._alpha, chunk.floor, self.values, self._updated)

    def _find_moves(self, chunk: _Chunk) -> Iterator[tuple[int, Integers, Located]]:
        """One by one, since there may be a million controls. A full list is kept if it fits."""
        states, count = self.grid.columns(chunk.nodes), len(chunk.nodes)
        moves: list[tuple[int, Integers, Located]] = []
        for index, control in enumerate(self._controls):
            defined, fires = self._dynamics.firing([*states, *control])
            for mode, table in enumerate(self._tables):
                rows = np.flatnonzero(np.broadcast_to(fires[mode] | ~defined, count)).astype(np.int32)
                if len(rows):
                    moving = states if len(rows) == count else [column[rows] for column in states]
                    following = self._dynamics.step(mode, [*moving, *control], table.T[:, :, None])
                    if not defined.all():
                        following[0] = np.where(np.broadcast_to(defined, count)[rows], following[0], np.nan)
                    moves.append((index, rows, self._locate(following, len(table), chunk.nodes[rows])))
                    yield moves[-1]
        size = sum(rows.nbytes + located.cells.nbytes + located.shares.nbytes for _, rows, located in moves)
        with self._cache_lock:
            if size <= self._cache_left:
                self._cache_left -= size
                chunk.moves = moves

    def _locate(self, following: list[Floats], samples: int, nodes: Integers) -> Located:
        located = self.grid.locate(following, samples, len(nodes))
        if located.cells.min() == sweep.OFF_GRID:
            # Off the grid, V is taken to be h' of the point itself, never an edge's value.
            off = located.cells == sweep.OFF_GRID
            level = self._dynamics.level([np.broadcast_to(column, off.shape)[off] for column in following])
            located.shares[0][off] = bounded(level, self._alpha, self._dynamics.tolerance)
            if len(self.leaving):
                self.leaving[nodes[(off & (located.shares[0] <= 0)).any(axis=0)]] = True
        return located
