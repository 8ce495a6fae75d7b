"""Sends cells through a basin's funnel, in this process or among a pool."""

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.numerics.funnel.engine import Funnel, TubeResults
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.pool.pool import Pool

_WORTH_SENDING = 32  # cells; fewer are done here before an answer could come back


def passage_of(basin: CaptureBasin, low: Floats, high: Floats, budget: Budget, pool: Pool | None) -> TubeResults:
    if len(low) and not basin.is_empty and (basin.laws or not basin.model.controls):
        if pool and len(low) >= _WORTH_SENDING and not budget.stop_reason:
            return _shared_out(basin.funnel, low, high, budget, pool)
        return basin.funnel.follow(low, high, budget)
    passage = TubeResults(np.full(len(low), -1), np.zeros(len(low), np.int64))
    if len(low) and basin.paving is not None:  # with no law to step by, a cell must lie in it
        passage.laws[BoxUnion(basin.paving, cell_grid_of(basin.model.safe.box)).covers(low, high)] = 0
    return passage


def _shared_out(funnel: Funnel, low: Floats, high: Floats, budget: Budget, pool: Pool) -> TubeResults:
    """The funnel's own tables travel, so a worker proves just what this process would. No answer proves nothing."""
    passage, shares = TubeResults(np.full(len(low), -1), np.full(len(low), -1)), pool.shares(len(low))
    items = [(low[rows], high[rows], budget.seconds_left) for rows in shares]
    longest = 0.0
    for index, (part, seconds) in pool.outputs(_follow, funnel, items, budget):
        passage.laws[shares[index]], passage.steps[shares[index]] = part.laws, part.steps
        longest = max(longest, seconds)
    spend(longest)
    return passage


def _follow(funnel: Funnel, item: tuple[Floats, Floats, float]) -> tuple[TubeResults, float]:
    low, high, seconds = item
    budget = Budget().by_default(seconds)
    return funnel.follow(low, high, budget), budget.spent
