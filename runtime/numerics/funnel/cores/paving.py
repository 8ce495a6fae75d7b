"""The test that the states' enclosure lies in a union of boxes."""

from dsps.runtime.numerics.affine.forms import CENTRE, HIGH, LOW, Work, reach
from dsps.runtime.numerics.affine.program import FIRST_STATE, Bytecode
from dsps.runtime.numerics.funnel.cores.targets import Targets
from dsps.runtime.numerics.jit import inlined


@inlined
def in_paving(program: Bytecode, targets: Targets, work: Work) -> bool:
    """Every leaf of its tree that the enclosure's box touches must be full."""
    for axis in range(program.states):
        centre, half = work.values[FIRST_STATE + axis, CENTRE], reach(work, FIRST_STATE + axis)
        if not (targets.hull[LOW, axis] <= centre - half and centre + half <= targets.hull[HIGH, axis]):
            return False
    work.stack[0], height = 0, 1
    while height:
        height -= 1
        node = work.stack[height]
        if targets.is_full[node]:
            continue
        if not targets.child[node] or height + 2 > work.stack.shape[0]:
            return False
        register = FIRST_STATE + targets.axis[node]
        centre, half = work.values[register, CENTRE], reach(work, register)
        for side in range(2):
            if centre + half >= targets.cut[node] if side else centre - half <= targets.cut[node]:
                work.stack[height], height = targets.child[node] + side, height + 1
    return True
