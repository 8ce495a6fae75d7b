"""Sampled volumes of a union of polytopes, and of its backward reach."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsps.compiler.algebra.limits import is_bounded
from dsps.runtime.checkers.polytope.rows import from_scaled
from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.programs import geometry
from dsps.runtime.methods.polytope.result import PolytopeResult
from dsps.runtime.methods.polytope.search.covering import SafeSamples, safe_part_of_cube
from dsps.runtime.methods.polytope.search.margins import Proved
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate
from dsps.runtime.numerics.volumes import Volume, sampled_volume
from dsps.runtime.sampling.estimates import ROUNDS, UNSEEN_HITS, error_of_mean
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import SolveError

_DEFAULT_REACH = 600
_NOTHING_TO_ADD = 0.995  # of the surviving runs start in a polytope
_BATCH = 2**13  # states between two looks at the clock


def with_union_volume(
    job: Job, start: FirstIterate, pieces: Sequence[Proved], result: PolytopeResult
) -> PolytopeResult:
    if len(result.pieces) <= 1:
        return result
    centres = [geometry.inner_point(proved.piece.facets, start.system) for proved in pieces]
    members = np.reshape([centre for centre in centres if centre is not None], (-1, start.system.states))
    union = _sampled(job, start, result.contains, 2**18 if start.system.states < 4 else 2**20, members)
    if union.value <= result.volume:
        return result
    return replace(result, volume=union.value, volume_error=union.error, polytope_volume=union.value)


def with_reach(job: Job, start: FirstIterate, survey: SafeSamples, result: PolytopeResult) -> PolytopeResult:
    system = start.system
    steps = job.settings.get("reach", _DEFAULT_REACH if system.has_guards or system.states > 3 else 0)
    if not result.pieces or not steps or system.has_controls or not job.model.safe.has_box:
        return result
    if result.contains(from_scaled(system, survey.starts)).mean() > _NOTHING_TO_ADD:
        return result
    job.budget.report("measuring the backward reach")
    wider = replace(result, reach_steps=steps, settings={"reach": steps})

    def contains(points: Floats) -> Flags:
        found = []
        for batch in np.split(points, range(_BATCH, len(points), _BATCH)):
            job.budget.require_time("the backward reach was measured")
            found.append(wider.contains(batch))
        return np.concatenate(found)

    tries = int(np.clip(2**12 * np.prod(job.dynamics.widths) / max(job.safe_volume.value, 1e-300), 2**14, 2**17))
    try:
        volume, error = _sampled(job, start, contains, tries)
    except SolveError:
        return replace(result, stopped_by=job.budget.stop_reason, warnings=[*result.warnings, messages.NO_REACH])
    if volume - (error or 0) <= result.volume:
        return result
    return replace(
        wider, volume=volume, volume_error=error, notes=[*result.notes, messages.with_reach(result.volume, steps)]
    )


def _sampled(
    job: Job, start: FirstIterate, contains: Callable[[Floats], Flags], tries: int, members: Floats | None = None
) -> Volume:
    if not start.is_rescaled or (job.model.safe.has_box and not is_bounded(job.model.safe.limits)):
        return sampled_volume(contains, job.dynamics, job.safe_volume, tries, job.budget, members=members)
    system, count = start.system, tries // ROUNDS
    each = float(np.prod([2 * float(radius) for radius in system.scaling.radius[: system.states]])) / count
    rounds = (safe_part_of_cube(job, system, count, seed) for seed in range(ROUNDS))
    hits = np.array([contains(points[job.dynamics.in_window(points)]).sum() for points in rounds])
    return Volume(float(hits.mean()) * each, max(error_of_mean(hits), UNSEEN_HITS / ROUNDS) * each)
