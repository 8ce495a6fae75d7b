"""Sends cells through a basin's funnel, in this process or among a crew."""

import numpy as np

from dsps.compiler.intervals.work import spend
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.frame import frame_of
from dsps.runtime.methods.funnel.basin import Basin
from dsps.runtime.numerics.funnel.engine import Funnel, Passage
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.crew.crew import Crew

_WORTH_SENDING = 32  # cells; fewer are done here before an answer could come back


def passage_of(basin: Basin, low: Floats, high: Floats, budget: Budget, crew: Crew | None) -> Passage:
    if len(low) and not basin.is_empty and (basin.laws or not basin.model.controls):
        if crew and len(low) >= _WORTH_SENDING and not budget.stop_reason:
            return _shared_out(basin.funnel, low, high, budget, crew)
        return basin.funnel.follow(low, high, budget)
    passage = Passage(np.full(len(low), -1), np.zeros(len(low), np.int64))
    if len(low) and basin.paving is not None:  # with no law to step by, a cell must lie in it
        passage.laws[BoxUnion(basin.paving, frame_of(basin.model.safe.box)).covers(low, high)] = 0
    return passage


def _shared_out(funnel: Funnel, low: Floats, high: Floats, budget: Budget, crew: Crew) -> Passage:
    """The funnel's own tables travel, so a worker proves just what this process would. No answer proves nothing."""
    passage, shares = Passage(np.full(len(low), -1), np.full(len(low), -1)), crew.shares(len(low))
    items = [(low[rows], high[rows], budget.seconds_left) for rows in shares]
    longest = 0.0
    for index, (part, seconds) in crew.outputs(_follow, funnel, items, budget):
        passage.laws[shares[index]], passage.steps[shares[index]] = part.laws, part.steps
        longest = max(longest, seconds)
    spend(longest)
    return passage


def _follow(funnel: Funnel, item: tuple[Floats, Floats, float]) -> tuple[Passage, float]:
    low, high, seconds = item
    budget = Budget().by_default(seconds)
    return funnel.follow(low, high, budget), budget.spent
