"""The minimal robust invariant set."""

import math
from numbers import Real

from dsps._solving import require_model
from dsps.compiler.model.definition import Model
from dsps.runtime.methods import table
from dsps.runtime.methods.minimal import solver
from dsps.runtime.methods.minimal.result import MinimalResult
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import InputError


def minimal(
    model: Model,
    gap: float = 0.01,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    progress: ProgressCallback | None = None,
) -> MinimalResult:
    """A robust invariant set that holds the minimal one, and passes it by at most `gap` of its half width.

    It is safe only if its `fits` is True. Raises ModelError unless the model is linear, stable and has no free control.
    """
    if not isinstance(gap, Real) or isinstance(gap, bool) or not 0 < float(gap) < math.inf:
        raise InputError("`gap` must be a number above 0, such as 0.01 for 1%")
    limits = table.checked_settings(require_model(model), "", {"time_limit": time_limit, "memory_limit": memory_limit})
    return solver.solve(model, float(gap), Budget(limits.get("time_limit"), limits.get("memory_limit"), progress))
