"""Tapes to straight-line code for affine forms, in which a whole sum, or a matrix of sums, is one instruction."""

import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.enclosed import Ball, plus, times
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.targets.tape import FUNCTION_OF, Op, Operation, Tape
from dsps.runtime.support.arrays import Floats, Integers

# Beside the tape's own operations. LINEAR and COMPARE read a run of `sources`, and the others one or two registers.
LINEAR, SQUARE, RECIPROCAL, COMPARE = range(max(Op) + 1, max(Op) + 5)
NOWHERE, SOMEWHERE, EVERYWHERE = range(3)  # where a condition holds; SOMEWHERE means not known
ONE = 0  # the register that holds 1, and so SOMEWHERE

_UNIT = Ball(Fraction(1), Fraction(0))
_PI = Ball(Fraction(math.pi), Fraction(1, 2**51))
_LARGEST = Fraction(2**1000)  # what a weight has beyond it goes into its doubt

Sum = dict[int, Ball]  # each register's weight


class Instruction(NamedTuple):
    op: int
    target: int
    first: int  # a register, or where its sources begin
    second: int  # a register, or where they end
    results: int = 1  # in the registers from `target` on
    matrix: int = 0  # where its weights begin: a row for each result


OP, TARGET, FIRST, SECOND, RESULTS, MATRIX = range(6)  # columns of `code`
FIRST_INSTRUCTION, LAST_INSTRUCTION, FIRST_OUTPUT = range(3)  # columns of `segments`


class Code(NamedTuple):
    code: Integers
    sources: Integers
    weights: Floats  # (k, 2): each with its doubt, which covers its sum's rounding too
    segments: Integers
    outputs: Integers
    centres: Floats  # of the registers, as they start


