"""What samples tell of a funnel's set: the steps that it needs, its volume, and how much of simulation's it holds."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.funnel.cores.convex import ConvexCore
from dsps.runtime.methods.funnel.cores.settling import SettlingCore
from dsps.runtime.methods.funnel.operating_points import linearised
from dsps.runtime.methods.job import Job
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import counted_volume, improves, sampled_volume
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.sampling.rays import volume_by_rays
from dsps.runtime.simulation.open_loop import MOST_SAMPLES, EscapeSearch
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

FIRST_STEPS = 1024
_LEAST_STEPS, _STEP_ROOM = 256, 4  # the limit is so many times the longest funnel seen
_LONGEST, _TIME_CONSTANTS = (2**14, 2**23), 60
_PILOT, _LINGERERS = 128, 8  # states
_RARE = 0.02  # of the safe set
_LEAST_LADDER, _PAST_BORDER = 0.1, 1.1  # factors
_MOST_TRIES, _ENOUGH_HITS, _SOME_HITS = 2**16, 400, 8
_TRIES_FOR_RAYS = 2**13  # with fewer, rays are too few to be trusted
_COMMON = 0.2  # of the safe set
_MOST_INTEGRATED = 8  # disturbances, each of which a simulation tries at every step
_BATCH_ENDS = (16, 48, 128, 512)
_HORIZONS = (500, 200_000)  # of a simulation, at least and at most
OVERRUN = 3  # measuring is given up at so many times the seconds that it aims at
_PILOT_SHARE = 1 / 3  # of the time, to see whether the set is rare
LINGERING = 0.8  # of the limit on steps: a run that was followed this far may only need more


class Measure(NamedTuple):
    volume: Volume | None  # None if there was no time
    is_by_rays: bool


class Survivors(NamedTuple):
    number: int  # 0 if there was no time
    share: float = 0.0  # of them, in the set


def telling_sample(dynamics: Dynamics, basin: CaptureBasin, count: int, budget: Budget) -> Floats:
    """Safe states: spread evenly, or drawn in to the rests if the set is too small a part of the safe set for that."""
    points, rests = dynamics.safe_points(count), basin.rests
    if _share(basin, points[: 4 * _PILOT], budget.part(budget.seconds_left * _PILOT_SHARE)) >= _RARE:
        return points
    centres = rests[np.arange(len(points)) % len(rests)]
    least = _core_factor(dynamics, basin)
    # The factors are spread evenly in their logarithm, so the share that is proved places the border among them.
    border = least ** (1 - _share(basin, _ladder(points[:_PILOT], basin, least), budget))
    drawn = centres + min(_PAST_BORDER * border, 1) * (points - centres)
    return np.asarray(drawn[dynamics.is_safe(drawn)])


def _hits(basin: CaptureBasin, points: Floats, budget: Budget) -> tuple[int, int]:
    """How many are proved, of how many there is time for."""
    passage = basin.funnel.follow(points, points, budget)
    return int(passage.is_proved.sum()), int((passage.steps >= 0).sum())


def _share(basin: CaptureBasin, points: Floats, budget: Budget) -> float:
    hits, count = _hits(basin, points, budget)
    return hits / max(count, 1)


def _core_factor(dynamics: Dynamics, basin: CaptureBasin) -> float:
    """Shrinks the safe set's box to about the core's size."""
    return min(float(1 / np.linalg.norm(basin.funnel.targets.metric * dynamics.widths / 2)), _LEAST_LADDER)


def _ladder(points: Floats, basin: CaptureBasin, least: float) -> Floats:
    """Each is drawn in to a rest by a factor from `least` to 1, in an order in which any first few span that range."""
    centres = basin.rests[np.arange(len(points)) % len(basin.rests)]
    return np.asarray(centres + least ** spread_points(np.zeros(1), np.ones(1), len(points)) * (points - centres))


def with_enough_steps(job: Job, basin: CaptureBasin, budget: Budget) -> CaptureBasin:
    """A state that neither arrives nor leaves costs all the steps, so they are raised only while that helps."""
    if "reach" in job.settings:
        return replace(basin, steps=job.settings["reach"])
    most = int(np.clip(max(_TIME_CONSTANTS * _time_constant(job.dynamics, basin), basin.return_steps), *_LONGEST))
    points = job.dynamics.safe_points(2 * _PILOT)
    points[::2] = _ladder(points[::2], basin, _core_factor(job.dynamics, basin))
    steps, longest = FIRST_STEPS, 0
    while len(points) and not budget.stop_reason:
        passage = replace(basin, steps=steps).funnel.follow(points, points, budget)
        longest = int(passage.steps[passage.is_proved].max(initial=longest))
        points = points[~passage.is_proved & (passage.steps > LINGERING * steps)][: _LINGERERS if steps < most else 0]
        steps = min(8 * steps, most)
    return replace(basin, steps=max(_STEP_ROOM * longest, steps if len(points) else _LEAST_STEPS))


def _time_constant(dynamics: Dynamics, basin: CaptureBasin) -> float:
    """In steps, of the slowest decay at a core's rest."""
    size, slowest = len(basin.widths), 1.0
    for core in basin.cores:
        if not isinstance(core, ConvexCore):
            slowest = max(slowest, core.stride if isinstance(core, SettlingCore) else 1)
            continue
        law, held = core.law, np.ix_(core.held_axes, core.held_axes)
        point = np.r_[core.rest, law.input] if law else core.rest
        slopes = np.nan_to_num(linearised(dynamics, point, np.r_[dynamics.widths, 1 + np.abs(point[size:])])[1])
        closed = (np.eye(size) + slopes[:, :size] - (slopes[:, size:] @ law.gain if law else 0))[held]
        decay = 1 - np.abs(np.linalg.eigvals(closed)).max(initial=0)
        slowest = max(slowest, 1 / decay if decay > 0 else 1.0)
    return slowest


