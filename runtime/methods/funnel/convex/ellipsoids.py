"""An invariant ellipsoid of an abstraction, from Lyapunov equations. It costs the same however slow the plant is."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from dsps.runtime.checkers.cores.forms import NoisyMap, Rows
from dsps.runtime.checkers.cores.system import System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex.equilibria import LEAST_DECAY
from dsps.runtime.methods.funnel.convex.ranges import Draft
from dsps.runtime.methods.funnel.convex.ray_estimate import EDGE, INFEASIBLE, decay_of, is_finite
from dsps.runtime.support.arrays import Floats

_SPENT_ON_NOISE = (0.1, 0.4, 0.8)  # shares of the slowest decay
_LEAST_SHARE = 1e-6
_NEARLY = 1 - 1e-5


class _Fit(NamedTuple):
    score: float  # as a ray estimate's
    shape: Floats = np.empty((0, 0))  # Q, of {z : z Q^-1 z <= 1}
    shares: tuple[Floats, ...] = ()


def ellipsoid_score(border: Floats, system: System) -> float:
    """`border` holds scaled points that suggest a shape."""
    return _best_fit(border, system).score


def ellipsoid_of(draft: Draft, border: Floats) -> dict[str, Any]:
    """A saved core. Raises NotProved."""
    score, shape, shares = _best_fit(border, draft.system)
    if not score > INFEASIBLE:
        raise NotProved("the noise's reach does not fit")
    matrix = np.linalg.inv(np.linalg.cholesky(shape)) / draft.setting.scale
    return draft.saved("ellipsoid", matrix=matrix.tolist(), multipliers=[part.tolist() for part in shares])


def _best_fit(border: Floats, system: System) -> _Fit:
    matrix = np.mean([step.matrix for step in system.steps], axis=0)
    if not is_finite(system) or (decay := decay_of(matrix)) < LEAST_DECAY:
        return _Fit(-math.inf)
    rows = Rows.joined([Rows.cube(len(matrix), EDGE), system.needs, *(branch.needs for branch in system.branches)])
    steps, lost = system.steps, decay * (2 - decay)
    try:
        fits = [_fit(matrix, steps, rows, border.T @ border, 1 - spent * lost) for spent in _SPENT_ON_NOISE]
    except np.linalg.LinAlgError:
        return _Fit(-math.inf)
    return max(fits, key=lambda fit: fit.score)


def _fit(matrix: Floats, steps: list[NoisyMap], rows: Rows, wanted: Floats, kept: float) -> _Fit:
    """Q = matrix Q matrix' / kept + the noise + as much of the wanted shape as the rows allow."""
    free = _lyapunov(matrix / math.sqrt(kept), wanted)
    pushes = [np.column_stack([step.shift, step.noise]) for step in steps]
    shares = [_shares(np.linalg.solve(np.linalg.cholesky(free), push)) * (1 - kept) * _NEARLY for push in pushes]
    noises = [push / share @ push.T for push, share in zip(pushes, shares, strict=True)]
    forced = _lyapunov(matrix / math.sqrt(kept), np.sum(noises, axis=0))
    by_noise, by_shape = (np.einsum("ij,jk,ik->i", rows.normals, part, rows.normals) for part in (forced, free))
    if not (room := float(((rows.offsets - np.sqrt(by_noise.clip(0))) / np.abs(rows.offsets)).min())) > 0:
        return _Fit(INFEASIBLE - math.log1p(-room) if room <= 0 else -math.inf)
    shape = forced + _NEARLY * ((rows.offsets**2 - by_noise) / np.abs(by_shape)).min() * free
    for step, noise in zip(steps, noises, strict=True):
        if not np.linalg.eigvalsh(shape - step.matrix @ shape @ step.matrix.T / kept - noise).min() > 0:
            return _Fit(-math.inf)
    return _Fit(float(np.linalg.slogdet(shape)[1]) / 2, shape, tuple(np.r_[kept, share] for share in shares))


def _shares(pushes: Floats) -> Floats:
    lengths = np.linalg.norm(pushes, axis=0)
    lengths += _LEAST_SHARE * lengths.sum() or 1.0
    return np.asarray(lengths / lengths.sum())


def _lyapunov(matrix: Floats, source: Floats) -> Floats:
    with warnings.catch_warnings(action="ignore"):  # a poor solution only fails its check
        solution = scipy.linalg.solve_discrete_lyapunov(matrix, np.nan_to_num(source))
    return np.asarray((solution + solution.T) / 2)
