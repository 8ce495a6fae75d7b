"""A model and its backup laws, laid out in arrays for the compiled funnel."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, Inequality, OneOf, all_of, conjuncts, mapped
from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.algebra.flows import FLOW, Flow
from dsps.compiler.algebra.functions import WRAP, to_fraction
from dsps.compiler.algebra.pieces import unfolded
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.compiler.model.parts import Mode, Region, limits_of, symbols_of, variables_of
from dsps.compiler.targets.series import series_tape
from dsps.compiler.targets.tape import record
from dsps.runtime.checkers.backups import offset_symbols, reference_symbols
from dsps.runtime.numerics.affine.assembler import Assembler
from dsps.runtime.support.arrays import Floats, Integers

ORDER = 4  # of a flow's Taylor step
FIRST_STATE = 1  # the registers that follow ONE hold the states, the controls, and then the disturbances

SAFE, GUARDS, ALLOWED = range(3)  # segments; SAFE and ALLOWED leave out what is a mere bound
# What every step does to a state, as `Motion` finds: nothing that is known; nothing at all; it ends within `clips`.
ORDINARY, CONSTANT, CLIPPED = range(3)
# Columns of `modes`. Its segment gives whether it is defined, and writes the next states and what a flow holds.
SEGMENT, FIRST_NOISE, LAST_NOISE, OWN_FLOW = range(4)
# Columns of `flows`. FIELD gives whether it is defined and the rates, at the probes; REMAINDER the coefficients of
# order ORDER + 1 there; SERIES those up to ORDER, at the next states. Its symbols are its FLOWING states, and then the
# values that it holds; `flow_symbols` has the register of each.
FIELD, REMAINDER, SERIES, FLOWING, FIRST_SYMBOL, SYMBOLS, FIRST_PROBE = range(7)

_KEPT_FOR_EACH_STATE, _LEAST_KEPT = 12, 48  # generators
_HISTORIES = 64  # trajectories whose last modes agree are joined, so that a tube has at most so many branches


class Bytecode(NamedTuple):
    states: int
    controls: int
    laws: int
    first_law: int  # its segment. The laws' are followed by those of the caller's own functions
    first_next: int  # the register of the first next state
    first_reference: int  # and of the state that a law holds the plant at
    first_offset: int  # and of what a manoeuvre adds to a law, before its clip
    ball: int  # a form has so many columns for its ellipsoid, and then one for each generator
    kept: int  # generators, by order reduction
    room: int  # columns, past which a remainder gets no generator of its own
    columns: int
    branches: int
    period: float  # its middle
    period_doubt: float  # relative
    has_noisy_exponent: bool  # then its range matters more than its slope
    pinned: int  # so many of the first generators keep their columns through order reduction
    error_per_move: float  # what an integration step's remainder may be: of a state's move, plus
    error_per_width: float  # of its width in `Targets`
    move_at_kinks: float  # in those widths, the most in a step across a kink
    modes: Integers
    noises: Integers  # the registers of each mode's disturbances
    flows: Integers
    flow_symbols: Integers
    wraps: Floats  # (n, 3): the low end, the width or 0, and a bound on the doubt of each
    bounds: Floats  # (n, 2): the least and the greatest double that the safe set's bounds on each state allow
    habits: Integers
    clips: Floats  # (n, 2)
    # As in `assembler.Code`.
    code: Integers
    sources: Integers
    weights: Floats
    segments: Integers
    outputs: Integers
    centres: Floats


def assemble(model: Model, laws: Sequence[Sequence[Expr]], functions: Sequence[Sequence[Expr]] = ()) -> Bytecode:
    """Each law has an expression in the states, their references and the offsets, for each control."""
    program, assembler = _without_laws(model)
    assembler, symbols = assembler.copy(), model.symbols
    inputs = list(range(FIRST_STATE, FIRST_STATE + len(symbols)))
    references = range(program.first_reference, program.first_offset + program.controls)
    first = len(program.segments)
    for law in laws:
        tape = record(law, (*symbols, *reference_symbols(model), *offset_symbols(model)))
        assembler.segment(tape, [*inputs, *references], inputs[program.states : program.states + program.controls])
    for values in functions:
        assembler.segment(record(values, symbols), inputs, assembler.registers(len(values)))
    return program._replace(laws=len(laws), first_law=first, **assembler.finished()._asdict())


@lru_cache(maxsize=8)
def _without_laws(model: Model) -> tuple[Bytecode, Assembler]:
    """A search tries many laws on one model."""
    size, assembler, motion = len(model.states), Assembler(), Motion(model)
    inputs = assembler.registers(len(model.symbols))
    ball = size + max((len(flow.symbols) - len(flow.rates) for flow in model.flows), default=0)
    following, references = assembler.registers(ball), assembler.registers(size + len(model.control_names))
    bounds, shaped = _bounds(model.safe)
    guards = [_given_safety(model, model.guards_defined_when), *(mode.guard for mode in model.modes)]
    shaped = _unless_evident(unfolded(shaped), model.safe.symbols, *bounds.T)
    allowed = all_of(region.condition for region in model.controls if not region.is_box and not region.values)
    for conditions in ([shaped], guards, [allowed]):
        assembler.segment(record(conditions, model.symbols), inputs, [None] * len(conditions))
    tables = _ModeTables(model, assembler, inputs, following)
    habits = dict.fromkeys(motion.constant, CONSTANT) | dict.fromkeys(motion.ranged, CLIPPED)
    kept = max(_KEPT_FOR_EACH_STATE * size, _LEAST_KEPT)
    room = 3 * ball + 2 * kept
    period = ball_of(model.flows[0].period if model.flows else sympy.S.One)
    program = Bytecode(
        states=size,
        controls=len(model.control_variables),
        laws=0,
        first_law=0,
        first_next=following[0],
        first_reference=references[0],
        first_offset=references[0] + size,
        ball=ball,
        kept=kept,
        room=room,
        columns=room + len(model.symbols) + 2 * ball,
        branches=_HISTORIES if len(model.modes) > 1 or model.periodic else 1,
        period=float(period.middle),
        period_doubt=round_up(period.radius / period.middle) + EPSILON,
        has_noisy_exponent=_has_noisy_exponent(model),
        pinned=0,
        error_per_move=2e-4,
        error_per_width=1e-9,
        move_at_kinks=np.inf,
        modes=np.array(tables.modes, np.int32),
        noises=np.array(tables.noises, np.int32),
        flows=np.array(tables.flows, np.int32).reshape(-1, FIRST_PROBE + 1),
        flow_symbols=np.array(tables.flow_symbols, np.int32),
        wraps=_wraps(model),
        bounds=bounds,
        habits=np.array([habits.get(axis, ORDINARY) for axis in range(size)], np.int32),
        clips=np.array([motion.ranged.get(axis, (-np.inf, np.inf)) for axis in range(size)]),
        **assembler.finished()._asdict(),
    )
    return program, assembler


class _ModeTables:
    def __init__(self, model: Model, assembler: Assembler, inputs: list[int], following: list[int]) -> None:
        self._model, self._assembler, self._inputs, self._following = model, assembler, inputs, following
        self.noises: list[int] = []
        self.flows: list[tuple[int, ...]] = []
        self.flow_symbols: list[int] = []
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
        tape = record([_given_safety(self._model, mode.defined_when), *values], symbols)
        segment = self._assembler.segment(tape, self._inputs, [None, *self._following[: len(values)]])
        return segment, first_noise, len(self.noises), own_flow

    def _flow(self, flow: Flow, rows: list[int]) -> int:
        assembler, flowing = self._assembler, len(flow.rates)
        probes = assembler.registers(len(rows))
        anywhere = np.full(len(rows), np.inf)
        field = record(
            [_unless_evident(flow.defined_when, flow.symbols, -anywhere, anywhere), *flow.rates], flow.symbols
        )
        beyond = series_tape(flow, ORDER + 1)  # with the steps of the lower orders, which show its kinks
        segments = (
            assembler.segment(field, probes, [None, *assembler.registers(flowing)]),
            assembler.segment(replace(beyond, outputs=beyond.outputs[-flowing:]), probes, assembler.registers(flowing)),
            assembler.segment(series_tape(flow, ORDER), rows, assembler.registers(ORDER * flowing)),
        )
        self.flows.append((*segments, flowing, len(self.flow_symbols), len(rows), probes[0]))
        self.flow_symbols += rows
        return len(self.flows) - 1


def _has_noisy_exponent(model: Model) -> bool:
    noises = symbols_of(model.disturbances)
    calls = (node for mode in model.plant.modes for update in mode.updates for node in update.atoms(sympy.Function))
    return any(node.word == "exp" and node.has(*noises) for node in calls) if noises else False


def _unless_evident(condition: Condition, symbols: Sequence[Expr], low: Floats, high: Floats) -> Condition:
    """Without the comparisons that hold all over the box, such as x^2 + y^2 >= 0, which no form can show at 0."""
    box = Boxes(symbols, low[None], high[None])

    def unless_evident(atom: Inequality | OneOf) -> Condition:
        most = box.natural(atom.expr).high[0] if isinstance(atom, Inequality) else np.inf
        return ALWAYS if most < 0 or (most == 0 and isinstance(atom, Inequality) and not atom.strict) else atom

    return mapped(condition, unless_evident)


def _given_safety(model: Model, condition: Condition) -> Condition:
    """For a condition that matters only at a safe state."""
    regions = (model.safe, *model.controls, *model.disturbances)
    return _unless_evident(condition, model.symbols, *outward(limits_of(regions)))


def _bounds(safe: Region) -> tuple[Floats, Condition]:
    """And the rest of its condition. Apart, they are quicker to test, and a state on one is known to be safe."""
    bounds, rest = np.tile([-np.inf, np.inf], (len(safe.symbols), 1)), []
    for part in conjuncts(safe.condition):
        expr = part.expr if isinstance(part, Inequality) and not part.strict else sympy.S.Zero
        offset, term = expr.as_coeff_Add()
        slope, symbol = term.as_coeff_Mul()
        if symbol not in safe.symbols:
            rest.append(part)
            continue
        side, end = bounds[safe.symbols.index(symbol)], to_fraction(-offset / slope)
        side[:] = (side[0], min(side[1], round_down(end))) if slope > 0 else (max(side[0], round_up(end)), side[1])
    return bounds, all_of(rest)


def _wraps(model: Model) -> Floats:
    wraps = np.zeros((len(model.states), 3))
    for periodic in model.periodic:
        start, width = periodic.start, periodic.turn
        doubt = round_up(start.radius + width.radius + (abs(start.middle) + width.middle) / 2**51)
        wraps[periodic.axis] = float(start.middle), float(width.middle), doubt
    return wraps
