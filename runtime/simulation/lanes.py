"""The compiled simulator: runs the model's tapes on a block of trajectories, side by side.

A horizon of thousands of steps would spend nearly all its time in numexpr's call overhead.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.targets.kernels import record_tapes
from dsps.compiler.targets.tape import Op
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import helper, kernel
from dsps.runtime.numerics.references import reference
from dsps.runtime.support.arrays import Floats, Integers

LANES = 64
_SAFE, _GUARDS, _FIRST_MODE = 0, 1, 2
_FIXED = {Op.PI: math.pi, Op.TRUE: 1.0, Op.FALSE: 0.0}


class Machine(NamedTuple):
    """Every tape of a model, over one set of registers."""

    code: Integers  # rows of (op, target, first, second)
    starts: Integers  # each tape's first row, then the end
    outputs: Integers  # (tapes, most outputs)
    registers: Floats  # as they start, with the constants in place
    depths: Floats
    tolerance: float
    samples: Floats  # (modes, most samples, variables): a disturbance is a row
    counts: Integers  # of each mode's samples


class Lanes(NamedTuple):
    """Trajectories, one a row. A trajectory holds its choice of sample and mode until chance renews it."""

    states: Floats
    renewal: Floats  # the chance of a new choice at each step; negative to take the worst one-step move
    choice: Integers
    random: Integers  # the state of each one's own generator, so that it can be replayed alone
    peak: Floats  # the highest level met in this call
    escape: Integers  # the step of this call at which it left, or 0

    def take(self, rows: Any) -> "Lanes":
        parts: list[Any] = [part[rows] for part in self]
        return Lanes(*parts)


def assemble(dynamics: Dynamics, tables: list[Floats]) -> Machine:
    safe, guards, updates = record_tapes(dynamics.model)
    tapes = (safe, guards, *updates)
    registers, code, starts = [0.0] * safe.inputs, [], [0]
    outputs = np.zeros((len(tapes), max(len(tape.outputs) for tape in tapes)), np.int64)
    for index, tape in enumerate(tapes):
        place = [*range(tape.inputs), *range(len(registers), len(registers) + len(tape.steps))]
        for step in tape.steps:
            if step.operands:
                second = step.second if step.op == Op.POWER else place[step.second]
                code.append((step.op, len(registers), place[step.first], second))
            registers.append(float(tape.constants[step.first]) if step.op == Op.CONSTANT else _FIXED.get(step.op, 0.0))
        starts.append(len(code))
        outputs[index, : len(tape.outputs)] = [place[register] for register in tape.outputs]
    samples = np.zeros((len(tables), max(map(len, tables)), safe.inputs))
    for mode, (table, places) in enumerate(zip(tables, dynamics.disturbance_places, strict=True)):
        samples[mode][: len(table), places] = table
    counts = np.array([len(table) for table in tables], np.int64)
    rows, firsts = np.array(code, np.int64), np.array(starts, np.int64)
    return Machine(rows, firsts, outputs, np.array(registers), dynamics.depths, dynamics.tolerance, samples, counts)


def advance(machine: Machine, lanes: Lanes, steps: int, record: Floats | None = None) -> None:
    """Moves up to LANES trajectories on, all greedy or none. Rows of `record` get the first one's moves."""
    width, size = lanes.states.shape
    registers = np.repeat(machine.registers[:, None], width, axis=1)
    vectors, scalars = np.zeros((3, size, width)), np.zeros((6, width))
    _advance(machine, lanes, steps, registers, vectors, scalars, np.empty((0, 0)) if record is None else record)


@helper
def _run(machine: Any, tape: int, registers: Any) -> None:
    lanes = range(registers.shape[1])
    for row in range(machine.starts[tape], machine.starts[tape + 1]):
        op, second = machine.code[row, 0], machine.code[row, 3]
        out, a = registers[machine.code[row, 1]], registers[machine.code[row, 2]]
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
def _apply(op: int, a: float, b: float) -> Any:
    if op == Op.DIVIDE:
        return a / b
    if op == Op.MIN:
        return a if a < b or a != a else b
    if op == Op.MAX or op == Op.EITHER:
        return a if a > b or a != a else b
    if op == Op.SIN:
        return np.sin(a)
    if op == Op.COS:
        return np.cos(a)
    if op == Op.TAN:
        return np.tan(a)
    if op == Op.TANH:
        return np.tanh(a)
    if op == Op.ATAN:
        return np.arctan(a)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.EXP:
        return np.exp(a)
    if op == Op.LOG:
        return np.log(a)
    return np.sqrt(a) if op == Op.SQRT else abs(a)


