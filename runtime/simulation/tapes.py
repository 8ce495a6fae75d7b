"""Runs tapes in floating point, compiled, on many lanes side by side. Registers are (count, lanes)."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.flows import Flow
from dsps.compiler.targets.integrator import (
    CAUTION,
    ERRORS,
    LEAST_GROWTH,
    MOST_GROWTH,
    MOST_STEPS,
    SHORTEST_STEP,
    STAGES,
    TOLERANCE,
)
from dsps.compiler.targets.kernels import FlowKernels
from dsps.compiler.targets.tape import Op, Tape
from dsps.runtime.numerics.affine.linearisations import value_of
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Floats, Integers

_FIXED = {Op.PI: math.pi, Op.TRUE: 1.0, Op.FALSE: 0.0}
# Columns of `FlowCalls.calls`. The field's inputs are the registers from _TRIAL on, and the ends those from _NOW on.
_FIELD, _SIZE, _COUNT, _TRIAL, _NOW = range(5)
# The registers before _NOW. Those after the ends are the states' usual sizes, and then each stage's rates.
_TRIES, _PERIOD, _LEFT, _STEP = range(-4, 0)


class FlowCalls(NamedTuple):
    calls: Integers
    starts: Integers  # (calls, most starts): registers
    gave_up: Integers  # one entry


class PackedTapes(NamedTuple):
    code: Integers  # rows of (op, target, first, second); a FLOW's first is its call
    starts: Integers  # each tape's first row, then the end
    outputs: Integers  # (tapes, most outputs)
    flows: FlowCalls | None  # with None, numba leaves the integrator out


def assemble_tapes(tapes: Sequence[Tape], fields: Mapping[Flow, FlowKernels]) -> tuple[PackedTapes, Floats]:
    """The tapes share their inputs. Also returns the registers as they start, with the constants in place."""
    assembler = _TapePacker(tapes, fields)
    flows = (
        FlowCalls(_padded(assembler.calls), _padded(assembler.call_starts), np.zeros(1, np.int64)) if fields else None
    )
    code, starts = np.array(assembler.code, np.int64).reshape(-1, 4), np.array(assembler.starts, np.int64)
    return PackedTapes(code, starts, _padded(assembler.outputs), flows), np.array(assembler.registers)


class _TapePacker:
    def __init__(self, tapes: Sequence[Tape], fields: Mapping[Flow, FlowKernels]) -> None:
        self._fields = fields
        self.registers, self.starts = [0.0] * tapes[0].inputs, [0]
        self.code: list[tuple[int, ...]] = []
        self.outputs: list[list[int]] = []
        self.calls: list[list[int]] = []
        self.call_starts: list[list[int]] = []
        self._waiting = [(tape, 0) for tape in tapes]  # with its first input; each call adds its field
        for tape, first_input in self._waiting:
            self._add(tape, first_input)

    def _add(self, tape: Tape, first_input: int) -> None:
        place = list(range(first_input, first_input + tape.inputs))
        ends: dict[int, int] = {}
        for step in tape.steps:
            if step.op == Op.FLOW:
                if step.first not in ends:
                    flow, starts = tape.calls[step.first]
                    ends[step.first] = self._call(self._fields[flow], [place[start] for start in starts])
                place.append(ends[step.first] + step.second)
                continue
            if step.operands:
                second = step.second if step.op == Op.POWER else place[step.second]
                self.code.append((step.op, len(self.registers), place[step.first], second))
            place.append(len(self.registers))
            is_number = step.op == Op.CONSTANT
            self.registers.append(float(tape.constants[step.first]) if is_number else _FIXED.get(step.op, 0.0))
        self.starts.append(len(self.code))
        self.outputs.append([place[register] for register in tape.outputs])

    def _call(self, field: FlowKernels, starts: list[int]) -> int:
        trial, size = len(self.registers), len(field.sizes)
        self.registers += [*[0.0] * len(starts), 0.0, field.period, 0.0, 0.0]
        now = len(self.registers)
        self.registers += [*[0.0] * size, *field.sizes, *[0.0] * (size * len(ERRORS))]
        self.code.append((Op.FLOW, now, len(self.calls), 0))
        self.calls.append([len(self._waiting), size, len(starts), trial, now])
        self.call_starts.append(starts)
        self._waiting.append((field.tape, trial))
        return now


def rows_integrated(tapes: PackedTapes, registers: Floats) -> int:
    """About how many rows of code the flows have run on these registers."""
    if tapes.flows is None:
        return 0
    calls = tapes.flows.calls
    rows = len(ERRORS) * (np.diff(tapes.starts)[calls[:, _FIELD]] + len(ERRORS) * calls[:, _SIZE])
    return int(registers[calls[:, _NOW] + _TRIES, 0] @ rows)


def _padded(rows: list[list[int]]) -> Integers:
    width = max(map(len, rows))
    return np.array([row + [0] * (width - len(row)) for row in rows], np.int64)


@inlined
def run(tapes: PackedTapes, tape: int, registers: Floats) -> None:
    _run_with_flows(tapes, tapes.flows, tape, registers)


@inlined
def _run_with_flows(tapes: PackedTapes, flows: FlowCalls | None, tape: int, registers: Floats) -> None:
    first, last = tapes.starts[tape], tapes.starts[tape + 1]
    if flows is not None:
        for row in range(first, last):
            if tapes.code[row, 0] == Op.FLOW:
                _run_rows(tapes.code, first, row, registers)
                _integrate(tapes, flows, tapes.code[row, 2], registers)
                first = row + 1
    _run_rows(tapes.code, first, last, registers)


@helper
def _run_rows(code: Integers, first: int, last: int, registers: Floats) -> None:
    lanes = range(registers.shape[1])
    for row in range(first, last):
        op, second = code[row, 0], code[row, 3]
        out, a = registers[code[row, 1]], registers[code[row, 2]]
        b = registers[0 if op == Op.POWER else second]
        if op == Op.ADD:
            for i in lanes:
                out[i] = a[i] + b[i]
        elif op == Op.SUBTRACT:
            for i in lanes:
                out[i] = a[i] - b[i]
        elif op == Op.MULTIPLY or op == Op.BOTH:
            for i in lanes:
                out[i] = a[i] * b[i]
        elif op == Op.POWER:
            for i in lanes:
                out[i] = a[i] * a[i]
            for _ in range(second - 2):
                for i in lanes:
                    out[i] *= a[i]
        elif op == Op.NEGATE:
            for i in lanes:
                out[i] = -a[i]
        elif op == Op.AT_MOST_ZERO:
            for i in lanes:
                out[i] = a[i] <= 0
        elif op == Op.BELOW_ZERO:
            for i in lanes:
                out[i] = a[i] < 0
        else:
            for i in lanes:
                out[i] = _apply(op, a[i], b[i])


@helper
def _apply(op: int, a: float, b: float) -> float:
    if op == Op.DIVIDE:
        return a / b
    if op == Op.MIN:
        return a if a < b or a != a else b
    if op == Op.MAX or op == Op.EITHER:
        return a if a > b or a != a else b
    return np.floor(a) if op == Op.FLOOR else value_of(op, a)


@helper
def _integrate(tapes: PackedTapes, flows: FlowCalls, index: int, registers: Floats) -> None:
    """The loop of `Integrator`. A lane that has finished takes steps of no length, so that none affects another."""
    call, lanes = flows.calls[index], range(registers.shape[1])
    size, trial, now = call[_SIZE], call[_TRIAL], call[_NOW]
    left, step = registers[now + _LEFT], registers[now + _STEP]
    for i in lanes:
        left[i] = step[i] = 1.0
        for place in range(call[_COUNT]):
            registers[trial + place, i] = registers[flows.starts[index, place], i]
        for axis in range(size):
            registers[now + axis, i] = registers[trial + axis, i]
    steps, running = 0, len(lanes)
    while running and steps < MOST_STEPS:
        for stage in range(len(ERRORS)):
            _take_stage(tapes, call, stage, registers)
        steps, running = steps + 1, 0
        for i in lanes:
            if step[i] > 0:
                _judge_step(call, i, registers)
                running += step[i] > 0
    registers[now + _TRIES, 0] += steps
    if running:
        flows.gave_up[0] = 1
    for i in lanes:
        for axis in range(size if left[i] > 0 else 0):
            registers[now + axis, i] = np.nan


@helper
def _take_stage(tapes: PackedTapes, call: Integers, stage: int, registers: Floats) -> None:
    size, now, field, lanes = call[_SIZE], call[_NOW], call[_FIELD], range(registers.shape[1])
    step, period, stages = registers[now + _STEP], registers[now + _PERIOD, 0], now + 2 * size
    for axis in range(size):
        trial = registers[call[_TRIAL] + axis]
        for i in lanes:
            trial[i] = 0.0
        for earlier in range(stage):
            weight, rates = STAGES[stage - 1, earlier] * period, registers[stages + earlier * size + axis]
            for i in lanes:
                trial[i] += weight * rates[i]
        for i in lanes:
            trial[i] = registers[now + axis, i] + step[i] * trial[i]
    _run_rows(tapes.code, tapes.starts[field], tapes.starts[field + 1], registers)
    is_defined = registers[tapes.outputs[field, 0]]
    for axis in range(size):
        found, rates = registers[tapes.outputs[field, 1 + axis]], registers[stages + stage * size + axis]
        for i in lanes:
            rates[i] = found[i] if is_defined[i] else np.nan


@helper
def _judge_step(call: Integers, i: int, registers: Floats) -> None:
    """Takes lane i's step if it is accurate, and chooses the next: of no length, if the lane has ended or failed."""
    size, now = call[_SIZE], call[_NOW]
    step, error = registers[now + _STEP, i], 0.0
    for axis in range(size):
        total = 0.0
        for stage in range(len(ERRORS)):
            total += ERRORS[stage] * registers[now + (2 + stage) * size + axis, i]
        scale = registers[now + size + axis, i] + abs(registers[now + axis, i])
        share = abs(step * registers[now + _PERIOD, i] * total) / scale / TOLERANCE
        error = share if share > error or share != share else error
    for axis in range(size):
        if error <= 1:
            registers[now + axis, i] = registers[call[_TRIAL] + axis, i]
        elif error != error and abs(registers[now + axis, i]) < TOLERANCE**2 * registers[now + size + axis, i]:
            registers[now + axis, i] = 0.0
    registers[now + _LEFT, i] -= step if error <= 1 else 0.0
    growth = CAUTION * error**-0.2
    step *= min(growth, MOST_GROWTH) if growth > LEAST_GROWTH else LEAST_GROWTH
    registers[now + _STEP, i] = min(step, registers[now + _LEFT, i]) if step >= SHORTEST_STEP else 0.0
