"""The compiled simulator: runs the model's tapes on a block of trajectories, side by side.

A horizon of thousands of steps would spend nearly all its time in numexpr's call overhead.
"""

from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import TINY
from dsps.compiler.targets.kernels import record_fields, record_tapes
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import helper, kernel
from dsps.runtime.numerics.parallel_compile import KernelCall
from dsps.runtime.numerics.references import tables_of
from dsps.runtime.simulation.tapes import PackedTapes, assemble_tapes, rows_integrated, run
from dsps.runtime.support.arrays import Floats, Integers

LANES = 64
_SAFE, _GUARDS, _FIRST_MODE = 0, 1, 2
_CALL_SECONDS, _ROW_SECONDS, _LANE_SECONDS = 5e-5, 5e-9, 6e-10
_ROWS_A_STATE = 5  # what copying it costs, in rows of code


class SimulatorCode(NamedTuple):
    """Every tape of a model, over one set of registers."""

    tapes: PackedTapes
    registers: Floats  # as they start, with the constants in place
    depths: Floats
    tolerance: float
    samples: Floats  # (modes, most samples, variables): a disturbance is a row
    counts: Integers  # of each mode's samples

    @property
    def gave_up(self) -> bool:
        """Whether some run so far met a flow that is too fast to integrate, and called its step undefined."""
        return self.tapes.flows is not None and bool(self.tapes.flows.gave_up[0])


class Ensemble(NamedTuple):
    """Trajectories, one a row. A trajectory holds its choice of sample and mode until chance renews it."""

    states: Floats
    renewal: Floats  # the chance of a new choice at each step; negative to take the worst one-step move
    choice: Integers
    random: Integers  # the state of each one's own generator, so that it can be replayed alone
    peak: Floats  # the highest level met in this call
    escape: Integers  # the step of this call at which it left, or 0

    def take(self, rows: Any) -> "Ensemble":
        parts: list[Any] = [part[rows] for part in self]
        return Ensemble(*parts)


def assemble(dynamics: Dynamics, tables: list[Floats]) -> SimulatorCode:
    safe, guards, updates = record_tapes(dynamics.model)
    tapes, registers = assemble_tapes([safe, guards, *updates], record_fields(dynamics.model))
    samples = np.zeros((len(tables), max(map(len, tables)), safe.inputs))
    for mode, (table, places) in enumerate(zip(tables, dynamics.disturbance_places, strict=True)):
        samples[mode][: len(table), places] = table
    counts = np.array([len(table) for table in tables], np.int64)
    return SimulatorCode(tapes, registers, dynamics.depths, dynamics.tolerance, samples, counts)


def advance(machine: SimulatorCode, lanes: Ensemble, steps: int, record: Floats | None = None) -> float:
    """Moves up to LANES trajectories on, all greedy or none. Rows of `record` get the first one's moves.

    Returns the seconds of work on one core, for the caller to count.
    """
    width, size = lanes.states.shape
    registers = np.repeat(machine.registers[:, None], width, axis=1)
    vectors, scalars = np.zeros((3, size, width)), np.zeros((6, width))
    moves = _advance(machine, lanes, steps, registers, vectors, scalars, np.empty((0, 0)) if record is None else record)
    rows = moves * (int(machine.tapes.starts[_FIRST_MODE + 1]) + _ROWS_A_STATE * (size + 1))
    rows += rows_integrated(machine.tapes, registers)
    return float(_CALL_SECONDS + rows * (_ROW_SECONDS + width * _LANE_SECONDS))


def simulator_call(dynamics: Dynamics) -> KernelCall:
    """With the types that `advance` will give its kernel."""
    machine = assemble(dynamics, [np.zeros((1, len(places))) for places in dynamics.disturbance_places])
    table, row, whole = np.zeros((0, 0)), np.zeros(0), np.zeros(0, np.int64)
    lanes = Ensemble(table, row, whole, whole, row, whole)
    return KernelCall(_advance, (machine, lanes, 0, table, np.zeros((0, 0, 0)), table, table))


@helper
def _copy(source: Floats, target: Floats, rows: int) -> None:
    for row in range(rows):
        for i in range(source.shape[1]):
            target[row, i] = source[row, i]


