"""Runs value iteration to its stopping rule."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numexpr
import numpy as np

from dsps.runtime.methods import messages
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.vi.bellman import Bellman
from dsps.runtime.methods.vi.crosscheck import cross_checked
from dsps.runtime.methods.vi.estimate import ValueFunction
from dsps.runtime.methods.vi.plan import Plan, make_plan
from dsps.runtime.methods.vi.result import GridResult
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.numerics.volumes import sampled_volume
from dsps.runtime.support.thread_pool import ThreadPool

_FEWEST_TRIES, _MOST_CORNERS = 2**10, 2**27  # for the volume; each try reads 2^n nodes
_MOST_SWEEPS = 20_000  # with alpha = 1, where the paper gives no bound


def solve(job: Job) -> GridResult:
    plan = make_plan(job)
    with announcing_compilation(job.budget), _numexpr_on_one_thread():
        result = _iterate(job, plan)
        job.budget.report("cross-checking by simulation")
        tries = max(_FEWEST_TRIES, min(2**17 if len(plan.shape) < 3 else 2**20, _MOST_CORNERS >> len(plan.shape)))
        estimate = ValueFunction(job.dynamics, result.domain, result.values, result.settings)
        volume = sampled_volume(estimate.contains, job.dynamics, job.safe_volume, tries, job.budget)
        return cross_checked(job, replace(result, volume=volume.value, volume_error=volume.error), estimate)


@contextmanager
def _numexpr_on_one_thread() -> Iterator[None]:
    """The sweep has its own threads, and numexpr's would only contend with them.

    The setting is global, and changing it is safe only while no other thread could be using numexpr.
    """
    before = numexpr.set_num_threads(1) if threading.active_count() == 1 else None
    try:
        yield
    finally:
        if before and threading.active_count() == 1:
            numexpr.set_num_threads(before)


def _iterate(job: Job, plan: Plan) -> GridResult:
    bound = plan.sweep_bound
    sweeps, change, stopped_by = int(plan.alpha < 1), math.inf, None
    with ThreadPool() as workers:
        bellman = Bellman(job.dynamics, plan, job.budget, workers)
        while change >= plan.epsilon and sweeps < (bound or _MOST_SWEEPS):
            if (latest := bellman.sweep()) is None:
                stopped_by = job.budget.stop_reason
                break
            sweeps, change = sweeps + 1, latest
            share = sweeps / bound if bound else math.log(max(change, plan.epsilon)) / math.log(min(plan.epsilon, 0.5))
            job.budget.report(f"sweep {sweeps}, change {change:.1e}", share)
    warnings = []
    if change >= plan.epsilon and not bound and not stopped_by:
        stopped_by = "step_limit"
        warnings.append(messages.still_changing(change, sweeps))
    if (bellman.values[np.flatnonzero(bellman.leaving)] <= job.dynamics.tolerance).any():
        warnings.append(messages.LEAVES_WINDOW)
    grid = plan.shape[0] if len(set(plan.shape)) == 1 else list(plan.shape)
    settings = {"grid": grid, "samples": plan.samples, "alpha": plan.alpha, "epsilon": plan.epsilon}
    return GridResult(
        model=job.model,
        guarantee="estimate",
        volume=0.0,
        values=bellman.values.reshape(plan.shape),
        domain=plan.domain,
        sweeps=sweeps,
        settings={**settings, "domain": plan.domain.tolist()},
        stopped_by=stopped_by,
        warnings=warnings,
    )
