"""Finds the cores and the backup laws, and measures the set that they give."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsps.runtime.checkers.cores import converges
from dsps.runtime.methods import remarks
from dsps.runtime.methods.funnel.backups import controlled_cores, with_more_laws
from dsps.runtime.methods.funnel.basin import Basin
from dsps.runtime.methods.funnel.cores import find_cores
from dsps.runtime.methods.funnel.result import FunnelResult, result_of
from dsps.runtime.methods.funnel.returning import with_returning_box
from dsps.runtime.methods.funnel.sampling import (
    FIRST_STEPS,
    OVERRUN,
    Survivors,
    measured,
    survivors_among,
    telling_sample,
    with_enough_steps,
)
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave import solver as pave
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.side_by_side import compiling_aside
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.simulation.lanes import simulator_call
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

DEFAULT_SECONDS = 60.0
# Shares of the whole time that a stage may take. Most end long before.
_CORES, _PAVING, _STEPS, _LAWS, _SURVIVORS, _VOLUME = 0.4, 0.2, 0.035, 0.12, 0.08, 0.05
_PAVED_STATES = 3  # at most
_GOOD_SHARE = 0.9  # of the survivors
_SAMPLE = 2048


def solve(job: Job) -> FunnelResult:
    seconds = job.settings.get("time_limit", DEFAULT_SECONDS)
    job = job._replace(budget=job.budget.by_default(seconds), settings={**job.settings, "time_limit": seconds})
    aside = compiling_aside(lambda: [simulator_call(job.dynamics)])
    with announcing_compilation(job.budget), aside, np.errstate(all="ignore"):
        result = _solved(job)
    return replace(result, stopped_by=job.budget.stop_reason or result.stopped_by)


def first_basin(job: Job, budget: Budget) -> tuple[Basin, str | None]:
    """The cores; and if there is none, why: a key of `remarks.NO_CORE`."""
    empty = Basin(job.model, job.dynamics.widths, job.settings.get("reach", FIRST_STEPS))
    if job.model.controls:
        return controlled_cores(job.dynamics, empty, budget)
    saved, volumes, cause, rests = find_cores(job.model, budget)
    if cause:
        return replace(empty, stable_rests=rests), cause.value
    return replace(empty, cores=saved, core_laws=[0] * len(saved), core_volume=volumes[0]), None


def _stage(job: Job, words: str, share: float) -> Budget:
    job.budget.report(words)
    return job.budget.part(share * job.settings["time_limit"])


def _solved(job: Job) -> FunnelResult:
    basin, cause = first_basin(job, _stage(job, "proving cores", _CORES))
    notes = [remarks.no_core(cause, job.model)] if cause else []
    basin = _with_paving(job, basin) if cause else basin
    if basin.is_empty and basin.stable_rests is not None:
        basin = with_returning_box(job.dynamics, basin, basin.stable_rests, _stage(job, "proving cores", _PAVING))
        notes = [remarks.RETURNING] if basin.return_steps else notes
    if basin.is_empty:
        stopped_by = "time_limit" if cause == "out_of_time" else None
        return replace(result_of(basin), notes=[*notes, *remarks.more_room(stopped_by)], stopped_by=stopped_by)
    basin = with_enough_steps(job, basin, _stage(job, "following runs", _STEPS))
    points = telling_sample(job.dynamics, basin, _SAMPLE, _stage(job, "following runs", _STEPS))
    if job.model.controls:
        wider = with_more_laws(job.dynamics, basin, points, _stage(job, "designing backup laws", _LAWS))
        basin = basin if wider is basin else with_enough_steps(job, wider, _stage(job, "following runs", _STEPS))
    survivors = survivors_among(points, job.dynamics, basin, _stage(job, "simulating", _SURVIVORS))
    if (
        not cause
        and survivors.number
        and survivors.share < _GOOD_SHARE
        and (wider := _with_paving(job, basin)) is not basin
    ):
        basin, survivors = wider, survivors_among(points, job.dynamics, wider, _stage(job, "simulating", _SURVIVORS))
    return _described(job, basin, survivors, notes)


def _with_paving(job: Job, basin: Basin) -> Basin:
    """It holds runs that never come to rest, such as those on a cycle."""
    if not job.model.controls and len(job.model.states) <= _PAVED_STATES:
        with suppress(SolveError):
            paving = pave.solve(job._replace(settings={}, budget=_stage(job, "paving", _PAVING)))
            if len(paving.inner):
                volume = basin.core_volume if basin.cores else Volume(paving.volume)
                return replace(basin, paving=paving.inner, core_volume=volume)
    return basin


def _described(job: Job, basin: Basin, survivors: Survivors, notes: list[str]) -> FunnelResult:
    result, is_paved = result_of(basin), basin.paving is not None
    attracts = not is_paved and not job.budget.stop_reason and all(map(converges, basin.closed_models(), basin.cores))
    job.budget.report("measuring")
    volume, is_by_rays = measured(
        job, basin, min(_VOLUME * job.settings["time_limit"], job.budget.seconds_left / OVERRUN)
    )
    notes = [*notes, remarks.state_by_state(basin.steps, result.core_count, result.law_count)]
    if basin.laws:
        notes.append(remarks.MAY_REFUSE)
    if is_paved and not basin.return_steps:
        notes.append(remarks.PAVED)
    if is_by_rays:
        notes.append(remarks.BY_RAYS)
    if attracts:
        notes.append(remarks.attracts(len(basin.cores), bool(basin.laws)))
    warnings = [remarks.NOT_MEASURED] if volume is None else []
    value, error = volume or (basin.core_volume.value, job.safe_volume.upper_bound)
    if volume and (error or 0) > remarks.ROUGH_SHARE * value:
        notes.append(remarks.ROUGH_VOLUME)
    return replace(
        result,
        volume=value if job.model.safe.window else max(value, result.core_volume),
        volume_error=error,
        survivors=survivors.number,
        survivor_share=survivors.share if survivors.number else None,
        converges=attracts,
        notes=notes,
        warnings=warnings,
    )
