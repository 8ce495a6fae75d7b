"""The discrete algebraic Riccati equation, in doubles. No proof rests on it: any gain is proved as it is.

It is written here since the compiler loads no scipy. Doubling (Chu, Fan, Lin and Wang, 2004) gives a gain that
stabilises, and Newton's method (Hewer, 1971) takes it to the optimum.
"""

from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.arithmetic import Floats

_MOST_DOUBLINGS = 64
_MOST_NEWTON_STEPS = 60
_LEAST_DECAY = 1e-10  # a mode that decays by less in a step is taken not to decay


class NotStabilisable(Exception):
    pass


class NotDetectable(Exception):
    pass


class Optimum(NamedTuple):
    gain: Floats  # u = -gain @ x
    cost: Floats  # x' cost x is the cost to go


def discrete_lqr(a: Floats, b: Floats, q: Floats, r: Floats) -> Optimum:
    """Raises NotStabilisable, or NotDetectable if the cheapest law leaves a mode on the unit circle."""
    with np.errstate(all="ignore"):
        gain = _stabilising_gain(a, b, q, r)
        for _ in range(_MOST_NEWTON_STEPS):
            cost = _summed(a - b @ gain, q + gain.T @ r @ gain)
            gain, before = _gain(a, b, r, cost), gain
            if not _is_stable(a - b @ gain):
                raise NotDetectable
            if (np.abs(gain - before) <= 1e-13 * np.abs(gain).max(axis=0) + 1e-300).all():
                break
    return Optimum(gain, cost)


def _stabilising_gain(a: Floats, b: Floats, q: Floats, r: Floats) -> Floats:
    """Doubling finds the stabilising solution only if every mode has a weight."""
    for extra in (0.0, 1e-6, 1.0):
        try:
            gain = _gain(a, b, r, _doubled(a, b @ np.linalg.solve(r, b.T), q + extra * (q.max() or 1) * np.eye(len(a))))
        except np.linalg.LinAlgError:
            continue
        if _is_stable(a - b @ gain):
            return gain
    raise NotStabilisable


def _doubled(a: Floats, g: Floats, h: Floats) -> Floats:
    for _ in range(_MOST_DOUBLINGS):
        carried, spread = np.hsplit(np.linalg.solve(np.eye(len(a)) + g @ h, np.hstack([a, g])), 2)
        a, g, h, before = a @ carried, g + a @ spread @ a.T, h + a.T @ h @ carried, h
        if (h == before).all() or not np.isfinite(h).all():
            break
    return h


def _summed(closed: Floats, weight: Floats) -> Floats:
    """The sum of closed'^k weight closed^k over all k."""
    for _ in range(_MOST_DOUBLINGS):
        weight, before, closed = weight + closed.T @ weight @ closed, weight, closed @ closed
        if (weight == before).all():
            break
    return (weight + weight.T) / 2


def _gain(a: Floats, b: Floats, r: Floats, cost: Floats) -> Floats:
    return np.asarray(np.linalg.solve(r + b.T @ cost @ b, b.T @ cost @ a), dtype=float)


def _is_stable(closed: Floats) -> bool:
    return bool(np.isfinite(closed).all() and np.abs(np.linalg.eigvals(closed)).max() < 1 - _LEAST_DECAY)
