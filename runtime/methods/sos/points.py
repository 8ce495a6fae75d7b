"""Points at which to state a polynomial identity: as many as it has coefficients, and unisolvent."""

from functools import cache

import numpy as np
import scipy.linalg

from dsps.compiler.targets.sos.program import Constraint
from dsps.runtime.checkers.sos.evaluation import basis_values, terms_values
from dsps.runtime.support.arrays import Floats

MOST_CHOSEN = 3000
_LEEWAY = 0.1


def interpolation_points(constraint: Constraint) -> Floats:
    """Points where the premises hold let the solver go furthest. But a proof bounds its residual on the whole cube."""
    if constraint.margin <= 0 and len(constraint.equations) <= MOST_CHOSEN:
        chosen = _within_premises(constraint)
        if chosen is not None:
            return chosen
    exponents = np.array(constraint.equations)
    # Indices that are closed under lowering pick unisolvent points from any sequence of distinct nodes.
    return np.asarray(_leja_nodes(int(exponents.max(initial=0)) + 1)[exponents])


def _within_premises(constraint: Constraint) -> Floats | None:
    """The rows that an LU factorisation picks from a larger sample: discrete Leja points."""
    count, generator = len(constraint.equations), np.random.default_rng(0)
    sample = generator.uniform(-1, 1, (60 * count, constraint.claim.size))
    sample[::2] = np.sin(np.pi / 2 * sample[::2])
    for premise in constraint.claim.premises:
        sample = sample[terms_values(sample, premise) >= -_LEEWAY]
    if len(sample := sample[: 3 * count]) < 2 * count:
        return None
    values = basis_values(sample, constraint.equations, as_chebyshev=True)
    for row, pivot in enumerate(scipy.linalg.lu_factor(values, overwrite_a=True, check_finite=False)[1]):
        sample[[row, pivot]] = sample[[pivot, row]]
    return sample[:count]


@cache
def _leja_nodes(count: int) -> Floats:
    """Each node is as far from those before it as can be, which keeps interpolation well conditioned."""
    candidates, nodes = np.cos(np.linspace(0, np.pi, 2001)), [1.0]
    while len(nodes) < count:
        nodes.append(candidates[np.abs(2 * (candidates[:, None] - nodes)).prod(axis=1).argmax()])
    return np.array(nodes)
