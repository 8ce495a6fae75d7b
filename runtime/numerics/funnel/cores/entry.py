"""Whether the states' enclosure lies in any core."""

from dsps.runtime.numerics.affine.forms import CORE_LAW, Work
from dsps.runtime.numerics.affine.program import Program
from dsps.runtime.numerics.funnel.cores.convex import in_ellipsoid, in_polytope
from dsps.runtime.numerics.funnel.cores.paving import in_paving
from dsps.runtime.numerics.funnel.cores.targets import ELLIPSOID, KIND, LAW, POLYTOPE, Targets
from dsps.runtime.numerics.jit import helper


@helper
def has_entered(program: Program, targets: Targets, work: Work) -> bool:
    """If so, `state` holds the law of the core."""
    for core in range(targets.cores.shape[0]):
        kind = targets.cores[core, KIND]
        if (kind == POLYTOPE and in_polytope(program, targets, work, core)) or (
            kind == ELLIPSOID and in_ellipsoid(program, targets, work, core)
        ):
            work.state[CORE_LAW] = targets.cores[core, LAW]
            return True
    return targets.has_paving and in_paving(program, targets, work)
