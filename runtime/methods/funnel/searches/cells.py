"""Cells from which every trajectory is soon back among the cells, or in a core.

Under disturbances that are too large for one linearisation, a tube grows without end. Here each need only last until it
is among the cells again, and starts anew from there.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from dsps.runtime.checkers.backups import Law
from dsps.runtime.methods.funnel.basin import Basin
from dsps.runtime.methods.funnel.design import LawSearch, roomiest_first
from dsps.runtime.methods.funnel.trims import Trim, TrimSearch
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.inputs import extreme_samples, inward
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

MOST_STATES = 5
_CELL_STEPS, _TRIAL_STEPS = 32, 96
_FIRST_CELLS, _MOST_CELLS = 2500, 9000  # about the equilibrium, and on the way there
_GROWN = (12, 20, 6)  # steps; twice the tube's box after so many is where the first cells lie
_COARSENINGS = (1.5, 2, 3, 4, 6, 9)
_TRAJECTORIES, _SIMULATED, _TRANSIENT = 600, 100, 6  # and steps
_TUNING_SHARE = 0.3  # of the time


def tightest_law(dynamics: Dynamics, budget: Budget) -> tuple[Trim, Law] | None:
    """Under which the tube from the roomiest operating point lasts longest, and then is narrowest."""
    model, widths = dynamics.model, dynamics.widths
    search = TrimSearch(dynamics, list(range(len(widths))), chatters=True)
    for trim in islice(roomiest_first(dynamics, search, budget), 1):

        def scores(laws: Sequence[Law], rest: Floats = trim.rest[None]) -> Floats:
            funnel = Funnel(model, [], widths, _TRIAL_STEPS, laws)
            passages = [funnel.follow(rest, rest, None, range(law, law + 1)) for law in range(len(laws))]
            return np.array(
                [each.steps[0] + 1 - min((np.diff(each.ends[0])[:, 0] / widths).mean(), 1) for each in passages]
            )

        for law in LawSearch(trim, widths, False).best_for(scores, budget.part(_TUNING_SHARE * budget.seconds_left))[
            :1
        ]:
            return trim, law
    return None


def with_returning_cells(dynamics: Dynamics, basin: Basin, law: Law | None, rest: Floats, budget: Budget) -> Basin:
    """A grid about the equilibrium, which the law holds."""
    tried, sides = basin.with_law(law) if law else basin, round(_FIRST_CELLS ** (1 / len(rest)))
    low, high = inward(dynamics.measured.box)
    for steps in _GROWN:
        halves = _reach(replace(tried, steps=steps), rest, budget)
        corner = np.maximum(rest - 2 * halves, low)
        sizes = (np.minimum(rest + 2 * halves, high) - corner) / sides
        places = np.indices([sides] * len(rest)).reshape(len(rest), -1).T
        if (sizes > 0).all() and (found := _eroded(tried, _cells(corner, sizes, places, low, high), budget)):
            return found
    return basin


def with_cells_on_the_way(dynamics: Dynamics, basin: Basin, budget: Budget) -> Basin:
    """The cells of a grid that simulated trajectories visit under the first law, and their neighbours."""
    closed = Dynamics(basin.laws[0].closing(dynamics.model)) if basin.laws else dynamics
    visited, (low, high) = _visited(closed, dynamics.safe_points(_TRAJECTORIES), budget), inward(dynamics.measured.box)
    first = basin.paving if basin.paving is not None else np.empty((0, len(low), 2))
    finest = (
        np.diff(first[0])[:, 0] if len(first) else _reach(replace(basin, steps=_GROWN[0]), basin.rests[0], budget) / 2
    )
    for coarsening in _COARSENINGS if len(visited) else ():
        sizes = np.maximum(coarsening * finest, (high - low) / 2**10)
        places = _with_neighbours(np.floor((visited - low) / sizes).astype(int))
        if len(places) <= _MOST_CELLS:
            return _eroded(basin, np.vstack([first, _cells(low, sizes, places, low, high)]), budget) or basin
    return basin


def _reach(basin: Basin, rest: Floats, budget: Budget) -> Floats:
    """The half widths of the tube from the equilibrium under the first law, at its last step."""
    funnel = Funnel(basin.model, [], basin.widths, basin.steps, basin.laws[:1])
    return np.asarray(np.diff(funnel.follow(rest[None], rest[None], budget).ends[0])[:, 0] / 2)


def _eroded(basin: Basin, cells: Floats, budget: Budget) -> Basin | None:
    """Drops each cell that does not return, until all that are left do. Only the last, whole pass proves them."""
    basin = replace(basin, return_steps=_CELL_STEPS if not basin.cores else max(_CELL_STEPS, basin.steps))
    ends, is_doubtful = np.zeros(cells.shape), np.ones(len(cells), dtype=bool)
    while len(cells) and not budget.stop_reason:
        basin = replace(basin, paving=cells)
        passage = basin.ways_back(cells[is_doubtful], budget)
        if passage.is_proved.all() and is_doubtful.all():
            return (
                basin if basin.cores else replace(basin, core_volume=Volume(float(np.diff(cells).prod(axis=1).max())))
            )
        is_kept = ~is_doubtful
        is_kept[is_doubtful], ends[is_doubtful] = passage.is_proved, passage.ends
        before, cells, ends = basin.union, cells[is_kept], ends[is_kept]
        now = replace(basin, paving=cells).union
        is_doubtful = before.covers(ends[:, :, 0], ends[:, :, 1]) & ~now.covers(ends[:, :, 0], ends[:, :, 1])
        is_doubtful |= not is_doubtful.any()
    return None


def _visited(closed: Dynamics, points: Floats, budget: Budget) -> Floats:
    """By the trajectories that stay safe, under disturbances that are held at an extreme for a while."""
    generator, history = np.random.default_rng(0), [points]
    tables = [extreme_samples(mode.disturbances, 4) for mode in closed.model.modes]
    choices, rates = generator.random((len(points), sum(map(len, tables)))), generator.random(len(points)) ** 3
    is_safe = np.ones(len(points), dtype=bool)
    while len(history) < _SIMULATED and is_safe.any() and not budget.stop_reason:
        following, is_open = closed.successors(history[-1], np.empty((len(points), 0)), tables)
        moved = following[(choices.T * is_open).argmax(axis=0), np.arange(len(points))]
        is_safe &= closed.is_safe(moved)
        history.append(np.where(is_safe[:, None], moved, history[-1]))
        choices = np.where((generator.random(len(points)) < rates)[:, None], generator.random(choices.shape), choices)
    return np.array(history)[_TRANSIENT:, is_safe].reshape(-1, points.shape[1])


def _with_neighbours(places: Floats) -> Floats:
    places = np.unique(places, axis=0)
    for step in np.eye(places.shape[1], dtype=int):
        if len(places) <= _MOST_CELLS:
            places = np.unique(np.vstack([places, places - step, places + step]), axis=0)
    return places


def _cells(corner: Floats, sizes: Floats, places: Floats, low: Floats, high: Floats) -> Floats:
    """Within the box from `low` to `high`."""
    cells = np.stack([np.clip(corner + (places + end) * sizes, low, high) for end in (0, 1)], axis=-1)
    return np.asarray(cells[(np.diff(cells) > 0).all(axis=(1, 2))])
