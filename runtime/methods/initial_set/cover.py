"""The cells of the initial set that are not proved yet. Each that fails is halved, across the axis that matters."""

import numpy as np

from dsps.compiler.intervals.ranges import bisect
from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.methods.initial_set.members import InitialSet
from dsps.runtime.methods.initial_set.prover import Prover
from dsps.runtime.methods.initial_set.report import Part
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

_BATCH = 1024  # cells
_PROBES, _DOUBTS = 4, 8  # cells of a batch in which each axis is tried; and in which single states are
_FINEST = 2.0**-40  # of the set's width
_PROOF_GAIN, _LEAST_GAIN = 2.0, 0.02  # beside the logarithm of how much longer a funnel lasts, which counts up to 1
_COPIES = 6  # of the cells' ends, in memory at once


class OpenCells:
    """Each initial state is in a cell that is proved, waiting, or too fine to cut."""

    def __init__(self, starts: InitialSet) -> None:
        self._starts, self._generator = starts, np.random.default_rng(0)
        self._waiting = np.stack([starts.low, starts.high])[None]
        self._too_fine = self._waiting[:0]
        self._failed = self._waiting[:0]  # in the last batch
        self._proved_weight, self.proved_cells, self.judged_cells = 0.0, 0, 0

    @property
    def is_proved(self) -> bool:
        return not len(self._waiting) and not len(self._too_fine)

    @property
    def can_go_on(self) -> bool:
        return bool(len(self._waiting)) and len(self._too_fine) < _BATCH

    def fits(self, budget: Budget) -> bool:
        return _COPIES * self._waiting.nbytes < budget.memory

    def try_whole(self, prover: Prover, budget: Budget) -> None:
        """Before any cut."""
        if prover.follow(self._waiting[:, 0], self._waiting[:, 1], budget).is_proved.all():
            self._waiting, self.proved_cells = self._waiting[:0], 1

    def refine(self, prover: Prover, budget: Budget) -> None:
        """One batch, the oldest cells first."""
        cells = self._waiting[:_BATCH]
        spend(2e-3 + 1e-8 * self._waiting.size)
        passage = prover.follow(cells[:, 0], cells[:, 1], budget)
        proved, self._failed = cells[passage.is_proved], cells[~passage.is_proved]
        self._proved_weight += self._weight(proved)
        self.proved_cells, self.judged_cells = self.proved_cells + len(proved), self.judged_cells + len(cells)
        left = self._failed if budget.stop_reason else self._halves(prover, passage.steps[~passage.is_proved], budget)
        self._waiting = np.concatenate([self._waiting[_BATCH:], left])

    def doubts(self) -> Floats:
        """Some members of the cells that have just failed."""
        starts, cells = self._starts, self._generator.permutation(self._failed)[:_DOUBTS]
        corners = np.where(self._generator.random(cells[:, 0].shape) < 0.5, cells[:, 0], cells[:, 1])
        points = np.clip(np.vstack([cells.mean(axis=1), corners]), starts.first, starts.last)
        points = points[starts.may_hold(points)]
        if not len(points) and len(cells) and (member := starts.member_in(*cells[0])):
            return member.point[None]
        return np.asarray(points)

    def rest(self) -> Part:
        cells = np.concatenate([self._too_fine, self._waiting])
        some = self._generator.permutation(cells)[: 4 * _BATCH]
        weight = self._weight(some) * len(cells) / len(some)
        share = weight / (weight + self._proved_weight) if self._proved_weight else 1.0
        return Part(share, cells[:, 0].min(axis=0), cells[:, 1].max(axis=0))

    def example(self) -> Floats:
        """In a cell that is not proved; a member, if one is found."""
        cell = np.concatenate([self._too_fine, self._waiting[-1:]])[0]
        member = self._starts.member_in(*cell)
        return member.point if member else np.asarray(cell.mean(axis=0))

    def _weight(self, cells: Floats) -> float:
        return float(self._starts.weights(cells[:, 0], cells[:, 1]).sum()) if len(cells) else 0.0

    def _halves(self, prover: Prover, steps: Integers, budget: Budget) -> Floats:
        cells, widths = self._failed, self._failed[:, 1] - self._failed[:, 0]
        finest = np.maximum(_FINEST * self._starts.widths, 4 * np.spacing(np.abs(cells).max(axis=1)))
        widths = np.where(widths > finest, widths, 0.0)
        can_cut = widths.any(axis=1)
        self._too_fine = np.concatenate([self._too_fine, cells[~can_cut]])
        cells, widths, steps = cells[can_cut], widths[can_cut], steps[can_cut]
        if not len(cells):
            return cells
        probes = self._generator.permutation(len(cells))[:_PROBES]
        gains = _gains(prover, cells[probes], steps[probes], budget)
        sizes = widths / prover.basin.widths
        scores = _LEAST_GAIN * sizes / sizes.max(axis=1, keepdims=True)
        shared = gains.mean(axis=0) * np.nan_to_num(widths / widths[probes].mean(axis=0), posinf=0.0)
        shared[probes] = gains
        axes = np.where(widths > 0, scores + shared, -1.0).argmax(axis=1)
        return np.stack(self._starts.trimmed(*bisect(cells[:, 0], cells[:, 1], axes)), axis=1)


def _gains(prover: Prover, cells: Floats, steps: Integers, budget: Budget) -> Floats:
    """(k, n): how much farther each cell's funnel gets with only the half or the middle of each axis."""
    count, _, size = cells.shape
    middles, is_axis = cells.mean(axis=1)[:, None], np.eye(size, dtype=bool)
    low, high = (np.repeat(cells[:, end, None], size, axis=1) for end in (0, 1))
    raised, lowered = np.where(is_axis, middles, low), np.where(is_axis, middles, high)
    trials = (np.stack(ends).reshape(-1, size) for ends in ([low, raised, raised], [lowered, high, lowered]))
    passage = prover.follow(next(trials), next(trials), budget)
    longer = np.log((passage.steps.reshape(3, count, size) + 2) / (steps[:, None] + 2)).clip(0, 1)
    return np.asarray(np.where(passage.is_proved.reshape(3, count, size), _PROOF_GAIN, longer).mean(axis=0))