@helper
def _copy(source: Any, target: Any, rows: int) -> None:
    for row in range(rows):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@helper
def _try_move(machine: Any, mode: int, sample: Any, now: Any, registers: Any, trial: Any, level: Any) -> None:
    """Each lane's next state under its `sample`, and that state's level."""
    size, width = now.shape
    _copy(now, registers, size)
    for variable in range(size, machine.samples.shape[2]):
        for i in range(width):
            registers[variable, i] = machine.samples[mode, int(sample[i]), variable]
    _run(machine, _FIRST_MODE + mode, registers)
    outputs = machine.outputs[_FIRST_MODE + mode]
    for axis in range(size):
        for i in range(width):
            value = registers[outputs[1 + axis], i]
            # Subnormal numbers are slow, and a decaying trajectory would dwell on them.
            trial[axis, i] = np.nan if registers[outputs[0], i] == 0 else 0.0 if abs(value) < 1e-140 else value
    _copy(trial, registers, size)
    _run(machine, _SAFE, registers)
    for i in range(width):
        level[i] = -np.inf if registers[machine.outputs[_SAFE, 0], i] else np.inf
    for constraint in range(len(machine.depths)):
        values, scale = registers[machine.outputs[_SAFE, 1 + constraint]], 1 / machine.depths[constraint]
        for i in range(width):
            level[i] = max(level[i], values[i] * scale) if abs(values[i]) < np.inf else np.inf


@kernel
def _advance(machine: Any, lanes: Any, steps: int, registers: Any, vectors: Any, scalars: Any, record: Any) -> None:
    machine = reference(machine)
    width, size = lanes.states.shape
    modes, is_greedy = len(machine.counts), lanes.renewal[0] < 0
    now, trial, best = vectors[0], vectors[1], vectors[2]
    sample, level, best_level, best_score, best_mode, best_sample = (
        scalars[0],
        scalars[1],
        scalars[2],
        scalars[3],
        scalars[4],
        scalars[5],
    )
    _copy(lanes.states.T, now, size)
    for step in range(steps):
        _copy(now, registers, size)
        _run(machine, _GUARDS, registers)
        _copy(now, best, size)
        for i in range(width):
            lanes.random[i] = lanes.random[i] * 6364136223846793005 + 1442695040888963407
            if (lanes.random[i] >> 40 & 0xFFFFFF) < lanes.renewal[i] * 0x1000000:
                lanes.choice[i] = lanes.random[i] >> 16 & 0xFFFFFF
            is_defined = registers[machine.outputs[_GUARDS, 0], i] != 0
            best_level[i] = best_score[i] = -np.inf if is_defined else np.inf
        for mode in range(modes):
            fires, count = registers[machine.outputs[_GUARDS, 1 + mode]], np.uint32(machine.counts[mode])
            wanted = False
            for i in range(width):
                wanted |= fires[i] != 0 and lanes.escape[i] == 0
            for attempt in range(int(count) if is_greedy and wanted else int(wanted)):
                for i in range(width):
                    sample[i] = attempt if is_greedy else np.uint32(lanes.choice[i]) % count
                _try_move(machine, mode, sample, now, registers, trial, level)
                for i in range(width):
                    score = level[i]
                    if not is_greedy and score <= machine.tolerance:
                        score = -1.0 - (np.uint32(lanes.choice[i] + 4096 * mode) >> 12) % np.uint32(modes)
                    if fires[i] != 0 and score > best_score[i]:
                        best_score[i], best_level[i], best_mode[i], best_sample[i] = (
                            score,
                            level[i],
                            mode,
                            sample[i],
                        )
                        for axis in range(size):
                            best[axis, i] = trial[axis, i]
        _copy(best, now, size)
        if len(record):
            record[step, 0], record[step, 1] = best_mode[0], best_sample[0]
            for axis in range(size):
                record[step, 2 + axis] = now[axis, 0]
        running = 0
        for i in range(width):
            if lanes.escape[i] == 0:
                lanes.peak[i] = max(lanes.peak[i], best_level[i])
                lanes.escape[i] = step + 1 if best_level[i] > machine.tolerance else 0
                running += lanes.escape[i] == 0
        if not running:
            break
    for i in range(width):
        for axis in range(size):
            lanes.states[i, axis] = now[axis, i]
