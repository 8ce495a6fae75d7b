"""Cells from which every trajectory is soon back among the cells, or in a core.

Under disturbances that are too large for one linearisation, a tube grows without end. Here each need only last until it
is among the cells again, and starts anew from there.
"""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.lqr_search import LawSearch
from dsps.runtime.methods.funnel.operating_points import OperatingPoint
from dsps.runtime.methods.funnel.searches.ranking import best_trims_first, lifetimes
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.inputs import extreme_samples, inward
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

_MOST_STATES = 5
_CELL_STEPS, _SOON = 32, 12  # steps
_CELL_SHARES = np.array([0.4, 0.55, 0.8, 1.2])  # of the tube's reach by then, as a cell's half width
_CELL_GROWTH = 0.3  # of the reach, by a cell's width along all states together
_FIRST_CELLS, _FIRST_WIDTH, _ROOM = 2400, 4, 2  # about the equilibrium; and reaches, in all and about a trajectory
_LAYERS, _MOST_CELLS, _WORTHWHILE = 8, 30_000, 0.2  # a share of a layer's cells
_GROWING_SHARE = 0.6
_TRAJECTORIES, _SIMULATED, _TRANSIENT = 600, 100, 6  # and steps
_TUNING_SHARE = 0.3  # of the time


def takes_cells(dynamics: Dynamics) -> bool:
    return bool(dynamics.model.disturbances) and len(dynamics.widths) <= _MOST_STATES


def tightest_law(dynamics: Dynamics, budget: Budget) -> tuple[OperatingPoint, BackupLaw] | None:
    """Under which the tube from the roomiest operating point lasts longest, and then is narrowest."""
    chatters = any(region.values for region in dynamics.model.controls)
    for trim in islice(
        best_trims_first(dynamics, list(range(len(dynamics.widths))), chatters, budget, even_brief=True), 1
    ):
        search = LawSearch(trim, dynamics.widths, False)
        for law in search.best_for(
            partial(lifetimes, dynamics, trim), budget.part(_TUNING_SHARE * budget.seconds_left)
        )[:1]:
            return trim, law
    return None


def with_returning_cells(dynamics: Dynamics, basin: CaptureBasin, rest: Floats, budget: Budget) -> CaptureBasin | None:
    """Under the first law, if there is one: cells about its equilibrium, then on the way there, near ones first."""
    low, high = inward(dynamics.measured.box)
    reach, sizes = _reach_and_cell(basin, rest, budget)
    if not (np.isfinite(reach).all() and (sizes > 0).all()):
        return None
    basin = replace(basin, return_steps=max(_CELL_STEPS, basin.steps if basin.cores else 0))

    def cells_at(places: Floats, sides: Floats) -> Floats:
        cells = np.stack([np.clip(rest + (places + end) * sides, low, high) for end in (-0.5, 0.5)], axis=-1)
        return np.asarray(cells[(np.diff(cells) > 0).all(axis=(1, 2))])

    count = round(_FIRST_CELLS ** (1 / len(rest)))
    first = cells_at(
        np.indices([count] * len(rest)).reshape(len(rest), -1).T - (count - 1) / 2, _FIRST_WIDTH * reach / count
    )
    cells = first[:0] if basin.cores else _eroded(basin, first[:0], first, budget)
    if not len(cells) and not basin.cores:
        return None
    growing = budget.part(_GROWING_SHARE * budget.seconds_left)
    closed = Dynamics(basin.laws[0].closing(dynamics.model)) if basin.laws else dynamics
    visited = _visited(closed, dynamics.safe_points(_TRAJECTORIES), growing)
    visited = np.unique(np.round((visited - rest) / sizes).astype(int), axis=0)
    visited = visited[np.argsort(np.linalg.norm(visited * sizes / basin.widths, axis=1), kind="stable")]
    for layer in np.array_split(visited, _LAYERS):
        more = cells_at(_with_neighbours(layer, np.round(_ROOM * reach / sizes).astype(int)), sizes)
        more = more[~replace(basin, paving=cells).union.covers(more[:, :, 0], more[:, :, 1])]
        kept = _eroded(basin, cells, more, growing) if len(cells) + len(more) <= _MOST_CELLS else more[:0]
        cells = np.vstack([cells, kept])
        if len(kept) < _WORTHWHILE * len(more):
            break
    while len(cells) and not budget.stop_reason:
        # Only a whole pass proves them, since a tube with several branches has more ends than one.
        tried = replace(basin, paving=cells)
        if (is_proved := tried.ways_back(cells, budget).is_proved).all():
            return (
                tried if basin.cores else replace(tried, core_volume=Volume(float(np.diff(cells).prod(axis=1).max())))
            )
        cells = cells[is_proved]
    return None


def _reach_and_cell(basin: CaptureBasin, rest: Floats, budget: Budget) -> tuple[Floats, Floats]:
    """The half widths that the tube from the equilibrium soon has, and the sides of a cell that adds little to it."""
    funnel, size = Funnel(basin.model, [], basin.widths, _SOON, basin.laws[:1]), len(rest)
    reach = np.diff(funnel.follow(rest[None], rest[None], budget).ends[0])[:, 0] / 2
    halves = (np.eye(size) * reach)[:, None] * _CELL_SHARES[:, None]
    passage = funnel.follow(rest - halves.reshape(-1, size), rest + halves.reshape(-1, size), budget)
    growths = (np.diff(passage.ends)[:, :, 0] / 2 / reach).mean(axis=1)
    fits = ((growths < 1 + _CELL_GROWTH / size) & (passage.steps == _SOON)).reshape(size, -1)
    return reach, 2 * reach * np.where(fits, _CELL_SHARES, _CELL_SHARES[0]).max(axis=1)


def _eroded(basin: CaptureBasin, proved: Floats, cells: Floats, budget: Budget) -> Floats:
    """Drops each of the cells that does not come back to them or to the proved ones, until all that are left do."""
    ends, is_doubtful = np.zeros(cells.shape), np.ones(len(cells), dtype=bool)
    basin = replace(basin, paving=np.vstack([proved, cells]))
    while is_doubtful.any():
        passage, is_kept = basin.ways_back(cells[is_doubtful], budget), ~is_doubtful
        if budget.stop_reason:
            return cells[:0]
        is_kept[is_doubtful], ends[is_doubtful] = passage.is_proved, passage.ends
        before, cells, ends = basin.union, cells[is_kept], ends[is_kept]
        basin = replace(basin, paving=np.vstack([proved, cells]))
        is_doubtful = before.covers(ends[:, :, 0], ends[:, :, 1]) & ~basin.union.covers(ends[:, :, 0], ends[:, :, 1])
    return cells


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


def _with_neighbours(places: Integers, counts: Integers) -> Integers:
    for step, count in zip(np.eye(len(counts), dtype=int), counts, strict=True):
        places = np.unique(np.vstack([places + times * step for times in range(-count, count + 1)]), axis=0)
    return places
