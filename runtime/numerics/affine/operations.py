"""Runs a segment of code on affine forms."""

from dsps.compiler.intervals.roundoff import FEW_ROUNDINGS, TINY, UP
from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.affine.assembler import (
    COMPARE,
    EVERYWHERE,
    FIRST,
    FIRST_INSTRUCTION,
    FIRST_OUTPUT,
    LAST_INSTRUCTION,
    LINEAR,
    MATRIX,
    NOWHERE,
    OP,
    RESULTS,
    SECOND,
    SOMEWHERE,
    SQUARE,
    TARGET,
)
from dsps.runtime.numerics.affine.forms import (
    CENTRE,
    INSTRUCTIONS,
    IS_KINKED,
    Work,
    add_deviation,
    add_scaled,
    finish,
    radius,
    set_interval,
)
from dsps.runtime.numerics.affine.linearisations import Plane, extreme_plane, line_of, ranged_exponential
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.jit import helper, inlined

_WIDE_EXPONENT = 0.5


@helper
def run(program: Bytecode, work: Work, segment: int) -> None:
    begin, end = program.segments[segment, FIRST_INSTRUCTION], program.segments[segment, LAST_INSTRUCTION]
    work.state[INSTRUCTIONS] += end - begin
    for place in range(begin, end):
        row = program.code[place]
        op, target, a, b = row[OP], row[TARGET], row[FIRST], row[SECOND]
        if op == LINEAR:
            _linear_map(program, work, target, row[RESULTS], a, b, row[MATRIX])
        elif op == COMPARE:
            work.values[target, CENTRE] = _compared(program, work, a, b, row[MATRIX])
        elif op == Op.BOTH or op == Op.EITHER:
            first, second = work.values[a, CENTRE], work.values[b, CENTRE]
            work.values[target, CENTRE] = min(first, second) if op == Op.BOTH else max(first, second)
        else:
            centre, along_a, along_b, remainder = _plane(program, work, op, a, b)
            set_interval(work, target, centre, abs(centre) * FEW_ROUNDINGS)
            if along_a != 0:
                add_deviation(work, target, a, along_a)
            if along_b != 0:
                add_deviation(work, target, b, along_b)
            finish(program, work, target, remainder)


@inlined
def output(program: Bytecode, segment: int, place: int) -> int:
    """Its register."""
    return program.outputs[program.segments[segment, FIRST_OUTPUT] + place]


@inlined
def truth(program: Bytecode, work: Work, segment: int, place: int) -> int:
    return int(work.values[output(program, segment, place), CENTRE])


@inlined
def _linear_map(program: Bytecode, work: Work, target: int, results: int, first: int, last: int, matrix: int) -> None:
    """A matrix times a vector of forms."""
    for register in range(target, target + results):
        set_interval(work, register, 0.0, 0.0)
        for term in range(first, last):
            add_scaled(work, register, program.sources[term], program.weights[matrix, 0], program.weights[matrix, 1])
            matrix += 1
        finish(program, work, register, 0.0)


@inlined
def _compared(program: Bytecode, work: Work, first: int, last: int, matrix: int) -> int:
    """Where a sum is at most 0, or below it: the slack is never 0, so a value on the border is not known."""
    centre, slack = 0.0, TINY
    for term in range(first, last):
        source, weight = program.sources[term], program.weights[matrix + term - first]
        centre += weight[0] * work.values[source, CENTRE]
        slack += (abs(weight[0]) + weight[1]) * radius(work, source) + weight[1] * abs(work.values[source, CENTRE])
    return EVERYWHERE if -centre > slack * UP else NOWHERE if centre > slack * UP else SOMEWHERE


@inlined
def _plane(program: Bytecode, work: Work, op: int, a: int, b: int) -> Plane:
    c, r = work.values[a, CENTRE], radius(work, a)
    if op == Op.MULTIPLY:
        return c * work.values[b, CENTRE], work.values[b, CENTRE], c, r * radius(work, b) * UP
    if op == SQUARE:
        return c * c + r * r / 2, 2 * c, 0.0, r * r / 2 * UP
    if op == Op.MIN or op == Op.MAX:
        return extreme_plane(1.0 if op == Op.MAX else -1.0, c, r, work.values[b, CENTRE], radius(work, b))
    if op == Op.SIGN:
        if abs(c) > r:
            return 1.0 if c > 0 else -1.0, 0.0, 0.0, 0.0
        work.state[IS_KINKED] = 1
        return 0.0, 0.0, 0.0, 1.0
    is_ranged = program.has_noisy_exponent and op == Op.EXP and r > _WIDE_EXPONENT
    centre, slope, remainder = ranged_exponential(c, r) if is_ranged else line_of(op, c, r)
    return centre, slope, 0.0, remainder
