"""The tests that the states' enclosure lies in a polytope, and in an ellipsoid."""

import numpy as np

from dsps.compiler.intervals.roundoff import UP
from dsps.runtime.numerics.affine.columns import add_squares, fill_columns, spread_of
from dsps.runtime.numerics.affine.forms import LAST_FAILED, USED, Work, combine
from dsps.runtime.numerics.affine.program import FIRST_STATE, Bytecode
from dsps.runtime.numerics.funnel.cores.facets import along
from dsps.runtime.numerics.funnel.cores.targets import FIRST_FACET, LAST_FACET, Targets
from dsps.runtime.numerics.jit import inlined


@inlined
def in_polytope(program: Bytecode, targets: Targets, work: Work, core: int) -> bool:
    """Begins at the facet that failed last, since it will most likely fail again."""
    first, last = targets.cores[core, FIRST_FACET], targets.cores[core, LAST_FACET]
    facet = work.state[LAST_FAILED] if first <= work.state[LAST_FAILED] < last else first
    for _ in range(first, last):
        value, slack, box = along(program, work, targets.normals[facet], targets.origins[core])
        room = (targets.offsets[facet] - value) / UP
        if slack < room and not slack + box < room:
            combine(work, targets.normals[facet], FIRST_STATE, program.states)
            box = spread_of(work.combination, program.ball, work.state[USED])
        if not slack + box < room:
            work.state[LAST_FAILED] = facet
            return False
        facet = facet + 1 if facet + 1 < last else first
    return True


@inlined
def in_ellipsoid(program: Bytecode, targets: Targets, work: Work, core: int) -> bool:
    """By the triangle inequality, over the centre, the ellipsoid and each generator."""
    first, last = targets.cores[core, FIRST_FACET], targets.cores[core, LAST_FACET]
    squares, used = 0.0, work.state[USED]
    for row in range(first, last):
        value, slack, _ = along(program, work, targets.normals[row], targets.origins[core])
        squares += (abs(value) + slack) ** 2
    if not squares < 1:
        return False
    fill_columns(work.lengths, 0.0, 0, used)
    for row in range(first, last):
        combine(work, targets.normals[row], FIRST_STATE, program.states)
        add_squares(work.lengths, work.combination, 1.0, used)
    joint = 0.0
    for column in range(program.ball):
        joint += work.lengths[column]
    total = np.sqrt(squares) + np.sqrt(joint)
    for column in range(program.ball, used):
        total += np.sqrt(work.lengths[column])
    return total * UP * UP < targets.offsets[first]
