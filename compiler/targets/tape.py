"""The one intermediate form: straight-line code in which no step appears twice.

Registers hold the inputs, then each step's result. numexpr kernels, interval enclosures and the simulator
are each printed from it or run it.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, cast

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import AllOf, Condition, Inequality, OneOf, as_comparisons
from dsps.compiler.algebra.flows import FLOW, FLOW_SLOPE, Flow
from dsps.compiler.algebra.functions import WRAP, Enclosed, summands, to_fraction
from dsps.dsl.functions import ELEMENTARY

Op: Any = cast(Any, IntEnum)(  # a type checker cannot list its members
    "Op",
    f"CONSTANT PI ADD SUBTRACT MULTIPLY DIVIDE NEGATE POWER {' '.join(ELEMENTARY).upper()} SIGN FLOOR MIN MAX "
    "TRUE FALSE AT_MOST_ZERO BELOW_ZERO BOTH EITHER FLOW",
)
FUNCTION_OF = {Op[word.upper()]: function for word, function in ELEMENTARY.items()}
_NO_OPERANDS = {Op.CONSTANT, Op.PI, Op.TRUE, Op.FALSE, Op.FLOW}
_TWO_OPERANDS = {Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE, Op.MIN, Op.MAX, Op.BOTH, Op.EITHER}


class Operation(NamedTuple):
    op: Op
    first: int = 0  # a register; for CONSTANT, an index into the constants; for FLOW, into the calls
    second: int = 0  # a register; for POWER, the exponent; for FLOW, which result of the call

    @property
    def operands(self) -> tuple[int, ...]:
        return () if self.op in _NO_OPERANDS else (self.first, self.second)[: 1 + (self.op in _TWO_OPERANDS)]


class FlowCall(NamedTuple):
    """Its results are each flowing state's end, and then each end's slope along each start."""

    flow: Flow
    starts: tuple[int, ...]  # registers


@dataclass(frozen=True)
class Tape:
    inputs: int
    constants: tuple[Fraction, ...]
    radii: tuple[Fraction, ...]  # of the constants that are only enclosed
    steps: tuple[Operation, ...]
    outputs: tuple[int, ...]
    calls: tuple[FlowCall, ...] = ()


def record(outputs: Iterable[Expr | Condition], symbols: Sequence[Expr]) -> Tape:
    """The steps of each output follow those of the outputs before it."""
    recorder = Recorder(symbols)
    return recorder.tape(
        [recorder.value(output) if isinstance(output, Expr) else recorder.truth(output) for output in outputs]
    )


class Recorder:
    def __init__(self, symbols: Sequence[Expr]) -> None:
        self._inputs = len(symbols)
        self._registers = {symbol: register for register, symbol in enumerate(symbols)}
        self.constants: dict[tuple[Fraction, Fraction], int] = {}
        self.recorded: dict[Operation, int] = {}
        self._calls: dict[FlowCall, int] = {}

    def tape(self, outputs: Sequence[int]) -> Tape:
        middles, radii = (tuple(constant[part] for constant in self.constants) for part in (0, 1))
        return Tape(self._inputs, middles, radii, tuple(self.recorded), tuple(outputs), tuple(self._calls))

    def value(self, expr: Expr) -> int:
        if expr not in self._registers:
            self._registers[expr] = self._value(expr)
        return self._registers[expr]

    def value_at(self, formula: Expr, registers: dict[Expr, int]) -> int:
        """Of a formula in symbols of its own."""
        outer, self._registers = self._registers, registers
        register = self.value(formula)
        self._registers = outer
        return register

    def truth(self, condition: Condition) -> int:
        if isinstance(condition, OneOf):
            return self.truth(as_comparisons(condition))
        if isinstance(condition, Inequality):
            return self.emit(Op.BELOW_ZERO if condition.strict else Op.AT_MOST_ZERO, self.value(condition.expr))
        join, if_empty = (Op.BOTH, Op.TRUE) if isinstance(condition, AllOf) else (Op.EITHER, Op.FALSE)
        return self._fold(join, map(self.truth, condition.parts)) if condition.parts else self.emit(if_empty)

    def _value(self, expr: Expr) -> int:
        if expr.is_Rational or isinstance(expr, Enclosed):
            ball = (to_fraction(expr), Fraction(0)) if expr.is_Rational else (expr.middle, expr.radius)
            return self.emit(Op.CONSTANT, self.constants.setdefault(ball, len(self.constants)))
        if expr.func is WRAP:
            return self._wrapped(*expr.args)
        if expr.func in (FLOW, FLOW_SLOPE):
            return self._flowed(expr)
        if expr is sympy.pi:
            return self.emit(Op.PI)
        if expr.is_Function:
            return self.emit(Op[expr.word.upper()], *map(self.value, expr.args))
        if expr.is_Add:
            first, *rest = summands(expr)
            total = self.value(first)
            for is_negative, term in map(_unsigned, rest):
                total = self.emit(Op.SUBTRACT if is_negative else Op.ADD, total, self.value(term))
            return total
        if expr.is_Pow and expr.exp > 0:
            return self.emit(Op.POWER, self.value(expr.base), int(expr.exp))
        factors = sympy.Mul.make_args(expr)
        if factors[0] == -1:
            return self.emit(Op.NEGATE, self.value(sympy.Mul(*factors[1:])))
        below = [factor for factor in factors if factor.is_Pow and factor.exp < 0]
        above = [factor for factor in factors if factor not in below] or [sympy.S.One]
        product = self._fold(Op.MULTIPLY, map(self.value, above))
        return self._fold(Op.DIVIDE, [product, *(self.value(factor.base**-factor.exp) for factor in below)])

    def _flowed(self, expr: Expr) -> int:
        flow, result = expr.args[0].flow, expr.args[0].axis
        if expr.func is FLOW_SLOPE:
            result = len(flow.rates) + result * len(flow.symbols) + int(expr.args[1])
        call = FlowCall(flow, tuple(map(self.value, expr.args[-len(flow.symbols) :])))
        return self.emit(Op.FLOW, self._calls.setdefault(call, len(self._calls)), result)

    def _wrapped(self, value: Expr, low: Expr, high: Expr) -> int:
        inner, width = self.value(value), self.value(high - low)
        turns = self.emit(Op.FLOOR, self.emit(Op.DIVIDE, self.emit(Op.SUBTRACT, inner, self.value(low)), width))
        return self.emit(Op.SUBTRACT, inner, self.emit(Op.MULTIPLY, turns, width))

    def _fold(self, op: Op, registers: Iterable[int]) -> int:
        return reduce(lambda first, second: self.emit(op, first, second), registers)

    def emit(self, op: Op, first: int = 0, second: int = 0) -> int:
        return self.recorded.setdefault(Operation(op, first, second), self._inputs + len(self.recorded))


def _unsigned(term: Expr) -> tuple[bool, Expr]:
    is_negative = bool(term.as_coeff_Mul()[0] < 0)
    return is_negative, -term if is_negative else term
