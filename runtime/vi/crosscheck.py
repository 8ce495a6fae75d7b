"""Holds an estimate against simulation, on both sides of its border."""

import math
from typing import NamedTuple

import numpy as np

from dsps.runtime.arrays import Flags, Floats
from dsps.runtime.budget import Budget
from dsps.runtime.methods import Job
from dsps.runtime.simulation.open_loop import LONG_HORIZON, EscapeSearch
from dsps.runtime.vi.result import GridResult

_POOL = 2**14
_PER_STRATUM = {True: 96, False: 384}  # a state outside soon leaves, so it is cheap
_TOLERATED_SHARE = 0.01  # of the set
_NEGLIGIBLE_SHARE = 5e-4  # of the safe set
_GRACE_SECONDS = 1.0


class Disagreement(NamedTuple):
    """As shares of the safe set."""

    estimate: float
    escaping: float  # inside the estimate, and yet driven out
    surviving: float  # outside it, and never driven out


def cross_check(job: Job, result: GridResult) -> list[str]:
    budget = job.budget.part(math.inf, _GRACE_SECONDS)
    found = _compare(job, result, budget)
    if found is None:
        return ["Too little of the safe set's box is safe to sample it, so the estimate was not cross-checked."]
    settings, warnings = result.settings, []
    finer = f"raise `grid` (it is {settings['grid']})"
    tolerated = max(_TOLERATED_SHARE * max(found.estimate, found.surviving), _NEGLIGIBLE_SHARE)
    if found.escaping > tolerated:
        if result.stopped_by:
            advice = "let it run longer"
        elif settings["alpha"] < 1:
            advice = (
                f"with alpha = {settings['alpha']:g} it looks only {result.sweeps} steps ahead, so set `alpha` to "
                f"1, or else {finer}"
            )
        else:
            advice = f"{finer} or `samples`, or lower `epsilon`"
        share = found.escaping / found.estimate
        warnings.append(
            f"The estimate is too large: in simulation about {share:.0%} of it leaves the safe set; {advice}."
        )
    if budget.stop_reason:
        warnings.append("The cross-check by simulation was cut short, so it may have missed slow escapes.")
    elif found.surviving > tolerated:
        advice = f"set `alpha` to 1, or {finer}" if settings["alpha"] < 1 else finer
        warnings.append(
            f"The estimate may be too small: about {found.surviving:.1%} of the safe set lies outside it, "
            f"yet never leaves in simulation; {advice}."
        )
    return warnings


def _compare(job: Job, result: GridResult, budget: Budget) -> Disagreement | None:
    """Samples four strata: inside and outside, each near the border and away from it."""
    dynamics, generator = job.dynamics, np.random.default_rng(0)
    pool = generator.permutation(dynamics.safe_points(_POOL))
    if len(pool) < 100:
        return None
    inside = result._contains(pool)
    nudge = 2 * result._grid.steps * generator.choice([-1, 1], pool.shape)
    near = (result._contains(pool + nudge) != inside) | (result._contains(pool - nudge) != inside)
    rows, weights = [], []
    for side, is_near in ((True, True), (True, False), (False, True), (False, False)):
        members = np.flatnonzero((inside == side) & (near == is_near))
        rows.append(members[: _PER_STRATUM[side]])
        weights.append(np.full(len(rows[-1]), len(members) / len(pool) / max(len(rows[-1]), 1)))
    chosen, weight = np.concatenate(rows), np.concatenate(weights)
    escaped = _escapes(job, result, pool[chosen], inside[chosen], budget)
    return Disagreement(inside.mean(), weight[inside[chosen] & escaped].sum(), weight[~inside[chosen] & ~escaped].sum())


def _escapes(job: Job, result: GridResult, starts: Floats, inside: Flags, budget: Budget) -> Flags:
    game, steps = result._game, min(max(200, 2 * result.sweeps), 2000)
    controller = game.best_of(result._control_samples)
    if job.model.controls:
        escaped = game.escapes(controller, starts, steps, budget)
        doubtful, hasty = ~inside & ~escaped, game._replace(harm=lambda points: job.dynamics.level(points.T))
        escaped[doubtful] = hasty.escapes(controller, starts[doubtful], steps, budget)
        return escaped
    search = EscapeSearch(job.dynamics, budget)
    escaped = search.escapes(starts, LONG_HORIZON, policies=4, prune=True)
    doubtful = ~inside & ~escaped
    if doubtful.any():
        escaped[doubtful] = search.escapes(starts[doubtful], LONG_HORIZON // 4, policies=2)
        doubtful &= ~escaped
    if search.has_choices:  # V knows of escapes that need one exact sequence
        escaped[doubtful] = game.escapes(controller, starts[doubtful], min(steps, 2 * result.sweeps), budget)
    return escaped