class Assembler:
    """Gathers segments of code over one file of registers.

    Every step of a tape is kept, whether or not an output needs it. The proof in `funnel/taylor.py` rests on that.
    """

    def __init__(self) -> None:
        self._centres: list[float] = [1.0]
        self._code: list[Instruction] = []
        self._sources: list[int] = []
        self._weights: list[tuple[float, float]] = []
        self._segments: list[tuple[int, int, int]] = []
        self._outputs: list[int] = []
        self._made: dict[tuple[object, ...], int] = {}

    def copy(self) -> "Assembler":
        other = Assembler()
        vars(other).update({name: part.copy() for name, part in vars(self).items()})
        return other

    def registers(self, count: int, centre: float = 0.0) -> list[int]:
        """Consecutive ones, which keep their values between segments."""
        self._centres += [centre] * count
        return list(range(len(self._centres) - count, len(self._centres)))

    def segment(self, tape: Tape, inputs: Sequence[int], targets: Sequence[int | None]) -> int:
        """Each output is written to its target. One with None is a condition, and stays where it is made."""
        first, self._made = len(self._code), {}
        uses = Counter([*(operand for step in tape.steps for operand in step.operands), *tape.outputs])
        values: list[Sum] = [{register: _UNIT} for register in inputs]
        for place, step in enumerate(tape.steps, tape.inputs):
            value = self._value(step, tape, [values[operand] for operand in step.operands])
            is_shared = uses[place] > 1 and len(value.keys() - {ONE}) > 1
            values.append({self._register(value): _UNIT} if is_shared else value)
        first_output = len(self._outputs)
        for place, target in zip(tape.outputs, targets, strict=True):
            if target is not None:
                self._write(target, values[place], may_join=len(self._code) > first)
            self._outputs.append(self._register(values[place]) if target is None else target)
        self._segments.append((first, len(self._code), first_output))
        return len(self._segments) - 1

    def finished(self) -> Code:
        places = self._temporaries()

        def placed(register: int) -> int:
            return places.get(register, register)

        code = [
            row._replace(target=placed(row.target))
            if row.op in (LINEAR, COMPARE)
            else Instruction(row.op, placed(row.target), placed(row.first), placed(row.second))
            for row in self._code
        ]
        return Code(
            code=np.array(code, np.int32).reshape(-1, len(Instruction._fields)),
            sources=np.array(list(map(placed, self._sources)), np.int32),
            weights=np.array(self._weights).reshape(-1, 2),
            segments=np.array(self._segments, np.int32),
            outputs=np.array(list(map(placed, self._outputs)), np.int32),
            centres=np.r_[self._centres, np.zeros(len(set(places.values())))],
        )

    def _temporaries(self) -> dict[int, int]:
        """A register for each. Those whose lives do not overlap share one, which keeps the working space small."""
        operands = [
            self._sources[row.first : row.second] if row.op in (LINEAR, COMPARE) else [row.first, row.second]
            for row in self._code
        ]
        last_uses = {register: place for place, registers in enumerate(operands) for register in registers}
        last_uses |= dict.fromkeys(self._outputs, len(self._code))
        places, free, fresh = dict[int, int](), list[int](), len(self._centres)
        for place, row in enumerate(self._code):
            if row.target < 0:
                places[row.target] = free.pop() if free else fresh
                fresh = max(fresh, places[row.target] + 1)
            ending = {each for each in (row.target, *operands[place]) if last_uses.get(each, place) == place}
            free += [places[each] for each in sorted(ending) if each < 0]
        return places

    def _value(self, step: Operation, tape: Tape, operands: list[Sum]) -> Sum:
        match step.op:
            case Op.CONSTANT | Op.PI:
                return {ONE: _PI if step.op == Op.PI else Ball(tape.constants[step.first], tape.radii[step.first])}
            case Op.TRUE | Op.FALSE:
                return {self.registers(1, EVERYWHERE if step.op == Op.TRUE else NOWHERE)[0]: _UNIT}
            case Op.ADD:
                return _added(*operands)
            case Op.SUBTRACT:
                return _added(operands[0], _negated(operands[1]))
            case Op.NEGATE:
                return _negated(operands[0])
            case Op.MULTIPLY:
                return self._product(*operands)
            case Op.DIVIDE:
                return self._product(operands[0], self._applied(RECIPROCAL, operands[1]))
            case Op.POWER:
                return self._power(operands[0], step.second)
            case op if op in FUNCTION_OF and (quotient := FUNCTION_OF[op].quotient):
                below, above = (self._applied(Op[word.upper()], *operands) for word in reversed(quotient))
                return self._product(above, self._applied(RECIPROCAL, below))
            case Op.AT_MOST_ZERO | Op.BELOW_ZERO:
                # The range of one weighted register needs no form of its own.
                (value,) = operands
                value = value if len(value.keys() - {ONE}) <= 1 else {self._register(value): _UNIT}
                return self._emitted(self._weighted(COMPARE, 0, value))
        return self._applied(step.op, *operands)

    def _product(self, left: Sum, right: Sum) -> Sum:
        for constant, other in ((left, right), (right, left)):
            if constant.keys() == {ONE}:
                return _scaled(other, constant[ONE])
        if len(left) == len(right) == 1:  # their weights go on to the next sum
            ((a, first),), ((b, second),) = left.items(), right.items()
            product = self._emitted(Instruction(SQUARE if a == b else Op.MULTIPLY, 0, a, b))
            return _scaled(_scaled(product, first), second)
        return self._applied(SQUARE if left == right and _is_exact(left) else Op.MULTIPLY, left, right)

    def _power(self, base: Sum, exponent: int) -> Sum:
        base = {self._register(base): _UNIT} if len(base) > 1 else base
        result = base
        for bit in f"{exponent:b}"[1:]:
            result = self._product(result, result)
            result = self._product(result, base) if bit == "1" else result
        return result

    def _applied(self, op: int, *operands: Sum) -> Sum:
        registers = list(map(self._register, operands))
        return self._emitted(Instruction(op, 0, registers[0], registers[-1]))

    def _emitted(self, instruction: Instruction) -> Sum:
        """Into a temporary, which has a negative number until the code is finished."""
        if instruction not in self._made:
            self._made[instruction] = -1 - len(self._code)
            self._code.append(instruction._replace(target=self._made[instruction]))
        return {self._made[instruction]: _UNIT}

    def _register(self, value: Sum) -> int:
        if list(value.values()) == [_UNIT]:
            return next(iter(value))
        # Two sums that look alike may hold different numbers, if those are only enclosed.
        key = tuple(value.items()) if _is_exact(value) else (len(self._code),)
        if key not in self._made:
            (self._made[key],) = self._emitted(self._weighted(LINEAR, 0, value))
        return self._made[key]

    def _write(self, target: int, value: Sum, may_join: bool) -> None:
        """As one more row of the last instruction's matrix, if that has the same sources and the register before."""
        last = self._code[-1] if may_join else None
        if last and last.op == LINEAR and last.target > 0 and last.target + last.results == target:
            sources = self._sources[last.first : last.second]
            if value.keys() == set(sources):
                self._code[-1] = last._replace(results=last.results + 1)
                self._weights += _weights([value[source] for source in sources])
                return
        self._code.append(self._weighted(LINEAR, target, value))

    def _weighted(self, op: int, target: int, value: Sum) -> Instruction:
        first, matrix = len(self._sources), len(self._weights)
        self._sources += value
        self._weights += _weights(list(value.values()))
        return Instruction(op, target, first, len(self._sources), 1, matrix)


def _weights(row: list[Ball]) -> list[tuple[float, float]]:
    """A sum of n products errs by under (n + 3) 2u of their sizes (Higham, 2002, section 3.1)."""
    rounding, weights = Fraction(len(row) + 3, 2**52), []
    for middle, radius in row:
        weight = float(max(min(middle, _LARGEST), -_LARGEST))
        weights.append((weight, round_up(abs(middle - Fraction(weight)) + radius + rounding * abs(middle))))
    return weights


def _added(left: Sum, right: Sum) -> Sum:
    return left | {key: plus(left[key], ball) if key in left else ball for key, ball in right.items()}


def _negated(value: Sum) -> Sum:
    return {register: Ball(-middle, radius) for register, (middle, radius) in value.items()}


def _scaled(value: Sum, factor: Ball) -> Sum:
    return {register: times(ball, factor) for register, ball in value.items()}


def _is_exact(value: Sum) -> bool:
    return not any(radius for _, radius in value.values())
