"""Runs the search, and makes a result of its two sets."""

import math
from dataclasses import replace

import numpy as np

from dsps.runtime.checkers.seams import unwrapped
from dsps.runtime.methods import remarks
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave.controller import CertifiedInputs, certified_inputs
from dsps.runtime.methods.pave.erosion import Witnesses
from dsps.runtime.methods.pave.result import PavingResult, total_volume
from dsps.runtime.methods.pave.search import Goal, Search, overtime, safe_volume_at_most
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.program import Layout
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.workers import Workers

_DEFAULT_GAPS = (1e-4, 1e-3, 1e-2, 5e-2)  # of the outer set, by the number of states
_DEFAULT_SECONDS = 20.0  # only with the default gap, which some models cannot reach
_TINY_GAP, _WIDEST_TINY_GAP = 1e-3, 0.05  # of the safe set
_FEW_STATES = 2
_LEAST_HELD = 0.5  # of the outer volume; an inner set with less is warned of, whatever the gap


def solve(job: Job) -> PavingResult:
    if not {"gap", "time_limit"} & job.settings.keys():
        job = job._replace(budget=job.budget.by_default(_DEFAULT_SECONDS))
    model, default = job.model, _DEFAULT_GAPS[min(len(job.model.states), len(_DEFAULT_GAPS)) - 1]
    goal = Goal(job.settings.get("gap", default), follows_set="gap" not in job.settings)
    with announcing_compilation(job.budget), Workers() as workers:
        layout = Layout(unwrapped(model))
        search = Search(job, layout, workers, goal)
        search.inner_eroder.compile(job.budget)
        stopped_by = search.run()
        inner, outer = _inner_boxes(job, layout, search, stopped_by), search.outer_boxes()
    result = PavingResult(
        model=model,
        guarantee="proved",
        volume=total_volume(inner.cells, -1, within=inward(model.safe.box)),
        outer_volume=min(total_volume(outer, 1), safe_volume_at_most(job)),
        inner=inner.cells,
        outer=outer,
        input_cells=inner.owners,
        inputs=inner.inputs,
        stopped_by=stopped_by or inner.stopped_by,
        settings={"gap": search.target},
    )
    warnings = _warnings(job, result, search.target, stopped_by)
    notes = _advice(job, result) if len(outer) else [remarks.no_state(model)]
    if inner.narrow_share:
        notes = [*notes, remarks.FEW_INPUTS if inner.stopped_by else remarks.single_inputs(inner.narrow_share)]
    return replace(result, warnings=warnings, notes=notes)


def _advice(job: Job, result: PavingResult) -> list[str]:
    """In three states or more, ten times the time hardly halves the boxes, so it seldom makes a set out of none."""
    had_its_time = job.settings.get("time_limit", math.inf) >= _DEFAULT_SECONDS / 2
    is_hopeless = had_its_time and not result.inner_boxes and len(result.states) > _FEW_STATES
    return [] if is_hopeless and result.stopped_by == "time_limit" else remarks.more_room(result.stopped_by)


def _inner_boxes(job: Job, layout: Layout, search: Search, stopped_by: str | None) -> CertifiedInputs:
    eroder, size, controls = search.inner_eroder, len(job.model.states), len(job.model.control_variables)
    boxes = np.empty((0, size, 2))
    if confirmed := search.confirmed_inner():
        cells, found = confirmed
        if any(len(part.nodes) for part in found):
            witnesses = Witnesses(*map(np.concatenate, zip(*found, strict=True)))
            budget = job.budget.part(0.0 if stopped_by == "time_limit" else math.inf, grace=overtime(job.budget))
            return certified_inputs(eroder, layout, cells, witnesses, budget)
        boxes = eroder.boxes(cells.bits, eroder.trees.places(cells))
    return CertifiedInputs(boxes, np.empty(0, np.int64), np.empty((0, controls, 2)))


def _warnings(job: Job, result: PavingResult, target: float, stopped_by: str | None) -> list[str]:
    """Emptiness is read from the boxes, since a volume of 0.0 may be a flat set's or an underflow."""
    inner, outer, safe = result.volume, result.outer_volume or 0.0, job.safe_volume.value
    if not len(result.outer):
        return []
    if not safe:
        return [remarks.FLAT_SAFE_SET, *([remarks.no_inner_boxes(stopped_by, 0)] if not result.inner_boxes else [])]
    gap = min((outer - inner) / safe, 1.0)
    warnings = [remarks.wide_bracket(gap, target, stopped_by)] if stopped_by else []
    if stopped_by and job.model.safe.window:
        warnings.append(remarks.WINDOW_MAY_MATTER)
    if job.model.safe.window and not stopped_by and gap > target:
        return [remarks.runs_leave_window(gap)]
    if result.inner_boxes:
        if not stopped_by and inner < _LEAST_HELD * outer:
            warnings.append(remarks.within_window(job.model, remarks.coarse_bracket(inner, outer)))
    elif gap <= min(max(target, _TINY_GAP), _WIDEST_TINY_GAP):
        warnings.append(remarks.within_window(job.model, remarks.tiny_outer_boxes(outer)))
    else:
        warnings.append(remarks.no_inner_boxes(stopped_by, target))
    return warnings