def measured(job: Job, basin: CaptureBasin, seconds: float) -> Measure:
    """Aims to take so many seconds. Rays count only where they agree with a plain sample, and improve on it."""
    budget, funnel = job.budget.part(OVERRUN * seconds), basin.funnel

    def contains(points: Floats) -> Flags:
        passage = funnel.follow(points, points, budget)
        if (passage.steps < 0).any():
            raise TimeoutError
        return passage.is_proved

    pilot, trial = job.dynamics.safe_points(4 * _PILOT), job.budget.part(seconds / 2)
    hits, count = _hits(basin, pilot, trial)
    if not count:
        return Measure(None, False)
    tries = _affordable(seconds, trial.spent / count)
    plain, likely_hits = counted_volume(hits, count, job.safe_volume), tries * hits / count
    is_common = hits > _COMMON * count or (likely_hits >= _SOME_HITS and tries < _TRIES_FOR_RAYS)
    if is_common and likely_hits < _ENOUGH_HITS:
        more = _hits(basin, job.dynamics.safe_points(count + 4 * tries)[count:], job.budget.part(seconds))
        return Measure(counted_volume(hits + more[0], count + more[1], job.safe_volume), False)
    with suppress(TimeoutError):
        if likely_hits >= _ENOUGH_HITS:
            sparseness = math.exp(job.dynamics.log_box_volume - math.log(job.safe_volume.value or math.inf))
            tries, rounds = int(min(tries * max(sparseness, 1), 2**20)), job.budget.part(2 * seconds)
            return Measure(sampled_volume(contains, job.dynamics, job.safe_volume, tries, rounds), False)
        shape = np.asarray(np.linalg.inv(funnel.targets.metric).T, dtype=float)

        def counts(points: Floats) -> Flags:
            return contains(points) & job.dynamics.in_window(points)

        estimate, is_trusted = volume_by_rays(counts, basin.rests, shape, job.budget.part(2 * seconds))
        by_rays = estimate.volume()
        if is_trusted and improves(by_rays, plain):
            return Measure(by_rays, True)
        if not hits:  # then the rays give the better guess, but only the count bounds it
            return Measure(Volume(min(by_rays.value, plain.upper_bound), plain.error), True)
    return Measure(plain, False)


def _affordable(seconds: float, each: float) -> int:
    """A power of two, at which spread points are most even."""
    return min(int(2 ** max(math.floor(math.log2(max(seconds, 1e-9) / each)), 6)), _MOST_TRIES)


def survivors_among(points: Floats, dynamics: Dynamics, basin: CaptureBasin, budget: Budget) -> Survivors:
    """Of the first points, which there is time for. With controls, a state survives under one of the backup laws."""
    horizon, proved, others = int(np.clip(2 * basin.steps, *_HORIZONS)), 0, 0

    @cache
    def search(index: int) -> EscapeSearch:
        closed = Dynamics(basin.laws[index].closing(basin.model)) if basin.laws else dynamics
        return EscapeSearch(closed, budget, per_axis=2, most=_MOST_INTEGRATED if basin.model.flows else MOST_SAMPLES)

    for batch in np.split(points, _BATCH_ENDS):
        is_proved = basin.funnel.follow(batch, batch, budget).is_proved
        doomed = batch[~is_proved]
        for index in range(len(basin.laws) or 1):
            if len(doomed) and not budget.stop_reason:
                with suppress(NotProved):  # a law that picks modes has no closed model
                    doomed = doomed[search(index).escapes(doomed, horizon, policies=4)]
        if budget.stop_reason:
            break
        proved, others = proved + int(is_proved.sum()), others + int((~is_proved).sum()) - len(doomed)
    return Survivors(proved + others, proved / max(proved + others, 1))
