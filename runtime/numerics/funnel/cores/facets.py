"""Where the states' enclosure lies along one direction."""

from dsps.compiler.intervals.roundoff import EPSILON, TINY, UP
from dsps.runtime.numerics.affine.forms import CENTRE, SLACK, Work, radius
from dsps.runtime.numerics.affine.program import FIRST_STATE, Bytecode
from dsps.runtime.numerics.jit import inlined
from dsps.runtime.support.arrays import Floats


@inlined
def along(program: Bytecode, work: Work, normal: Floats, origin: Floats) -> tuple[float, float, float]:
    """normal . (x - origin) at the centre; how far the slack and rounding can move it; and how far the whole box can.

    The rounding is that of `combine` too: n + 1 operations on each term. It covers a rounded normal as well.
    """
    value, slack, box, rounding = 0.0, 0.0, 0.0, (program.states + 4) * EPSILON
    for axis in range(program.states):
        weight, register = normal[axis], FIRST_STATE + axis
        offset = work.values[register, CENTRE] - origin[axis]
        value += weight * offset
        slack += abs(weight) * (work.values[register, SLACK] + rounding * (abs(offset) + radius(work, register)))
        box += abs(weight) * radius(work, register)
    return value, slack * UP + TINY, box * UP
