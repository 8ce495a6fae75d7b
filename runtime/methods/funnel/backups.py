"""Chooses the backup laws: one with a core at each of a few trims, and then those that bring most states to one."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from dsps.compiler.model.periodic import short_way
from dsps.runtime.checkers.backups import Law
from dsps.runtime.methods.funnel.basin import Basin
from dsps.runtime.methods.funnel.cores import find_cores
from dsps.runtime.methods.funnel.design import LawSearch, first_laws
from dsps.runtime.methods.funnel.trims import Trim, find_trims, trim_of
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_MOST_CORES, _MORE_LAWS = 3, 4
_MOST_STATES_INTEGRATED = 6  # with more, one search for a far trim takes seconds
_LEAST_GAIN = 0.01  # of the states proved so far, for one more law
_LATER_EFFORT, _LATER_SHARE = 0.3, 0.1  # for the cores after the first; the share is of the time
_SEARCHED_ENTRIES = 2**13  # of the sample that a search simulates
_SEARCH_STEPS = (60, 2000)
_FIRST_CORE_SHARE = 0.7  # of the time left, so that another law gets a turn if this one fails
_SORTING_SHARE = 0.25  # of the time, to see which points are proved already
_ARRIVED = 0.25  # the square of a distance from the rest, in the core's size, at which a run is well inside it


def controlled_cores(dynamics: Dynamics, empty: Basin, budget: Budget) -> tuple[Basin, str | None]:
    """And if there is none, why: a key of `remarks.NO_CORE`."""
    trims, cause = find_trims(dynamics), "no_trim"
    for trim in _in_time(trims, budget):
        for law in first_laws(trim, dynamics.widths):
            cause = "no_core"
            cores = find_cores(
                law.closing(empty.model), budget.part(_FIRST_CORE_SHARE * budget.seconds_left), trim.rest[None]
            )
            if cores.saved:
                basin = _with_core(empty, law, cores.saved[0], cores.volumes[0])
                return _with_later_cores(basin, trims, budget.part(_LATER_SHARE * budget.seconds_left)), None
            if budget.stop_reason:
                break
        cause = "not_stabilisable" if cause == "no_trim" else cause
    return empty, "out_of_time" if budget.stop_reason else cause


def _with_later_cores(basin: Basin, trims: Iterator[Trim | None], budget: Budget) -> Basin:
    """At trims that the set does not reach, as behind an obstacle."""
    if basin.model.flows and len(basin.widths) > _MOST_STATES_INTEGRATED:
        return basin
    for trim in _in_time(trims, budget):
        rest = trim.rest[None]
        if not basin.funnel.follow(rest, rest, budget).is_proved[0] and (
            law := next(first_laws(trim, basin.widths), None)
        ):
            cores = find_cores(law.closing(basin.model), budget, rest, _LATER_EFFORT)
            basin = _with_core(basin, law, cores.saved[0], cores.volumes[0]) if cores.saved else basin
        if len(basin.cores) == _MOST_CORES:
            break
    return basin


def _in_time(trims: Iterator[Trim | None], budget: Budget) -> Iterator[Trim]:
    while not budget.stop_reason:
        tried: list[Trim | None] = []
        with budget.cutting_short():
            tried = list(islice(trims, 1))
        if not tried:
            return
        yield from filter(None, tried)


def _with_core(basin: Basin, law: Law, core: dict[str, Any], volume: Volume) -> Basin:
    index, basin = len(basin.laws), replace(basin, laws=[*basin.laws, law])
    if basin.cores and volume.value <= basin.core_volume.value:
        return replace(basin, cores=[*basin.cores, core], core_laws=[*basin.core_laws, index])
    return replace(basin, cores=[core, *basin.cores], core_laws=[index, *basin.core_laws], core_volume=volume)


def with_more_laws(dynamics: Dynamics, basin: Basin, points: Floats, budget: Budget) -> Basin:
    """Simulation proposes laws for the points that are not proved yet, and the funnel chooses among them."""
    main = basin.laws[basin.core_laws[0]]
    points, metric = points[: _SEARCHED_ENTRIES // len(basin.widths)], basin.funnel.targets.metric
    passage = basin.funnel.follow(points, points, budget.part(_SORTING_SHARE * budget.seconds_left))
    points, is_proved = points[passage.steps >= 0], passage.is_proved[passage.steps >= 0]

    def has_arrived(states: Floats) -> Flags:
        errors = short_way(dynamics.model.periodic, states - main.rest)
        return np.asarray(((errors @ metric.T) ** 2).sum(axis=1) < _ARRIVED)

    steps = int(np.clip(3 * passage.steps[passage.is_proved].max(initial=0), *_SEARCH_STEPS))
    search = LawSearch(dynamics, trim_of(dynamics, main), has_arrived, steps)
    for left in range(_MORE_LAWS, 0, -1):
        if is_proved.all() or budget.stop_reason:
            break
        others, best, gained = points[~is_proved], None, np.zeros((~is_proved).sum(), dtype=bool)
        for law in search.best_for(others, budget.part(budget.seconds_left / min(left + 1, 3)))[:2]:
            alone = basin.funnel.under([law.expressions(basin.model)], max(basin.steps, 2 * steps))
            if (saved := alone.follow(others, others, budget).is_proved).sum() > gained.sum():
                best, gained = law, saved
        if best is None or gained.sum() <= _LEAST_GAIN * is_proved.sum():
            break
        basin = replace(basin, laws=[*basin.laws, best])
        is_proved[~is_proved] = gained
    return basin
