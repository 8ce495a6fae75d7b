"""Whether the states' enclosure lies in any core."""

from dsps.runtime.numerics.affine.forms import CORE_LAW, PHASE, STEPS, Work
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.funnel.cores.convex import in_ellipsoid, in_polytope
from dsps.runtime.numerics.funnel.cores.paving import in_paving
from dsps.runtime.numerics.funnel.cores.settling import RETURNING, has_returned
from dsps.runtime.numerics.funnel.cores.stopping import can_stop
from dsps.runtime.numerics.funnel.cores.targets import ELLIPSOID, KIND, OWN_LAW, POLYTOPE, Targets
from dsps.runtime.numerics.jit import helper


@helper
def has_entered(program: Bytecode, targets: Targets, work: Work, caution: float) -> bool:
    """If so, `state` holds the law of the core."""
    if targets.holds.laws.shape[0] and work.state[PHASE] == RETURNING:  # its shifted copies would miss any other core
        return has_returned(program, targets.holds, work)
    for core in range(targets.cores.shape[0]):
        kind = targets.cores[core, KIND]
        if (kind == POLYTOPE and in_polytope(program, targets, work, core)) or (
            kind == ELLIPSOID and in_ellipsoid(program, targets, work, core)
        ):
            work.state[CORE_LAW] = targets.cores[core, OWN_LAW]
            return True
    for stop in range(targets.stops.laws.shape[0]):
        if can_stop(program, targets.stops, work, stop, targets.margins, caution):
            work.state[CORE_LAW] = targets.stops.laws[stop]
            return True
    return targets.has_paving and work.state[STEPS] >= targets.paving_from and in_paving(program, targets, work)
