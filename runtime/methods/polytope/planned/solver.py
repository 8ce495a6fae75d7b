"""Chooses between an explicit polytope and a planned set."""

import math
from dataclasses import fields, replace

import numpy as np

from dsps.runtime.checkers.plans.plant import ScaledPlant
from dsps.runtime.checkers.plans.tube import Tube
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.messages import SAMPLED_OUTER, more_room
from dsps.runtime.methods.messages import planned as messages
from dsps.runtime.methods.polytope import explicit
from dsps.runtime.methods.polytope.planned.design import best_tube
from dsps.runtime.methods.polytope.planned.feedback import TubeFeedback, laws_of
from dsps.runtime.methods.polytope.planned.planner import Planner
from dsps.runtime.methods.polytope.planned.result import PlannedResult, result_of
from dsps.runtime.methods.polytope.planned.scaling import plant_at_rest
from dsps.runtime.methods.polytope.planned.volumes import Measured, measured, polytope_oracle, ray_share
from dsps.runtime.results.result import Result
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_DEFAULT_SECONDS = 60.0
_FEW_STATES = 3  # in so few, projection gets all the time
# Up to so many states, projection is tried for this share of the time limit. Where it serves in many, it does at once.
_TRIAL_SHARES = ((4, 1 / 3), (12, 1 / 12), (40, 1 / 30))
_SERVES = 0.95  # an explicit polytope stays if it has this share of its outer bound's volume, or of the planned set's
_DESIGN_SHARE = 0.6  # of the time left
_MEASURING_SHARE = 0.1  # of the time limit, for each figure


def solve(job: Job) -> Result:
    if job.settings.get("reach") == 0:
        return explicit.solve(job)
    first = explicit.solve(job) if len(job.model.states) <= _FEW_STATES else None
    if first and (_has_polytope(first) or _suffices(first)):
        return first
    plant = _plant(job)
    if plant is None or not (laws := laws_of(plant, job.budget)):
        return first or explicit.solve(job)
    trial = first or _trial(job)
    if trial and (_suffices(trial) or job.budget.stop_reason):
        return trial
    if (planned := _planned(job, plant, laws)) is None:
        return trial if trial and (first or job.budget.stop_reason) else explicit.solve(job)
    if trial is None or not _has_polytope(trial):
        return planned
    return trial if trial.volume >= _SERVES * planned.volume > 0 else _with_polytope_for_c(planned, trial)


def _with_polytope_for_c(planned: PlannedResult, found: Result) -> PlannedResult:
    shared = {spec.name for spec in fields(Result)}
    own = {spec.name: getattr(found, spec.name) for spec in fields(found) if spec.name not in shared}
    return replace(planned, projected=own, notes=[*planned.notes, messages.in_c(found.volume)])


def _has_polytope(found: Result) -> bool:
    return bool(getattr(found, "polytope_count", 0))


def _suffices(found: Result) -> bool:
    is_near = found.outer_volume is not None and found.volume >= _SERVES * found.outer_volume
    return getattr(found, "maximal", False) or (_has_polytope(found) and (is_near or found.volume == math.inf))


def _plant(job: Job) -> ScaledPlant | None:
    try:
        return plant_at_rest(job.model)
    except NotProved:
        return None


def _stage(job: Job, share: float) -> Budget:
    return job.budget.part(share * job.settings.get("time_limit", _DEFAULT_SECONDS))


def _trial(job: Job) -> Result | None:
    share = next((share for most, share in _TRIAL_SHARES if len(job.model.states) <= most), None)
    try:
        return explicit.solve(job._replace(budget=_stage(job, share))) if share else None
    except SolveError as error:
        if error.was_interrupted:
            raise
        return None


def _planned(job: Job, plant: ScaledPlant, laws: list[TubeFeedback]) -> PlannedResult | None:
    seconds = min(job.budget.seconds_left, job.settings.get("time_limit", _DEFAULT_SECONDS))
    tube, stopped_by = best_tube(plant, laws, job.budget.by_default(seconds).part(seconds * _DESIGN_SHARE))
    if tube is None:
        return None
    job.budget.report("measuring the volume")
    planner, window = Planner(tube), job.model.safe.window
    share = ray_share(planner, _stage(job, _MEASURING_SHARE))
    outer = Measured(None, [])
    if plant.is_bounded:
        outer = measured(plant, window, planner.possible, [], _stage(job, _MEASURING_SHARE))
    inner = measured(plant, window, planner.inside, outer.cuts, _stage(job, _MEASURING_SHARE)).volume
    most = job.safe_volume.value + (job.safe_volume.error or 0)
    volume, part = (found or Volume(0.0, most) for found in (inner, _explicit_volume(job, tube)))
    stopped_by = stopped_by or job.budget.stop_reason
    return replace(
        result_of(job.model, tube),
        volume=min(volume.value, most),
        volume_error=volume.error,
        outer_volume=min(max(outer.volume.upper_bound, volume.value), job.safe_volume.upper_bound)
        if outer.volume
        else None,
        stopped_by=stopped_by,
        warnings=[] if inner else [messages.not_measured(plant.states)],
        notes=[*_notes(tube, share, bool(outer.volume)), *more_room(stopped_by)],
        outer_rows=np.reshape([[*cut.normal, cut.offset] for cut in outer.cuts], (-1, plant.states + 1)),
        polytope_volume=min(part.value, volume.value or most, most),
        polytope_volume_error=part.error,
        ray_share=share,
    )


def _explicit_volume(job: Job, tube: Tube) -> Volume | None:
    (normals, offsets), (origin, scale) = tube.without_plan(), (part[: tube.plant.states] for part in tube.plant.frame)
    oracle = polytope_oracle(normals * scale, offsets - normals @ origin)
    return measured(tube.plant, job.model.safe.window, oracle, [], _stage(job, _MEASURING_SHARE)).volume


def _notes(tube: Tube, share: float | None, has_outer_volume: bool) -> list[str]:
    notes = [messages.implicit(tube.design.steps)]
    if share is not None:
        notes.append(messages.along_rays(share))
    if has_outer_volume:
        notes.append(SAMPLED_OUTER)
    if not tube.plant.is_bounded:
        notes.append(messages.CHOSEN_LIMITS)
    return notes
