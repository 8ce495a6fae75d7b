"""Holds an estimate against simulation, on both sides of its border."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.vi.estimate import ValueFunction
from dsps.runtime.methods.vi.result import GridResult
from dsps.runtime.sampling.inputs import input_sample_count, input_samples
from dsps.runtime.simulation.open_loop import LONG_HORIZON, MOST_SAMPLES, EscapeSearch
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

_POOL = 2**14
_PER_STRATUM = {True: 96, False: 384}  # a state outside soon leaves, so it is cheap
_TOLERATED_SHARE = 0.01  # of the set
_NEGLIGIBLE_SHARE = 5e-4  # of the safe set
_FINER_SAMPLES, _FINER_STEPS = (32, 8, 4), 100
_GRACE_SECONDS = 1.0
_LEAST_NODES = 3  # along an axis


class Disagreement(NamedTuple):
    """As shares of the safe set."""

    estimate: float
    escaping: float  # inside the estimate, and yet driven out
    surviving: float  # outside it, and never driven out


def cross_checked(job: Job, result: GridResult, estimate: ValueFunction) -> GridResult:
    """With a warning for each reason to doubt it."""
    budget = job.budget.part(math.inf, _GRACE_SECONDS)
    found = _compare(job, estimate, result.sweeps, budget)
    if found is None:
        return replace(result, warnings=[*result.warnings, messages.NOT_CROSS_CHECKED, *_unresolved(job, estimate)])
    warnings, stopped_by = [], budget.stop_reason
    tolerated = max(_TOLERATED_SHARE * max(found.estimate, found.surviving), _NEGLIGIBLE_SHARE)
    if found.escaping > tolerated:
        warnings.append(messages.too_large(found.escaping / found.estimate, _ways_to_shrink(job, result)))
    if stopped_by:
        warnings.append(messages.SHORT_CROSS_CHECK)
    elif found.surviving > tolerated:
        discount = [messages.NO_DISCOUNT] if result.settings["alpha"] < 1 else []
        warnings.append(messages.too_small(found.surviving, [*discount, messages.finer_grid(result.settings["grid"])]))
    return replace(
        result,
        warnings=[*result.warnings, *warnings, *_unresolved(job, estimate)],
        stopped_by=result.stopped_by or stopped_by,
    )


def _ways_to_shrink(job: Job, result: GridResult) -> list[str]:
    alpha, finer = result.settings["alpha"], messages.finer_grid(result.settings["grid"])
    if result.stopped_by in ("time_limit", "interrupt"):
        return [messages.RUN_LONGER]
    if alpha < 1:
        return [messages.short_sighted(alpha, result.sweeps), finer]
    ways = [finer]
    if messages.LEAVES_WINDOW in result.warnings:
        ways.insert(0, messages.WIDER_WINDOW)
    if any(not region.values for region in job.model.disturbances):
        ways.append(messages.MORE_SAMPLES)
    if not result.stopped_by:
        ways.append(messages.LOWER_EPSILON)
    return ways


def _unresolved(job: Job, estimate: ValueFunction) -> list[str]:
    """Simulation cannot vouch for a set that is far smaller than the safe set, since no sample meets it."""
    is_inside = estimate.signed <= job.dynamics.tolerance
    if not is_inside.any():
        return [messages.within_window(job.model, messages.NO_NODE)]
    for axis, name in enumerate(job.model.state_names):
        others = tuple(other for other in range(is_inside.ndim) if other != axis)
        if (nodes := int(is_inside.any(axis=others).sum())) < _LEAST_NODES:
            return [messages.few_nodes(name, nodes)]
    return []


def _compare(job: Job, estimate: ValueFunction, sweeps: int, budget: Budget) -> Disagreement | None:
    """Samples four strata: inside and outside, each near the border and away from it."""
    dynamics, generator = job.dynamics, np.random.default_rng(0)
    pool = generator.permutation(dynamics.safe_points(_POOL))
    if len(pool) < 100:
        return None
    inside = estimate.contains(pool)
    nudge = 2 * estimate.grid.steps * generator.choice([-1, 1], pool.shape)
    near = (estimate.contains(pool + nudge) != inside) | (estimate.contains(pool - nudge) != inside)
    rows, weights = [], []
    for side, is_near in ((True, True), (True, False), (False, True), (False, False)):
        members = np.flatnonzero((inside == side) & (near == is_near))
        rows.append(members[: _PER_STRATUM[side]])
        weights.append(np.full(len(rows[-1]), len(members) / len(pool) / max(len(rows[-1]), 1)))
    chosen, weight = np.concatenate(rows), np.concatenate(weights)
    escaped = _escapes(job, estimate, sweeps, pool[chosen], inside[chosen], budget)
    return Disagreement(inside.mean(), weight[inside[chosen] & escaped].sum(), weight[~inside[chosen] & ~escaped].sum())


def _finer_samples(job: Job) -> int | None:
    """For each axis of a disturbance. The worst need not be an extreme: a value between may step into a hole."""
    modes = [mode.disturbances for mode in job.model.modes]
    if all(region.values for region in job.model.disturbances):
        return None
    fitting = (
        count for count in _FINER_SAMPLES if all(input_sample_count(own, count) <= MOST_SAMPLES for own in modes)
    )
    return next(fitting, None)


def _escapes(job: Job, estimate: ValueFunction, sweeps: int, starts: Floats, inside: Flags, budget: Budget) -> Flags:
    game, steps = estimate.game, min(max(200, 2 * sweeps), 2000)
    controller = game.best_of(estimate.control_samples)
    if job.model.controls:
        escaped = game.escapes(controller, starts, steps, budget)
        doubtful, hasty = ~inside & ~escaped, game._replace(harm=lambda points: job.dynamics.level(points.T))
        escaped[doubtful] = hasty.escapes(controller, starts[doubtful], steps, budget)
        if per_axis := _finer_samples(job):
            finer = game._replace(tables=[input_samples(mode.disturbances, per_axis) for mode in job.model.modes])
            kept = inside & ~escaped
            escaped[kept] = finer.escapes(controller, starts[kept], _FINER_STEPS, budget)
        return escaped
    search = EscapeSearch(job.dynamics, budget)
    escaped = search.escapes(starts, LONG_HORIZON, policies=4, prune=True)
    doubtful = ~inside & ~escaped
    if doubtful.any():
        escaped[doubtful] = search.escapes(starts[doubtful], LONG_HORIZON // 4, policies=2)
        doubtful &= ~escaped
    if (per_axis := _finer_samples(job)) and (kept := inside & ~escaped).any():
        escaped[kept] = EscapeSearch(job.dynamics, budget, per_axis).escapes(starts[kept], _FINER_STEPS, policies=4)
    if search.has_choices:  # V knows of escapes that need one exact sequence
        escaped[doubtful] = game.escapes(controller, starts[doubtful], min(steps, 2 * sweeps), budget)
    return escaped
