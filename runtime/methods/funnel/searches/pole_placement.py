"""A gain that brings some states to 0 without overshoot, and a basis in which a proof can see that."""

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from dsps.compiler.reductions.riccati import discrete_lqr
from dsps.runtime.support.arrays import Flags, Floats

_CONE = 0.9  # how far its edges lean from the slowest mode, as a share of what a limit allows
_FAINT = 1e-7  # as a slope in widths, which is then taken for 0


def braking_gain(a: Floats, b: Floats, sides: Floats, pole: float) -> tuple[Floats, Floats, Flags]:
    """A gain, a basis in which each step shrinks the cube, and which of its coordinates keep a sign.

    `sides` are 1 for a state that may not be negative, and -1 for one that may not be positive.
    """
    size = len(a)
    a, b = np.where(np.abs(a) > _FAINT, a, 0.0), np.where(np.abs(b) > _FAINT * np.abs(b).max(axis=0, initial=0), b, 0.0)
    gain, basis, is_one_sided = np.zeros(b.T.shape), np.zeros((size, size)), np.zeros(size, bool)
    count, labels = connected_components((a != 0) | ((b != 0) @ (b != 0).T), directed=False) if size else (0, [])
    for block in (np.flatnonzero(labels == label) for label in range(count)):
        block = block[np.argsort(-np.abs(sides[block]), kind="stable")]  # a state with a limit is the slowest
        own, controls = np.ix_(block, block), np.flatnonzero(b[block].any(axis=0))
        own_gain = _placed(a[own], b[np.ix_(block, controls)], pole ** np.r_[1, 2 + 0.3 * np.arange(len(block) - 1)])
        closed = a[own] - b[np.ix_(block, controls)] @ own_gain
        gain[np.ix_(controls, block)], is_one_sided[block] = own_gain, sides[block].any()
        basis[own] = _balanced(closed, _cone(closed, sides[block]) if sides[block].any() else _modes(closed))
    return gain, basis, is_one_sided


def _placed(a: Floats, b: Floats, poles: Floats) -> Floats:
    size, controls = b.shape
    if not controls:
        return np.zeros((0, size))
    if np.linalg.matrix_rank(b) == size:
        return np.asarray(np.linalg.pinv(b) @ (a - np.diag(poles)))
    reach = np.hstack([np.linalg.matrix_power(a, power) @ b for power in range(size)])
    if controls == 1 and np.linalg.cond(reach) < 1 / _FAINT:  # Ackermann's formula
        wanted = np.linalg.multi_dot([np.eye(size), *(a - pole * np.eye(size) for pole in poles)])
        return np.asarray(np.linalg.solve(reach, wanted)[-1:])
    weights = np.diag((b**2).sum(axis=0)) * (poles[0] / (1 - poles[0])) ** 2
    return discrete_lqr(a, b, np.eye(size), weights).gain


def _modes(closed: Floats) -> Floats:
    values, vectors = np.linalg.eig(closed)
    vectors = scipy.linalg.cdf2rdf(values, vectors)[1]
    return np.asarray(vectors if np.linalg.cond(vectors) < 1e4 else scipy.linalg.schur(closed)[1])


def _cone(closed: Floats, sides: Floats) -> Floats:
    """Its edges surround the slowest mode, so each step draws them towards it, and into the cone."""
    values, vectors = np.linalg.eig(closed)
    slowest, *others = vectors.real.T[np.argsort(-values.real)]
    slowest = slowest * np.sign(slowest @ sides)
    leans = np.array(others).reshape(-1, len(closed)).T
    leans = leans / np.maximum(np.abs(leans[sides != 0] / slowest[sides != 0, None]).max(axis=0), 1 / len(closed))
    return np.asarray(slowest[:, None] + _CONE / max(len(others), 1) * np.c_[leans, -leans.sum(axis=1)])


def _balanced(closed: Floats, basis: Floats) -> Floats:
    """With the columns scaled by Perron and Frobenius's weights, under which the row sums are least."""
    sizes = np.abs(np.linalg.solve(basis, closed @ basis))
    weights = np.linalg.solve(
        (1 + np.abs(np.linalg.eigvals(sizes)).max()) / 2 * np.eye(len(basis)) - sizes, np.ones(len(basis))
    )
    return np.asarray(basis * weights / weights.max())
