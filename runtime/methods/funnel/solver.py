"""Finds the cores and the backup laws, and measures the set that they give."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsps.compiler.reductions.averaging import averaged
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods import messages
from dsps.runtime.methods.funnel.backups import with_more_laws
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores.stopping import StoppingCore
from dsps.runtime.methods.funnel.diagnosis import why_no_core
from dsps.runtime.methods.funnel.explicit import with_safe_box
from dsps.runtime.methods.funnel.first_cores import first_cores
from dsps.runtime.methods.funnel.result import FunnelResult, result_of
from dsps.runtime.methods.funnel.return_box import with_returning_box
from dsps.runtime.methods.funnel.sampling import (
    FIRST_STEPS,
    OVERRUN,
    Survivors,
    measured,
    survivors_among,
    telling_sample,
    with_enough_steps,
)
from dsps.runtime.methods.funnel.searches.cells import takes_cells, with_returning_cells
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave import solver as pave
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.parallel_compile import compiling_aside
from dsps.runtime.numerics.volumes import safe_volume
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.simulation.simulator import simulator_call
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

DEFAULT_SECONDS = 60.0
# Shares of the whole time that a stage may take. Most end long before.
_CORES, _PAVING, _STEPS, _LAWS, _SURVIVORS, _VOLUME = 0.4, 0.2, 0.035, 0.15, 0.03, 0.05
_ONE_MODE_SHARE = 0.15  # of the time for cores, before a plant whose controls pick its modes is averaged
_PAVED_STATES = 3  # at most
_GOOD_SHARE, _POOR_SHARE = 0.9, 0.7  # of the survivors
_SAMPLE = 2048


def solve(job: Job) -> FunnelResult:
    seconds = job.settings.get("time_limit", DEFAULT_SECONDS)
    job = job._replace(budget=job.budget.by_default(seconds), settings={**job.settings, "time_limit": seconds})
    aside = compiling_aside(lambda: [simulator_call(job.dynamics)])
    with announcing_compilation(job.budget), aside, np.errstate(all="ignore"):
        result = _solved(job) if job.model.safe.has_box else _solved_without_box(job)
    return replace(result, stopped_by=job.budget.stop_reason or result.stopped_by)


def _solved_without_box(job: Job) -> FunnelResult:
    """No proof needs a window. One of its own only says where to sample."""
    model, box = job.model, extent_of(job.model.safe)
    seen = Dynamics(replace(model, safe=replace(model.safe, window=box, is_box=False)))
    result = _solved(job._replace(dynamics=seen, safe_volume=safe_volume(seen, _stage(job, "measuring", _STEPS))))
    notes = [messages.measured_within(model.state_names, box)] if result.core_count else []
    return replace(result, notes=[*result.notes, *notes])


def first_basin(job: Job, budget: Budget) -> tuple[CaptureBasin, str | None]:
    """The cores; and if there is none, why: a key of `messages.NO_CORE`."""
    empty = CaptureBasin(job.model, job.dynamics.widths, job.settings.get("reach", FIRST_STEPS))
    if (model := averaged(job.model)) is None:
        return first_cores(job.dynamics, empty, budget)
    basin, cause = first_cores(job.dynamics, empty, budget.part(_ONE_MODE_SHARE * budget.seconds_left))
    if not cause:
        return basin, None
    empty = replace(empty, model=model, switching=job.model)
    return first_cores(empty.dynamics_like(job.dynamics), empty, budget)


def _stage(job: Job, words: str, share: float) -> Budget:
    job.budget.report(words)
    return job.budget.part(share * job.settings["time_limit"])


def _solved(job: Job) -> FunnelResult:
    basin, cause = first_basin(job, _stage(job, "proving cores", _CORES))
    job = job._replace(dynamics=basin.dynamics_like(job.dynamics))
    notes = [why_no_core(job.dynamics, cause, _stage(job, "proving cores", _STEPS))] if cause else []
    basin = _with_paving(job, basin) if cause else basin
    if basin.is_empty and basin.stable_rests is not None:
        basin = with_returning_box(job.dynamics, basin, basin.stable_rests, _stage(job, "proving cores", _PAVING))
        notes = [] if basin.return_steps else notes
    if basin.is_empty:
        stopped_by = "time_limit" if cause == "out_of_time" else None
        return replace(result_of(basin), notes=[*notes, *messages.more_room(stopped_by)], stopped_by=stopped_by)
    basin = with_enough_steps(job, basin, _stage(job, "following runs", _STEPS))
    points = telling_sample(job.dynamics, basin, _SAMPLE, _stage(job, "following runs", _STEPS))
    if job.model.controls:
        wider = with_more_laws(job.dynamics, basin, points, _stage(job, "designing backup laws", _LAWS))
        basin = basin if wider is basin else with_enough_steps(job, wider, _stage(job, "following runs", _STEPS))
    survivors = survivors_among(points, job.dynamics, basin, _stage(job, "simulating", _SURVIVORS))
    is_poor = not cause and survivors.number and survivors.share < _GOOD_SHARE and basin.paving is None
    if is_poor and (wider := _with_cells(job, _with_paving(job, basin), survivors)) is not basin:
        basin, survivors = wider, survivors_among(points, job.dynamics, wider, _stage(job, "simulating", _SURVIVORS))
    basin = with_safe_box(job.dynamics, basin, _stage(job, "following runs", _STEPS))
    return _described(job, basin, survivors, notes)


def _with_paving(job: Job, basin: CaptureBasin) -> CaptureBasin:
    """It holds runs that never come to rest, such as those on a cycle."""
    if not job.model.controls and len(job.model.states) <= _PAVED_STATES and job.model.safe.has_box:
        with suppress(SolveError):
            paving = pave.solve(job._replace(settings={}, budget=_stage(job, "paving", _PAVING)))
            if len(paving.inner):
                volume = basin.core_volume if basin.cores else Volume(paving.volume)
                return replace(basin, paving=paving.inner, core_volume=volume)
    return basin


def _with_cells(job: Job, basin: CaptureBasin, survivors: Survivors) -> CaptureBasin:
    """For where the tubes of many safe states grow too wide on their way to the core."""
    is_whole = basin.paving is None and len(basin.cores[0].held_axes) == len(basin.widths) and not basin.core_laws[0]
    if (
        is_whole
        and takes_cells(job.dynamics)
        and survivors.share < _POOR_SHARE
        and not isinstance(basin.cores[0], StoppingCore)
    ):
        with suppress(NotProved):
            return with_returning_cells(job.dynamics, basin, basin.rests[0], _stage(job, "paving", _PAVING)) or basin
    return basin


def _described(job: Job, basin: CaptureBasin, survivors: Survivors, notes: list[str]) -> FunnelResult:
    result, is_paved = result_of(basin), basin.paving is not None
    attracts = not is_paved and not job.budget.stop_reason and all(core.converges() for core in basin.cores)
    job.budget.report("measuring")
    volume, is_by_rays = measured(
        job, basin, min(_VOLUME * job.settings["time_limit"], job.budget.seconds_left / OVERRUN)
    )
    notes = [*notes, messages.state_by_state(basin.steps, result.core_count, result.law_count)]
    notes += dict.fromkeys(note for core in basin.cores for note in core.notes())
    if basin.laws:
        notes.append(messages.MAY_REFUSE)
    if is_paved:
        notes.append(messages.RETURNING if basin.return_steps else messages.PAVED)
    if is_by_rays:
        notes.append(messages.BY_RAYS)
    if attracts:
        notes.append(messages.attracts(len(basin.cores), bool(basin.laws)))
    warnings = [messages.NOT_MEASURED] if volume is None else []
    value, error = volume or (basin.core_volume.value, job.safe_volume.upper_bound)
    if volume and (error or 0) > messages.ROUGH_SHARE * value:
        notes.append(messages.ROUGH_VOLUME)
    return replace(
        result,
        volume=value if job.dynamics.model.safe.window else max(value, result.core_volume),
        volume_error=error,
        survivors=survivors.number,
        survivor_share=survivors.share if survivors.number else None,
        converges=attracts,
        notes=notes,
        warnings=warnings,
    )
