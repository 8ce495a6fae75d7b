"""Runs the search, and makes a result of its two sets."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.seams import unwrapped
from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.pave.columns import FIRST_DEPTH, LAST_DEPTH, ColumnGrid, column_bits, has_short_steps
from dsps.runtime.methods.pave.controller import CertifiedInputs, certified_inputs
from dsps.runtime.methods.pave.drift import DriftPlan, plan_for_drift, with_room_to_turn
from dsps.runtime.methods.pave.erosion import Witnesses
from dsps.runtime.methods.pave.result import PavingResult, total_volume
from dsps.runtime.methods.pave.search import PavingSearch, Tolerance, overtime, safe_volume_at_most
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.program import CodeLayout
from dsps.runtime.numerics.volumes import safe_volume
from dsps.runtime.sampling.inputs import inward
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.thread_pool import ThreadPool

_DEFAULT_GAPS = (1e-4, 1e-3, 1e-2, 5e-2)  # of the outer set, by the number of states
_DEFAULT_SECONDS = 20.0  # only with the default gap, which some models cannot reach
_BLOCKED_SECONDS = 3.0  # in their place, where only an outer set is to be had
_TINY_GAP, _WIDEST_TINY_GAP = 1e-3, 0.05  # of the safe set
_FEW_STATES = 2
_LEAST_HELD = 0.5  # of the outer volume; an inner set with less is warned of, whatever the gap
_ENOUGH_IN_COLUMNS = 0.8  # of the outer volume
_COLUMN_GROWTH, _COLUMN_STRIDE = 2.3, 3  # of the work, for one halving; and halvings at a time
_BYTES_PER_COLUMN = 2000


class _Bracket(NamedTuple):
    inner: CertifiedInputs
    outer: Floats
    stopped_by: str | None
    target: float  # the gap that was sought, as a share of the safe set


def solve(job: Job) -> PavingResult:
    plan = plan_for_drift(job.model)
    if not {"gap", "time_limit"} & job.settings.keys():
        job = job._replace(budget=job.budget.by_default(_BLOCKED_SECONDS if plan.blocker else _DEFAULT_SECONDS))
    model, default = job.model, _DEFAULT_GAPS[min(len(job.model.states), len(_DEFAULT_GAPS)) - 1]
    goal = Tolerance(job.settings.get("gap", default), follows_set="gap" not in job.settings)
    with announcing_compilation(job.budget):
        inner, outer, stopped_by, target = _bracket(job, goal, plan)
    result = PavingResult(
        model=model,
        guarantee="proved",
        volume=total_volume(inner.cells, -1, within=inward(model.safe.box)),
        outer_volume=min(total_volume(outer, 1, within=outward(model.safe.box)), safe_volume_at_most(job)),
        inner=inner.cells,
        outer=outer,
        input_cells=inner.owners,
        inputs=inner.inputs,
        endless=plan.endless.tolist() if plan.endless.any() else [],
        wedges=plan.wedges.saved() if plan.wedges and len(inner.cells) else None,
        stopped_by=stopped_by or inner.stopped_by,
        settings={"gap": target},
    )
    warnings = _warnings(job, result, target, stopped_by)
    notes = _advice(job, result) if len(outer) else [messages.no_state(model)]
    if plan.blocker and len(outer) and not len(inner.cells):
        notes = [messages.drifts_out_of_boxes(plan.blocker)]
    if inner.narrow_share:
        notes = [*notes, messages.FEW_INPUTS if inner.stopped_by else messages.single_inputs(inner.narrow_share)]
    return replace(result, warnings=warnings, notes=notes)


def _bracket(job: Job, goal: Tolerance, plan: DriftPlan) -> _Bracket:
    """Columns try only extreme inputs, so trees get the rest of the time where those leave much undecided."""
    wider, window = with_room_to_turn(job.model, plan.endless, plan.wedges), inward(job.model.safe.box)
    columns = _by_columns(job, wider, goal, plan) if has_short_steps(wider, plan) else None
    held = total_volume(columns.inner.cells, -1, window) if columns else 0.0
    if columns and (job.budget.stop_reason or held > _ENOUGH_IN_COLUMNS * total_volume(columns.outer, 1, window)):
        return columns
    if wider.safe.box != job.model.safe.box:
        dynamics = Dynamics(wider)
        job = job._replace(model=wider, dynamics=dynamics, safe_volume=safe_volume(dynamics, job.budget))
    with ThreadPool() as workers:
        layout = CodeLayout(unwrapped(job.model))
        search = PavingSearch(job, layout, workers, goal, plan)
        search.inner_eroder.compile(job.budget)
        stopped_by = search.run()
        trees = _Bracket(_inner_boxes(job, layout, search, stopped_by), search.outer_boxes(), stopped_by, search.target)
    if columns is None:
        return trees
    outer = min(columns.outer, trees.outer, key=lambda boxes: total_volume(boxes, 1, window))
    return (columns if held > total_volume(trees.inner.cells, -1, window) else trees)._replace(outer=outer)


def _by_columns(job: Job, wider: Model, goal: Tolerance, plan: DriftPlan) -> _Bracket | None:
    """On the finest grid that is forecast to finish, after a coarse one to forecast by."""
    budget, depth, found, window = job.budget, FIRST_DEPTH, None, inward(job.model.safe.box)
    deepest = int(np.clip(math.log2(budget.memory / _BYTES_PER_COLUMN + 1), FIRST_DEPTH, LAST_DEPTH))
    with budget.cutting_short():
        while True:
            budget.report(f"{2**depth:,} columns")
            started, bits = budget.spent, column_bits(wider, plan, depth)
            outer = ColumnGrid(wider, plan, bits, is_inner=False).outer_boxes(budget)
            if not (inner := ColumnGrid(wider, plan, bits, is_inner=True).inner_boxes(budget)):
                break
            held, bound = total_volume(inner.cells, -1, window), total_volume(outer, 1, window)
            target = goal.gap * (bound / job.safe_volume.value if goal.follows_set and job.safe_volume.value else 1)
            if bound - held <= target * job.safe_volume.value:
                return _Bracket(inner, outer, None, target)
            if depth == deepest:
                return _Bracket(inner, outer, "size_limit" if depth == LAST_DEPTH else "memory_limit", target)
            found = _Bracket(inner, outer, "time_limit", target)
            ahead = math.log(max(budget.seconds_left, 1e-9) / (budget.spent - started), _COLUMN_GROWTH)
            is_poor = depth > FIRST_DEPTH and held < _LEAST_HELD * bound
            gives_way = job.trial and budget.spent > job.trial.seconds and held < (1 - job.trial.undecided) * bound
            if ahead < 1 or is_poor or gives_way:
                break
            depth = min(depth + int(min(ahead, _COLUMN_STRIDE)), deepest)
    return found and found._replace(stopped_by=budget.stop_reason or "time_limit")


def _advice(job: Job, result: PavingResult) -> list[str]:
    """In three states or more, ten times the time hardly halves the boxes, so it seldom makes a set out of none."""
    had_its_time = job.settings.get("time_limit", math.inf) >= _DEFAULT_SECONDS / 2
    is_hopeless = had_its_time and not result.inner_boxes and len(result.states) > _FEW_STATES
    return [] if is_hopeless and result.stopped_by == "time_limit" else messages.more_room(result.stopped_by)


def _inner_boxes(job: Job, layout: CodeLayout, search: PavingSearch, stopped_by: str | None) -> CertifiedInputs:
    eroder, size, controls = search.inner_eroder, len(job.model.states), len(job.model.control_variables)
    boxes = np.empty((0, size, 2))
    if confirmed := search.confirmed_inner():
        cells, found = confirmed
        if any(len(part.nodes) for part in found):
            witnesses = Witnesses(*map(np.concatenate, zip(*found, strict=True)))
            at_rest = np.isnan(witnesses.inputs).any(axis=1)
            resting = eroder.trees.joined(cells, witnesses.nodes[at_rest], witnesses.slots[at_rest])[0]
            budget = job.budget.part(0.0 if stopped_by == "time_limit" else math.inf, grace=overtime(job.budget))
            steered = Witnesses(*(column[~at_rest] for column in witnesses))
            if len(steered.nodes):
                inner = certified_inputs(eroder, layout, cells, steered, budget)
                return inner._replace(cells=np.concatenate([inner.cells, eroder.boxes(cells.bits, resting)]))
        boxes = eroder.boxes(cells.bits, eroder.trees.places(cells))
    return CertifiedInputs(boxes, np.empty(0, np.int64), np.empty((0, controls, 2)))


def _warnings(job: Job, result: PavingResult, target: float, stopped_by: str | None) -> list[str]:
    """Emptiness is read from the boxes, since a volume of 0.0 may be a flat set's or an underflow."""
    inner, outer, safe = result.volume, result.outer_volume or 0.0, job.safe_volume.value
    if not len(result.outer):
        return []
    if not safe:
        return [messages.FLAT_SAFE_SET, *([messages.no_inner_boxes(stopped_by, 0)] if not result.inner_boxes else [])]
    gap = min((outer - inner) / safe, 1.0)
    warnings = [messages.wide_bracket(gap, target, stopped_by)] if stopped_by else []
    if stopped_by and job.model.safe.window:
        warnings.append(messages.WINDOW_MAY_MATTER)
    if job.model.safe.window and not stopped_by and gap > target:
        return [messages.runs_leave_window(gap)]
    if result.inner_boxes:
        if not stopped_by and inner < _LEAST_HELD * outer:
            warnings.append(messages.within_window(job.model, messages.coarse_bracket(inner, outer)))
    elif gap <= min(max(target, _TINY_GAP), _WIDEST_TINY_GAP):
        warnings.append(messages.within_window(job.model, messages.tiny_outer_boxes(outer)))
    else:
        warnings.append(messages.no_inner_boxes(stopped_by, target))
    return warnings
