"""Points at which to state a polynomial identity: as many as it has coefficients, and unisolvent."""

from functools import cache

import numpy as np
import scipy.linalg

from dsps.compiler.algebra.polynomials import Terms
from dsps.compiler.targets.sos.program import Constraint
from dsps.runtime.checkers.sos.evaluation import basis_values, terms_values
from dsps.runtime.support.arrays import Floats

MOST_CHOSEN = 3000
_LEEWAY = 0.1
_AMPLE_SAMPLE = 3000
_EVENING = 0.75  # at 1 the residual is even beside the identity's size, but a proof needs it small everywhere


def interpolation_points(constraint: Constraint) -> Floats:
    """Points where the premises hold let the solver go furthest. But a proof bounds its residual on the whole cube."""
    if constraint.margin <= 0 and len(constraint.equations) <= MOST_CHOSEN:
        chosen = _within_premises(constraint)
        if chosen is not None:
            return chosen
    if constraint.like:
        return _weighted(constraint, constraint.like)
    exponents = np.array(constraint.equations)
    # Indices that are closed under lowering pick unisolvent points from any sequence of distinct nodes.
    return np.asarray(_leja_nodes(int(exponents.max(initial=0)) + 1)[exponents])


def _within_premises(constraint: Constraint) -> Floats | None:
    count = len(constraint.equations)
    sample = _sample(60 * count, constraint.claim.size)
    for premise in constraint.claim.premises:
        sample = sample[terms_values(sample, premise) >= -_LEEWAY]
    if len(sample := sample[: 3 * count]) < 2 * count:
        return None
    return _picked(sample, basis_values(sample, constraint.equations, as_chebyshev=True))


def _weighted(constraint: Constraint, like: Terms) -> Floats:
    """More of them where the identity is small, or its values there would be lost in the rounding of the others."""
    count = len(constraint.equations)
    sample = _sample(max(3 * count, min(20 * count, _AMPLE_SAMPLE)), constraint.claim.size)
    weights = (1 + np.abs(terms_values(sample, like))) ** -_EVENING
    return _picked(sample, basis_values(sample, constraint.equations, as_chebyshev=True) * weights[:, None])


def _sample(count: int, size: int) -> Floats:
    sample = np.random.default_rng(0).uniform(-1, 1, (count, size))
    sample[::2] = np.sin(np.pi / 2 * sample[::2])
    return sample


def _picked(sample: Floats, values: Floats) -> Floats:
    """The rows that an LU factorisation picks: discrete Leja points."""
    for row, pivot in enumerate(scipy.linalg.lu_factor(values, overwrite_a=True, check_finite=False)[1]):
        sample[[row, pivot]] = sample[[pivot, row]]
    return sample[: values.shape[1]]


@cache
def _leja_nodes(count: int) -> Floats:
    """Each node is as far from those before it as can be, which keeps interpolation well conditioned."""
    candidates, nodes = np.cos(np.linspace(0, np.pi, 2001)), [1.0]
    while len(nodes) < count:
        nodes.append(candidates[np.abs(2 * (candidates[:, None] - nodes)).prod(axis=1).argmax()])
    return np.array(nodes)
