"""Tapes to straight-line code for affine forms, in which a whole sum is one instruction."""

import math
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

from dsps.compiler.algebra.enclosed import Ball
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.targets.tape import Op, Step, Tape

# A row of code is (op, target, first, second). SUM, AT_MOST and BELOW take the terms from `first` up to `second`.
SUM, PRODUCT, SQUARE, RECIPROCAL, SIN, COS, EXP, LOG, SQRT, TANH, ATAN, ABS, MIN, MAX, SIGN = range(15)
AT_MOST, BELOW, BOTH, EITHER = range(15, 19)
NOWHERE, SOMEWHERE, EVERYWHERE = range(3)  # where a condition holds; SOMEWHERE means not known
ONE = 0  # the register that holds 1, and so SOMEWHERE

_SAME = {
    Op.SIN: SIN,
    Op.COS: COS,
    Op.EXP: EXP,
    Op.LOG: LOG,
    Op.SQRT: SQRT,
    Op.TANH: TANH,
    Op.ATAN: ATAN,
    Op.ABS: ABS,
    Op.MIN: MIN,
    Op.MAX: MAX,
    Op.SIGN: SIGN,
    Op.BOTH: BOTH,
    Op.EITHER: EITHER,
}
_UNIT = Ball(Fraction(1), Fraction(0))
_PI = Ball(Fraction(math.pi), Fraction(1, 2**51))

Sum = dict[int, Ball]  # each register's weight


class Assembler:
    """Gathers segments of code over one file of registers."""

    def __init__(self) -> None:
        self.centres: list[float] = [1.0]  # of the registers, as they start
        self.code: list[tuple[int, int, int, int]] = []
        self.sources: list[int] = []
        self.weights: list[tuple[float, float]] = []  # each with its doubt, which covers the sum's rounding too
        self.segments: list[tuple[int, int, int]] = []  # the first row, the end, and the place of the first output
        self.outputs: list[int] = []
        self._made: dict[tuple[object, ...], int] = {}

    def registers(self, count: int, centre: float = 0.0) -> list[int]:
        self.centres += [centre] * count
        return list(range(len(self.centres) - count, len(self.centres)))

    def segment(self, tape: Tape, inputs: Sequence[int], targets: Sequence[int | None]) -> int:
        """Each output is written to its target. One with None is a condition, and stays where it is made."""
        first, self._made = len(self.code), {}
        uses = Counter([*(operand for step in tape.steps for operand in step.operands), *tape.outputs])
        values: list[Sum] = [{register: _UNIT} for register in inputs]
        for place, step in enumerate(tape.steps, tape.inputs):
            value = self._value(step, tape, [values[operand] for operand in step.operands])
            is_shared = uses[place] > 1 and len(value.keys() - {ONE}) > 1
            values.append({self._register(value): _UNIT} if is_shared else value)
        self.segments.append((first, 0, len(self.outputs)))
        for place, target in zip(tape.outputs, targets, strict=True):
            if target is not None:
                self.code.append((SUM, target, *self._terms(values[place])))
            self.outputs.append(self._register(values[place]) if target is None else target)
        self.segments[-1] = first, len(self.code), self.segments[-1][2]
        return len(self.segments) - 1

    def _value(self, step: Step, tape: Tape, operands: list[Sum]) -> Sum:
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
            case Op.TAN:
                return self._product(
                    self._applied(SIN, *operands), self._applied(RECIPROCAL, self._applied(COS, *operands))
                )
            case Op.AT_MOST_ZERO | Op.BELOW_ZERO:
                return self._compared(AT_MOST if step.op == Op.AT_MOST_ZERO else BELOW, operands[0])
        return self._applied(_SAME[step.op], *operands)

    def _product(self, left: Sum, right: Sum) -> Sum:
        for constant, other in ((left, right), (right, left)):
            if constant.keys() == {ONE}:
                return _scaled(other, constant[ONE])
        if len(left) == len(right) == 1:  # their weights go on to the next sum
            ((a, first),), ((b, second),) = left.items(), right.items()
            return _scaled(_scaled(self._emitted(SQUARE if a == b else PRODUCT, a, b), first), second)
        return self._applied(SQUARE if left == right and _is_exact(left) else PRODUCT, left, right)

    def _power(self, base: Sum, exponent: int) -> Sum:
        base = {self._register(base): _UNIT} if len(base) > 1 else base
        result = base
        for bit in f"{exponent:b}"[1:]:
            result = self._product(result, result)
            result = self._product(result, base) if bit == "1" else result
        return result

    def _compared(self, op: int, value: Sum) -> Sum:
        """The range of one weighted register needs no form of its own."""
        terms = self._terms(value if len(value.keys() - {ONE}) <= 1 else {self._register(value): _UNIT})
        return self._emitted(op, *terms)

    def _applied(self, op: int, *operands: Sum) -> Sum:
        registers = list(map(self._register, operands))
        return self._emitted(op, registers[0], registers[-1])

    def _emitted(self, op: int, first: int, second: int) -> Sum:
        if (key := (op, first, second)) not in self._made:
            (self._made[key],) = self.registers(1)
            self.code.append((op, self._made[key], first, second))
        return {self._made[key]: _UNIT}

    def _register(self, value: Sum) -> int:
        if list(value.values()) == [_UNIT]:
            return next(iter(value))
        # Two sums that look alike may hold different numbers, if those are only enclosed.
        key = tuple(value.items()) if _is_exact(value) else (len(self.code),)
        if key not in self._made:
            (self._made[key],) = self._emitted(SUM, *self._terms(value))
        return self._made[key]

    def _terms(self, value: Sum) -> tuple[int, int]:
        rounding = Fraction(len(value) + 3, 2**52)
        for register, (middle, radius) in value.items():
            weight = float(max(min(middle, _LARGEST), -_LARGEST))
            self.sources.append(register)
            self.weights.append((weight, round_up(abs(middle - Fraction(weight)) + radius + rounding * abs(middle))))
        return len(self.sources) - len(value), len(self.sources)


_LARGEST = Fraction(2**1000)  # what a weight has beyond it goes into its doubt


def _added(left: Sum, right: Sum) -> Sum:
    total = dict(left)
    for register, (middle, radius) in right.items():
        before = total.get(register, Ball(Fraction(0), Fraction(0)))
        total[register] = Ball(before.middle + middle, before.radius + radius)
    return total


def _negated(value: Sum) -> Sum:
    return {register: Ball(-middle, radius) for register, (middle, radius) in value.items()}


def _scaled(value: Sum, factor: Ball) -> Sum:
    size = abs(factor.middle) + factor.radius
    return {
        register: Ball(middle * factor.middle, radius * size + abs(middle) * factor.radius)
        for register, (middle, radius) in value.items()
    }


def _is_exact(value: Sum) -> bool:
    return not any(radius for _, radius in value.values())
