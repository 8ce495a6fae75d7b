"""Finds the first cores, each with its backup controller: convex ones, or else the other kinds, and the user's own."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np

from dsps.compiler.model.motion import Motion
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores import Core
from dsps.runtime.methods.funnel.cores.convex import ConvexCore, free_axes, search_convex
from dsps.runtime.methods.funnel.cores.settling import drifting_axes, kept_axes
from dsps.runtime.methods.funnel.lqr_search import first_laws
from dsps.runtime.methods.funnel.operating_points import (
    HELD_SHARE,
    OperatingPoint,
    OperatingPointSearch,
    in_time,
    trim_of,
)
from dsps.runtime.methods.funnel.searches.braking import StopSearch, has_limit_at_rest
from dsps.runtime.methods.funnel.searches.cells import takes_cells, tightest_law, with_returning_cells
from dsps.runtime.methods.funnel.searches.ranking import best_trims_first
from dsps.runtime.methods.funnel.searches.settling import SettlingSearch
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.budget import Budget

_MOST_CORES = 3
_MOST_STATES_INTEGRATED = 6  # with more, one search for a far trim takes seconds
_LATER_EFFORT, _LATER_SHARE = 0.3, 0.1  # for the cores after the first; the share is of the time
_CONVEX_SHARE = 0.75  # of the time, so that the other kinds get a turn
_FIRST_CORE_SHARE = 0.7  # of the time left, so that another law gets a turn if this one fails
_MOST_TRIMS, _MOST_FAILED_TRIMS = 8, 3  # the second counts those that have a law


def first_cores(dynamics: Dynamics, empty: CaptureBasin, budget: Budget) -> tuple[CaptureBasin, str | None]:
    """And if there is none, why: a key of `messages.NO_CORE`."""
    search = _controlled_cores if empty.model.controls else _uncontrolled_cores
    basin, cause = search(dynamics, empty, budget.part(_CONVEX_SHARE * budget.seconds_left))
    if cause and (empty.model.controls or cause != "no_core"):  # else a paving or a returning box may hold more
        for core in islice(other_cores(dynamics, basin, budget), 1):
            basin = basin.with_core(core)
    if basin.is_empty and empty.model.controls and empty.model.disturbances:
        basin, cause = _under_large_disturbances(dynamics, basin, cause, budget)
    for law in users_laws(dynamics):
        basin = _with_users_law(dynamics, basin, law, budget)
    return basin, "out_of_time" if basin.is_empty and budget.stop_reason else cause if basin.is_empty else None


def other_cores(dynamics: Dynamics, basin: CaptureBasin, budget: Budget) -> Iterator[Core]:
    """Where the plant can stop or hold anywhere, or some of its states drift."""
    model, holds = dynamics.model, SettlingSearch(dynamics, budget)
    is_convex = any(isinstance(core, ConvexCore) for core in basin.cores)
    if not is_convex or has_limit_at_rest(model) or drifting_axes(model) - set(free_axes(model)):
        yield from StopSearch(dynamics).cores(budget)
    if not model.controls:
        yield from holds.under(None)
        return
    if is_convex and (law := basin.cores[0].law):
        yield from holds.about(trim_of(dynamics, law, basin.cores[0].held_axes), only_anywhere=True)
    yield from holds.everywhere(skips_plain=is_convex)


def _under_large_disturbances(
    dynamics: Dynamics, empty: CaptureBasin, cause: str | None, budget: Budget
) -> tuple[CaptureBasin, str | None]:
    if not (tightest := tightest_law(dynamics, budget)):
        return empty, cause
    trim, law = tightest
    if core := SettlingSearch(dynamics, budget).with_law(trim, law)[0]:
        return empty.with_core(core), None
    with suppress(NotProved):
        if takes_cells(dynamics) and (basin := with_returning_cells(dynamics, empty.with_law(law), trim.rest, budget)):
            return basin, None
    return empty, "no_core"


def _uncontrolled_cores(dynamics: Dynamics, empty: CaptureBasin, budget: Budget) -> tuple[CaptureBasin, str | None]:
    saved, volumes, cause, rests = search_convex(empty.model, None, budget, None)
    if not saved:
        return replace(empty, stable_rests=rests), cause.value if cause else "no_core"
    cores: list[Core] = [ConvexCore(empty.model, each, None) for each in saved]
    return replace(empty, cores=cores, core_laws=[0] * len(saved), core_volume=volumes[0]), None


def _controlled_cores(dynamics: Dynamics, empty: CaptureBasin, budget: Budget) -> tuple[CaptureBasin, str | None]:
    """A finite control is first held at one value, and only then left to chatter."""
    model, cause = empty.model, "no_trim"
    held = [axis for axis in range(len(model.states)) if axis not in free_axes(model)]
    if kept_axes(Motion(model)).intersection(held):  # no set about one equilibrium could shrink along such a state
        return empty, cause
    has_finite = any(region.values for region in model.controls)
    for chatters in (False, True) if has_finite else (False,):
        own = budget.part(HELD_SHARE * budget.seconds_left) if has_finite and not chatters else budget
        trims, failures = best_trims_first(dynamics, held, chatters, own), 0
        for trim in islice(trims, _MOST_TRIMS):
            cause = "not_stabilisable" if cause == "no_trim" else cause
            laws = list(first_laws(trim, dynamics.widths, chatters=chatters))
            for law in laws:
                cause, basin = "no_core", _with_convex(empty, law, budget.part(_FIRST_CORE_SHARE * budget.seconds_left))
                if not basin.is_empty:
                    later = OperatingPointSearch(dynamics, held, chatters).trims()
                    return _with_later_cores(basin, later, budget.part(_LATER_SHARE * budget.seconds_left)), None
            if (failures := failures + bool(laws)) == _MOST_FAILED_TRIMS:
                break
    return empty, "out_of_time" if budget.stop_reason else cause


def _with_convex(basin: CaptureBasin, law: BackupLaw, budget: Budget, effort: float = 1.0) -> CaptureBasin:
    """About the law's own operating point; for a user's, where its trajectories end."""
    with suppress(NotProved):
        if not budget.stop_reason:
            cores = search_convex(basin.model, law, budget, law.rest if law.backup is None else None, effort)
            if cores.saved:
                return basin.with_core(ConvexCore(basin.model, cores.saved[0], law), cores.volumes[0])
    return basin


def _with_later_cores(basin: CaptureBasin, trims: Iterator[OperatingPoint | None], budget: Budget) -> CaptureBasin:
    """At trims that the set does not reach, as behind an obstacle."""
    if basin.model.flows and len(basin.widths) > _MOST_STATES_INTEGRATED:
        return basin
    for trim in in_time(trims, budget):
        rest = trim.rest[None]
        if not basin.funnel.follow(rest, rest, budget).is_proved[0]:
            for law in islice(first_laws(trim, basin.widths), 1):
                basin = _with_convex(basin, law, budget, _LATER_EFFORT)
        if len(basin.cores) == _MOST_CORES:
            break
    return basin


def users_laws(dynamics: Dynamics) -> Iterator[BackupLaw]:
    model, size = dynamics.model, len(dynamics.widths)
    boxes = [np.column_stack(inward(region.limits)) for region in model.controls]
    for region, box in zip(model.controls, boxes, strict=True):
        box[:] = [float(region.values[0]), float(region.values[-1])] if region.values else box
    for index in range(len(model.backups)):
        controls = len(model.control_names)
        yield BackupLaw(np.zeros(size), np.zeros(controls), np.zeros((controls, size)), np.vstack(boxes), backup=index)


def _with_users_law(dynamics: Dynamics, basin: CaptureBasin, law: BackupLaw, budget: Budget) -> CaptureBasin:
    """With a core of its own too, unless it mostly leads into one that there is already."""
    points, wider = dynamics.safe_points(64), basin.with_law(law)
    if (
        not basin.is_empty
        and wider.funnel.follow(points, points, budget, range(len(basin.laws), len(wider.laws))).is_proved.any()
    ):
        return wider
    own = budget.part(budget.seconds_left / 2)
    if all(region.is_box or region.values for region in basin.model.controls):
        if (wider := _with_convex(basin, law, own)) is not basin:
            return wider
        for core in islice(StopSearch(dynamics, law).cores(own), 1):
            return basin.with_core(core)
    for hold in islice(SettlingSearch(dynamics, budget).under(law), 1):
        return basin.with_core(hold)
    return basin.with_law(law)
