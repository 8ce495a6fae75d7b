"""A model's enclosures, conditions and input sets, laid out in arrays for the compiled search."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import AllOf, AnyOf, Condition, Inequality, all_of, as_comparisons, symbols_in
from dsps.compiler.algebra.linear import is_additive
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, box_of, variables_of
from dsps.compiler.targets.enclosures import compile_enclosure, enclosed_constants
from dsps.compiler.targets.tape import FUNCTION_OF, Op, Tape
from dsps.runtime.numerics.flows.layout import FlowLayout, FlowTables
from dsps.runtime.sampling.inputs import combinations, extreme_members, inward, member_boxes
from dsps.runtime.support.arrays import Floats, Integers

# Columns of `functions`. Once one has run, its REMAINDER register bounds what the slopes miss between two points.
FIRST_STEP, VALUE_END, LAST_STEP, VALUE, FIRST_SLOPE, LAST_SLOPE, IS_SHARP, IS_PARTIAL, REMAINDER = range(9)
# Kinds of row in `logic`, which is postfix. A row is (kind, a function or a count of parts).
AT_MOST_ZERO, BELOW_ZERO, ALL, ANY, END = range(5)
SAFE_SET = 0  # its first row
# Columns of `spaces`. Row 0 is the controls, and row 1 + i the disturbances of mode i.
FIRST_AXIS, LAST_AXIS, MEMBERSHIP, FIRST_EXTREME, LAST_EXTREME, GUARD, DEFINED, FIRST_UPDATE = range(8)
CONTROLS = 0
# Columns of `axes`. Along a finite axis, boxes and extremes hold rows of `values`.
VARIABLE, IS_FINITE, IN_GUARD = range(3)

_MOST_EXTREMES = 32
_PARTIAL = {Op.DIVIDE, Op.FLOOR, Op.FLOW, *(op for op, function in FUNCTION_OF.items() if function.is_partial)}


class IntervalCode(NamedTuple):
    code: Integers  # rows of (op, target, first, second, exponent); for a FLOW, (op, target, starts, site, result)
    functions: Integers
    slopes: Integers  # rows of (variable, register)
    logic: Integers
    spaces: Integers  # row 0 has no guard; its DEFINED is whether the guards are
    axes: Integers
    roots: Floats  # (axes, 2)
    extremes: Floats  # (rows, most axes, 2): each box holds a member of its set
    values: Floats  # (finite values, 2)
    is_additive: Integers  # (spaces, variables): whether an input only adds a constant multiple of itself to a mode
    flows: FlowTables | None  # with None, numba leaves their code out


class CodeLayout:
    """`registers` (count, 2) holds the constants; each thread works on a copy."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._symbols = model.symbols
        self._code: list[tuple[int, ...]] = []
        self._functions: list[tuple[int, ...]] = []
        self._slopes: list[tuple[int, int]] = []
        self._logic: list[tuple[int, int]] = []
        self._axes: list[tuple[int, int, int]] = []
        self._roots: list[tuple[float, float]] = []
        self._extremes: list[list[tuple[float, float]]] = []
        self._values: list[tuple[float, float]] = []
        self._registers = [(0.0, 0.0)] * len(self._symbols)
        self._flows = FlowLayout(model, self._registers, self._append)
        self._guarded = set().union(
            *(symbols_in(mode.guard) for mode in model.modes), symbols_in(model.guards_defined_when)
        )
        self.nearest_values: list[float] = []  # the double for each row of `values`
        self._condition(model.safe.condition)
        spaces = [(*self._space(model.controls, is_control=True), 0, self._condition(model.guards_defined_when), 0)]
        for mode in model.modes:
            head = (
                *self._space(mode.disturbances),
                self._condition(mode.guard),
                self._condition(mode.defined_when),
            )
            spaces.append((*head, len(self._functions)))
            for update in mode.updates:
                self._function(update)
        widest = max(1, *(space[LAST_AXIS] - space[FIRST_AXIS] for space in spaces))
        extremes = [row + [(0.0, 0.0)] * (widest - len(row)) for row in self._extremes]
        flows, cache_rows = self._flows.finish(lambda: _table(self._code, 5))
        self.program = IntervalCode(
            code=_table(self._code, 5),
            functions=_table(self._functions, 9),
            slopes=_table(self._slopes, 2),
            logic=_table(self._logic, 2),
            spaces=_table(spaces, 8),
            axes=_table(self._axes, 3),
            roots=np.array(self._roots, float).reshape(-1, 2),
            extremes=np.array(extremes, float).reshape(-1, widest, 2),
            values=np.array(self._values).reshape(-1, 2),
            is_additive=_table([[False] * len(self._symbols), *map(self._additive, model.modes)], len(self._symbols)),
            flows=flows,
        )
        self.registers = np.concatenate([self._registers, np.full((cache_rows, 2), np.nan)])

    def with_usable_controls(self) -> IntervalCode:
        """The outer set must hold for every real input, but a controller can apply only doubles in the set."""
        roots = self.program.roots.copy()
        count = len(self._model.control_variables)
        continuous = np.flatnonzero(self.program.axes[:count, IS_FINITE] == 0)
        roots[continuous] = np.column_stack(inward(box_of(self._model.controls)))[continuous]
        return self.program._replace(roots=roots)

    def _additive(self, mode: Mode) -> list[bool]:
        others = {*self._model.safe.symbols, *symbols_in(mode.defined_when)}
        return [
            symbol not in others and all(is_additive(symbol, update) for update in mode.updates)
            for symbol in self._symbols
        ]

    def _function(self, expr: Expr) -> int:
        tape, value_steps, variables, is_sharp, _ = compile_enclosure(expr, self._symbols)
        rows, (value, *outputs) = self._append(tape, range(tape.inputs), expr)
        first = rows.start
        value_end = first + sum(step.op not in (Op.CONSTANT, Op.PI) for step in tape.steps[:value_steps])
        slopes = list(zip(variables, outputs, strict=True))
        ends = len(self._slopes), len(self._slopes) + len(slopes)
        self._slopes += slopes
        is_partial = any(step.op in _PARTIAL for step in tape.steps[:value_steps])
        remainder = self._flows.remainder_of(expr)
        self._functions.append((first, value_end, rows.stop, value, *ends, is_sharp, is_partial, remainder))
        return len(self._functions) - 1

    def _append(self, tape: Tape, inputs: range, expr: Expr | None = None) -> tuple[range, list[int]]:
        """Returns the tape's rows of code, and its outputs' registers. A flow in it is that of `expr`."""
        place = [*inputs, *range(len(self._registers), len(self._registers) + len(tape.steps))]
        first, constants = len(self._code), enclosed_constants(tape)
        calls = [self._flows.call(expr, [place[start] for start in call.starts]) for call in tape.calls]
        for register, step in enumerate(tape.steps, tape.inputs):
            self._registers.append(constants.get(register, (0.0, 0.0)))
            if step.op == Op.FLOW:
                self._code.append((step.op, place[register], *calls[step.first], step.second))
            elif step.operands:
                exponent = step.second if step.op == Op.POWER else 0
                self._code.append((step.op, place[register], place[step.first], place[step.operands[-1]], exponent))
        return range(first, len(self._code)), [place[register] for register in tape.outputs]

    def _condition(self, condition: Condition) -> int:
        def emit(part: Condition) -> None:
            if isinstance(part, Inequality):
                self._logic.append((BELOW_ZERO if part.strict else AT_MOST_ZERO, self._function(part.expr)))
            elif isinstance(part, AllOf | AnyOf):
                for inner in part.parts:
                    emit(inner)
                self._logic.append((ALL if isinstance(part, AllOf) else ANY, len(part.parts)))

        start = len(self._logic)
        emit(as_comparisons(condition))
        self._logic.append((END, 0))
        return start

    def _space(self, regions: tuple[Region, ...], is_control: bool = False) -> tuple[int, ...]:
        first_axis, first_extreme, tables = len(self._axes), len(self._extremes), []
        for region in regions:
            for variable in variables_of((region,)):
                self._axes.append(
                    (
                        self._symbols.index(variable.symbol),
                        bool(region.values),
                        variable.symbol in self._guarded,
                    )
                )
            if region.values:
                rows = range(len(self._values), len(self._values) + len(region.values))
                self._values += [(round_down(value), round_up(value)) for value in region.values]
                self.nearest_values += map(float, region.values)
                self._roots.append((rows[0], rows[-1]))
                tables.append(np.array([[(row, row)] for row in rows], dtype=float))
            else:
                self._roots += zip(*outward(region.box), strict=True)
                tables.append(_first_guesses(region) if is_control else member_boxes(region))
        if regions:
            self._extremes += [list(map(tuple, row)) for row in combinations(tables, _MOST_EXTREMES)]
        membership = self._condition(all_of(region.condition for region in regions))
        return first_axis, len(self._axes), membership, first_extreme, len(self._extremes)


def _table(rows: Sequence[Sequence[int]], width: int) -> Integers:
    return np.array(rows, np.int32).reshape(-1, width)


def _first_guesses(region: Region) -> Floats:
    """Inputs to try first, as boxes that are single doubles. The search tests their membership."""
    guesses = np.clip(np.array(extreme_members(region), dtype=float), *inward(region.box))
    return np.repeat(guesses[:, :, None], 2, axis=2)