@helper
def _try_move(
    machine: SimulatorCode, mode: int, sample: Floats, now: Floats, registers: Floats, trial: Floats, level: Floats
) -> None:
    """Each lane's next state under its `sample`, and that state's level."""
    size, width = now.shape
    _copy(now, registers, size)
    for variable in range(size, machine.samples.shape[2]):
        for i in range(width):
            registers[variable, i] = machine.samples[mode, int(sample[i]), variable]
    run(machine.tapes, _FIRST_MODE + mode, registers)
    outputs = machine.tapes.outputs[_FIRST_MODE + mode]
    for axis in range(size):
        for i in range(width):
            value = registers[outputs[1 + axis], i]
            # Subnormal numbers are slow, and a decaying trajectory would dwell on them.
            trial[axis, i] = np.nan if registers[outputs[0], i] == 0 else 0.0 if abs(value) < TINY else value
    _copy(trial, registers, size)
    run(machine.tapes, _SAFE, registers)
    lowest = -np.inf if len(machine.depths) else -1.0
    for i in range(width):
        level[i] = lowest if registers[machine.tapes.outputs[_SAFE, 0], i] else np.inf
    for axis in range(size):  # no constraint need mention it
        for i in range(width):
            level[i] = level[i] if trial[axis, i] == trial[axis, i] else np.inf
    for constraint in range(len(machine.depths)):
        values, scale = registers[machine.tapes.outputs[_SAFE, 1 + constraint]], 1 / machine.depths[constraint]
        for i in range(width):
            level[i] = max(level[i], values[i] * scale) if abs(values[i]) < np.inf else np.inf


@kernel
def _advance(
    machine: SimulatorCode,
    lanes: Ensemble,
    steps: int,
    registers: Floats,
    vectors: Floats,
    scalars: Floats,
    record: Floats,
) -> int:
    """Returns the number of moves that it tried."""
    machine, lanes, registers, record = tables_of(machine), tables_of(lanes), tables_of(registers), tables_of(record)
    vectors, scalars, moves = tables_of(vectors), tables_of(scalars), 0
    width, size = lanes.states.shape
    modes, is_greedy = len(machine.counts), lanes.renewal[0] < 0
    now, trial, best = vectors[0], vectors[1], vectors[2]
    sample, level, best_level = scalars[0], scalars[1], scalars[2]
    best_score, best_mode, best_sample = scalars[3], scalars[4], scalars[5]
    for i in range(width):
        for axis in range(size):
            now[axis, i] = lanes.states[i, axis]
    for step in range(steps):
        _copy(now, registers, size)
        run(machine.tapes, _GUARDS, registers)
        _copy(now, best, size)
        for i in range(width):
            lanes.random[i] = lanes.random[i] * 6364136223846793005 + 1442695040888963407
            if (lanes.random[i] >> 40 & 0xFFFFFF) < lanes.renewal[i] * 0x1000000:
                lanes.choice[i] = lanes.random[i] >> 16 & 0xFFFFFF
            is_defined = registers[machine.tapes.outputs[_GUARDS, 0], i] != 0
            best_level[i] = best_score[i] = -np.inf if is_defined else np.inf
        for mode in range(modes):
            fires, count = registers[machine.tapes.outputs[_GUARDS, 1 + mode]], np.uint32(machine.counts[mode])
            wanted = False
            for i in range(width):
                wanted |= fires[i] != 0 and lanes.escape[i] == 0
            for attempt in range(int(count) if is_greedy and wanted else int(wanted)):
                for i in range(width):
                    sample[i] = attempt if is_greedy else np.uint32(lanes.choice[i]) % count
                _try_move(machine, mode, sample, now, registers, trial, level)
                moves += 1
                for i in range(width):
                    score = level[i]
                    if not is_greedy and score <= machine.tolerance:
                        score = -1.0 - (np.uint32(lanes.choice[i] + 4096 * mode) >> 12) % np.uint32(modes)
                    if fires[i] != 0 and score > best_score[i]:
                        best_score[i], best_level[i], best_mode[i], best_sample[i] = score, level[i], mode, sample[i]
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
    return moves
