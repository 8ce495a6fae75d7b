"""Runs a segment of code on plain doubles, for a simulation. No proof rests on it."""

from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.affine.assembler import (
    COMPARE,
    EVERYWHERE,
    FIRST,
    FIRST_INSTRUCTION,
    LAST_INSTRUCTION,
    LINEAR,
    MATRIX,
    NOWHERE,
    OP,
    RESULTS,
    SECOND,
    SQUARE,
    TARGET,
)
from dsps.runtime.numerics.affine.forms import INSTRUCTIONS, Work
from dsps.runtime.numerics.affine.linearisations import value_of
from dsps.runtime.numerics.affine.program import Bytecode
from dsps.runtime.numerics.jit import helper

_CHEAPER = 6  # times, than an instruction on forms


@helper
def run_on_numbers(program: Bytecode, work: Work, segment: int) -> None:
    begin, end = program.segments[segment, FIRST_INSTRUCTION], program.segments[segment, LAST_INSTRUCTION]
    work.state[INSTRUCTIONS] += (end - begin) // _CHEAPER + 1
    numbers = work.numbers
    for place in range(begin, end):
        row = program.code[place]
        op, target, matrix = row[OP], row[TARGET], row[MATRIX]
        if op == LINEAR or op == COMPARE:
            for register in range(target, target + row[RESULTS]):
                total = 0.0
                for term in range(row[FIRST], row[SECOND]):
                    total += program.weights[matrix, 0] * numbers[program.sources[term]]
                    matrix += 1
                numbers[register] = total if op == LINEAR else EVERYWHERE if total <= 0 else NOWHERE
            continue
        a, b = numbers[row[FIRST]], numbers[row[SECOND]]
        if op == Op.MULTIPLY or op == SQUARE:
            numbers[target] = a * b
        elif op == Op.MIN or op == Op.BOTH:
            numbers[target] = min(a, b)
        elif op == Op.MAX or op == Op.EITHER:
            numbers[target] = max(a, b)
        else:
            numbers[target] = value_of(op, a)
