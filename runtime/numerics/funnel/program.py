"""A model and its backup laws, laid out in arrays for the compiled funnel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Comparison, Condition, all_of, conjuncts
from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.algebra.flows import FLOW, Flow
from dsps.compiler.algebra.functions import WRAP, to_fraction
from dsps.compiler.algebra.pieces import unfolded
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, variables_of
from dsps.compiler.targets.series import series_tape
from dsps.compiler.targets.tape import record
from dsps.runtime.numerics.funnel.segments import Assembler
from dsps.runtime.support.arrays import Floats, Integers

ORDER = 4  # of a flow's Taylor step
FIRST_STATE = 1  # the registers that follow ONE hold the states, the controls, and then the disturbances

SAFE, GUARDS, ALLOWED, FIRST_LAW = range(4)  # segments; SAFE and ALLOWED leave out what is a mere bound
# Columns of `modes`. Its segment gives whether it is defined, and writes the next states and what a flow holds.
SEGMENT, FIRST_NOISE, LAST_NOISE, OWN_FLOW = range(4)
# Columns of `flows`. FIELD gives whether it is defined and the rates, at the probes; REMAINDER the coefficients of
# order ORDER + 1 there; SERIES those up to ORDER, at the next states. `rows` has the register of each of its symbols.
FIELD, REMAINDER, SERIES, FLOWING, FIRST_ROW, LAST_ROW, FIRST_PROBE = range(7)
# Entries of `sizes`. A form has BALL columns for its ellipsoid, and then one for each generator.
STATES, CONTROLS, LAWS, FIRST_NEXT, BALL, KEPT, ROOM, COLUMNS, MEMBERS = range(9)

_KEPT_FOR_EACH_STATE, _LEAST_KEPT = 12, 48  # generators
_HISTORIES = 64  # runs whose last modes agree are joined, so that a funnel has at most so many members


class Program(NamedTuple):
    sizes: Integers
    code: Integers
    sources: Integers
    weights: Floats
    segments: Integers
    outputs: Integers
    modes: Integers
    noises: Integers  # the registers of each mode's disturbances
    flows: Integers
    rows: Integers
    period: Floats  # its middle, and its relative doubt
    wraps: Floats  # (n, 3): the low end, the width or 0, and a bound on the doubt of each
    bounds: Floats  # (n, 2): the least and the greatest double that the safe set's bounds on each state allow
    centres: Floats


def assemble(model: Model, laws: Sequence[Sequence[Expr]]) -> Program:
    """Each law has an expression in the states for each control."""
    size, controls, assembler = len(model.states), len(model.control_variables), Assembler()
    inputs = assembler.registers(len(model.symbols))
    held = max((len(flow.symbols) - len(flow.rates) for flow in model.flows), default=0)
    following = assembler.registers(size + held)
    guards = [model.guards_defined_when, *(mode.guard for mode in model.modes)]
    bounds, shaped = _bounds(model.safe)
    allowed = all_of(region.condition for region in model.controls if not region.is_box and not region.values)
    for conditions in ([unfolded(shaped)], guards, [allowed]):
        assembler.segment(record(conditions, model.symbols), inputs, [None] * len(conditions))
    for law in laws:
        assembler.segment(record(law, model.symbols), inputs, inputs[size : size + controls])
    tables = _ModeTables(model, assembler, inputs, following)
    return Program(
        sizes=_sizes(model, len(laws), following),
        code=_table(assembler.code, 4),
        sources=np.array(assembler.sources, np.uint32),
        weights=np.array(assembler.weights).reshape(-1, 2),
        segments=_table(assembler.segments, 3),
        outputs=np.array(assembler.outputs, np.uint32),
        modes=np.array(tables.modes, np.int64),
        noises=np.array(tables.noises, np.int64),
        flows=np.array(tables.flows, np.int64).reshape(-1, 7),
        rows=np.array(tables.rows, np.int64),
        period=_period(model),
        wraps=_wraps(model),
        bounds=bounds,
        centres=np.array(assembler.centres, float),
    )


class _ModeTables:
    def __init__(self, model: Model, assembler: Assembler, inputs: list[int], following: list[int]) -> None:
        self._model, self._assembler, self._inputs, self._following = model, assembler, inputs, following
        self.noises: list[int] = []
        self.flows: list[tuple[int, ...]] = []
        self.rows: list[int] = []
        self.modes = [self._mode(mode) for mode in model.modes]

    def _mode(self, mode: Mode) -> tuple[int, ...]:
        symbols, first_noise = self._model.symbols, len(self.noises)
        self.noises += [self._inputs[symbols.index(variable.symbol)] for variable in variables_of(mode.disturbances)]
        values = [update.args[0] if update.func is WRAP else update for update in mode.updates]
        ends = {axis: value for axis, value in enumerate(values) if value.func is FLOW}
        own_flow = -1
        if ends:
            end, *starts = next(iter(ends.values())).args
            values = [starts[ends[axis].args[0].axis] if axis in ends else value for axis, value in enumerate(values)]
            values += starts[len(ends) :]
            rows = [self._following[axis] for axis in (*ends, *range(len(mode.updates), len(values)))]
            own_flow = self._flow(end.flow, rows)
        tape = record([mode.defined_when, *values], symbols)
        segment = self._assembler.segment(tape, self._inputs, [None, *self._following[: len(values)]])
        return segment, first_noise, len(self.noises), own_flow

    def _flow(self, flow: Flow, rows: list[int]) -> int:
        assembler, flowing = self._assembler, len(flow.rates)
        probes, field = assembler.registers(len(rows)), record([flow.defined_when, *flow.rates], flow.symbols)
        beyond = series_tape(flow, ORDER + 1)
        segments = (
            assembler.segment(field, probes, [None, *assembler.registers(flowing)]),
            assembler.segment(replace(beyond, outputs=beyond.outputs[-flowing:]), probes, assembler.registers(flowing)),
            assembler.segment(series_tape(flow, ORDER), rows, assembler.registers(ORDER * flowing)),
        )
        self.flows.append((*segments, flowing, len(self.rows), len(self.rows) + len(rows), probes[0]))
        self.rows += rows
        return len(self.flows) - 1


def _sizes(model: Model, laws: int, following: list[int]) -> Integers:
    size, ball = len(model.states), len(following)
    kept = max(_KEPT_FOR_EACH_STATE * size, _LEAST_KEPT)
    room = ball + 2 * kept + 2 * ball  # past it, a remainder gets no generator of its own
    columns = room + len(model.symbols) + 2 * ball
    members = _HISTORIES if len(model.modes) > 1 or model.periodic else 1
    return np.array([size, len(model.control_variables), laws, following[0], ball, kept, room, columns, members])


def _bounds(safe: Region) -> tuple[Floats, Condition]:
    """And the rest of its condition. Apart, they are quicker to test, and a state on one is known to be safe."""
    bounds, rest = np.tile([-np.inf, np.inf], (len(safe.symbols), 1)), []
    for part in conjuncts(safe.condition):
        expr = part.expr if isinstance(part, Comparison) and not part.strict else sympy.S.Zero
        offset, term = expr.as_coeff_Add()
        slope, symbol = term.as_coeff_Mul()
        if symbol not in safe.symbols:
            rest.append(part)
            continue
        side, end = bounds[safe.symbols.index(symbol)], to_fraction(-offset / slope)
        side[:] = (side[0], min(side[1], round_down(end))) if slope > 0 else (max(side[0], round_up(end)), side[1])
    return bounds, all_of(rest)


def _period(model: Model) -> Floats:
    if not model.flows:
        return np.zeros(2)
    middle, radius = ball_of(model.flows[0].period)
    return np.array([float(middle), round_up(radius / middle) + 2.0**-52])


def _wraps(model: Model) -> Floats:
    wraps = np.zeros((len(model.states), 3))
    for periodic in model.periodic:
        start, width = periodic.start, periodic.turn
        doubt = round_up(start.radius + width.radius + (abs(start.middle) + width.middle) / 2**51)
        wraps[periodic.axis] = float(start.middle), float(width.middle), doubt
    return wraps


def _table(rows: Sequence[Sequence[int]], width: int) -> Integers:
    # Unsigned, so that compiled code does not test each index for being negative.
    return np.array(rows, np.uint32).reshape(-1, width)
