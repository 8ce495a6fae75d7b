"""What a method's solver is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from dsps.compiler.model.definition import Model
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import Volume
from dsps.runtime.support.budget import Budget


class Probation(NamedTuple):
    """Another method waits, so a search gives way if after so many seconds more than so much is undecided."""

    seconds: float
    undecided: float  # of the outer set


class Job(NamedTuple):
    model: Model
    settings: Mapping[str, Any]
    budget: Budget
    dynamics: Dynamics
    safe_volume: Volume
    trial: Probation | None = None
