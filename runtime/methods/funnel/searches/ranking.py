"""Which operating point suits the disturbances best."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice

import numpy as np

from dsps.compiler.intervals.ranges import outward
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.lqr_search import first_laws
from dsps.runtime.methods.funnel.operating_points import (
    OperatingPoint,
    OperatingPointSearch,
    disturbance_pushes,
    in_time,
)
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_TRIAL_STEPS, _LASTING = 96, 48
_SWING_STEPS, _CROWDED = 4096, 0.15  # a share of the room
_SCATTER_SHARE, _REFINEMENTS, _KEPT = 0.3, 10, 4  # of the time; scatters about the best; and operating points


def swing_shares(dynamics: Dynamics, trim: OperatingPoint, law: BackupLaw | None) -> Floats:
    """For each held state and each control: the share of its room that the disturbances use, in the linearised loop."""
    model, axes = dynamics.model, trim.axes
    gain, errors = (law.gain, law.errors(model)) if law else (trim.B.T, np.empty(0))
    closed, outputs = (trim.A - trim.B @ gain)[np.ix_(axes, axes)], np.vstack([np.eye(len(axes)), gain[:, axes]])
    push, swings = (
        np.c_[disturbance_pushes(dynamics, trim.rest, trim.input), trim.B * errors][axes],
        np.zeros(len(outputs)),
    )
    for _ in range(_SWING_STEPS):
        swings, push = swings + (added := np.abs(outputs @ push).sum(axis=1)), closed @ push
        if (added <= swings / _SWING_STEPS).all():
            break
    low, high = np.c_[np.array(outward(model.safe.limits))[:, axes], trim.saturation.T]
    centre = np.r_[trim.rest[axes], trim.input]
    return np.asarray(np.nan_to_num(swings / np.minimum(centre - low, high - centre)))


def lifetimes(dynamics: Dynamics, trim: OperatingPoint, laws: Sequence[BackupLaw], steps: int = _TRIAL_STEPS) -> Floats:
    """For how many steps each law's tube from the operating point stays safe, and up to 1 more if it is then narrow."""
    funnel, rest = Funnel(dynamics.model, [], dynamics.widths, steps, laws), trim.rest[None]
    passages = [funnel.follow(rest, rest, None, range(law, law + 1)) for law in range(len(laws))]
    sizes = [(np.diff(each.ends[0])[:, 0] / dynamics.widths)[trim.axes].mean() for each in passages]
    return np.asarray(np.array([each.steps[0] for each in passages]) + 1 - np.fmin(sizes, 1))


def best_trims_first(
    dynamics: Dynamics, axes: list[int], chatters: bool, budget: Budget, even_brief: bool = False
) -> Iterator[OperatingPoint]:
    """The central ones in their turn, unless the disturbances crowd the first. Then the best of many.

    Unless `even_brief`, it leaves out those of the many from which no tube lasts.
    """
    search = OperatingPointSearch(dynamics, axes, chatters)
    trims = in_time(search.trims(), budget)
    first = list(islice(trims, 1))
    if not first or not dynamics.model.disturbances or not _is_crowded(dynamics, first[0]):
        yield from chain(first, trims)
        return
    if not (scored := _scores_so_far(dynamics, tuple(axes), chatters)):
        own = budget.part(_SCATTER_SHARE * budget.seconds_left)
        scored.append(_scored(dynamics, first[0]))
        for refinement in range(_REFINEMENTS + 1):
            scattered = in_time(search.scattered(scored[0][1] if refinement else None, refinement), own)
            scored += [_scored(dynamics, trim) for trim in scattered]
            scored.sort(key=lambda pair: -pair[0])
    yield from (trim for score, trim in scored[:_KEPT] if even_brief or score > _LASTING - 1)


@lru_cache(maxsize=4)
def _scores_so_far(_dynamics: Dynamics, _axes: tuple[int, ...], _chatters: bool) -> list[tuple[float, OperatingPoint]]:
    """Kept for the next kind of core that one solve tries."""
    return []


def _is_crowded(dynamics: Dynamics, trim: OperatingPoint) -> bool:
    if not _CROWDED < _least_share(dynamics, trim) < np.inf:
        return False
    return bool(lifetimes(dynamics, trim, list(first_laws(trim, dynamics.widths))).max() < _TRIAL_STEPS)


def _least_share(dynamics: Dynamics, trim: OperatingPoint) -> float:
    shares = (swing_shares(dynamics, trim, law).max(initial=0) for law in first_laws(trim, dynamics.widths))
    return float(min(shares, default=np.inf))


def _scored(dynamics: Dynamics, trim: OperatingPoint) -> tuple[float, OperatingPoint]:
    """Of tubes that all last, the one with most room."""
    laws = list(islice(first_laws(trim, dynamics.widths), 2))
    steps = int(lifetimes(dynamics, trim, laws, _LASTING).max(initial=0))
    return steps - min(_least_share(dynamics, trim), 1) / 2, trim
