"""Tapes for a flow's Taylor coefficients and for its field's slopes, by the chain rule on the tape of its rates."""

from collections.abc import Iterable, Sequence
from functools import reduce

import sympy
from sympy import Expr

from dsps.compiler.algebra.flows import Flow
from dsps.compiler.algebra.functions import ARGUMENT, VALUE, slope_formula
from dsps.compiler.targets.tape import FUNCTION_OF, Op, Operation, Recorder, Tape


def series_tape(flow: Flow, order: int) -> Tape:
    """From `flow.symbols` to x^(k)/k! of each flowing state, for k = 1, then k = 2, and so on up to `order`.

    A SIGN step picks the branch of each kink. Orders above 1 hold only on a box where no SIGN's operand reaches both
    sides of zero, and a point's coefficients belong to that box's branch only if the operand is not zero there.
    """
    chain = _ChainRule(flow.symbols, flow.rates)
    return chain.pruned(_series(chain, flow, range(1, order + 1)))


def slopes_tape(flow: Flow) -> Tape:
    """From `flow.symbols` to the slope of each rate along each of them, row by row. They hold across kinks too."""
    chain = _ChainRule(flow.symbols, flow.rates)
    coefficients, columns = _series(chain, flow, range(1, 2)), []
    chain.close()
    for along in range(len(flow.symbols)):
        slopes = {axis: chain.one if axis == along else chain.zero for axis in range(len(flow.symbols))}
        for register, partials in chain.partials.items():
            slopes[register] = chain.total(chain.times(factor, slopes[operand]) for operand, factor in partials)
        columns.append([slopes[coefficient] for coefficient in coefficients])
    return chain.pruned([slope for row in zip(*columns, strict=True) for slope in row])


def _series(chain: "_ChainRule", flow: Flow, orders: range) -> list[int]:
    series = {register: [register] for register in (*range(len(flow.symbols)), *chain.steps)}
    for k in range(1, orders.stop):
        rates = [series[rate][k - 1] for rate in chain.outputs]
        for axis in range(len(flow.symbols)):
            series[axis].append(chain.times(chain.ratio(1, k), rates[axis]) if axis < len(rates) else chain.zero)
        for register in chain.steps if k < orders[-1] else ():
            series[register].append(_coefficient(chain, series, register, k))
    return [series[axis][k] for k in orders for axis in range(len(flow.rates))]


def _coefficient(chain: "_ChainRule", series: dict[int, list[int]], register: int, k: int) -> int:
    step = chain.steps[register]
    if step.op == Op.MULTIPLY:
        return chain.total(chain.times(series[step.first][j], series[step.second][k - j]) for j in range(k + 1))
    # From y' = g a', it follows that y_k is the sum of (j / k) a_j g_(k-j).
    return chain.total(
        chain.times(chain.ratio(j, k), chain.times(series[operand][j], series[factor][k - j]))
        for operand, factor in chain.partials[register]
        for j in range(1, k + 1)
    )


class _ChainRule(Recorder):
    """A tape that holds, for each of its `steps`, the step's slope along each operand."""

    def __init__(self, symbols: Sequence[Expr], outputs: Sequence[Expr]) -> None:
        super().__init__(symbols)
        self.zero, self.one, self._minus_one = (self.ratio(value) for value in (0, 1, -1))
        self.outputs = [self.value(output) for output in outputs]
        self.steps: dict[int, Operation] = {}
        self.partials: dict[int, list[tuple[int, int]]] = {}  # pairs of an operand and the slope along it
        self.close()

    def close(self) -> None:
        """Gives slopes to the steps recorded since the last call, and to the steps that those slopes take."""
        while len(self.steps) < len(self.recorded):
            for step, register in list(self.recorded.items())[len(self.steps) :]:
                self.steps[register] = step
                self.partials[register] = list(zip(step.operands, self._slopes(step, register), strict=False))

    def ratio(self, above: int, below: int = 1) -> int:
        return self.value(sympy.Rational(above, below))

    def times(self, first: int, second: int) -> int:
        if self.zero in (first, second):
            return self.zero
        for factor, other in ((first, second), (second, first)):
            if factor in (self.one, self._minus_one):
                return other if factor == self.one else self.emit(Op.NEGATE, other)
        return self.emit(Op.MULTIPLY, *sorted((first, second)))

    def total(self, terms: Iterable[int]) -> int:
        kept = [term for term in terms if term != self.zero] or [self.zero]
        return reduce(lambda first, second: self.emit(Op.ADD, first, second), kept)

    def pruned(self, outputs: Sequence[int]) -> Tape:
        """Without the steps that no output needs."""
        whole, needed = self.tape(outputs), set(outputs)
        for step, register in reversed(self.recorded.items()):
            needed.update(step.operands if register in needed else ())
        place = {register: register for register in range(whole.inputs)}
        steps = []
        for step, register in self.recorded.items():
            if register in needed:
                moved = [place[operand] for operand in step.operands]
                steps.append(Operation(step.op, *moved, *step[1 + len(moved) :]))
                place[register] = len(place)
        return Tape(whole.inputs, whole.constants, whole.radii, tuple(steps), tuple(place[r] for r in outputs))

    def _slopes(self, step: Operation, result: int) -> tuple[int, ...]:
        op, a, b = step
        if op in (Op.ADD, Op.SUBTRACT):
            return self.one, self.one if op == Op.ADD else self._minus_one
        if op == Op.MULTIPLY:
            return b, a
        if op == Op.DIVIDE:
            return self._inverse(b), self._inverse_slope(b) if a == self.one else self._quotient_slope(result, b)
        if op in (Op.MIN, Op.MAX):
            lead, half = self.emit(Op.SIGN, self.emit(Op.SUBTRACT, a, b)), self.ratio(1, 2)
            larger, smaller = (self.times(half, self.emit(join, self.one, lead)) for join in (Op.ADD, Op.SUBTRACT))
            return (larger, smaller) if op == Op.MAX else (smaller, larger)
        return (self._slope(step, result),) if step.operands and op != Op.SIGN else ()

    def _slope(self, step: Operation, result: int) -> int:
        op, a, exponent = step
        if op == Op.NEGATE:
            return self._minus_one
        if op == Op.POWER:
            return self.times(self.ratio(exponent), a if exponent == 2 else self.emit(Op.POWER, a, exponent - 1))
        if op in FUNCTION_OF:
            return self.value_at(slope_formula(op.name.lower()), {ARGUMENT: a, VALUE: result})
        raise ValueError(f"a rate cannot hold {op.name}")

    def _inverse(self, register: int) -> int:
        return self.emit(Op.DIVIDE, self.one, register)

    def _inverse_slope(self, register: int) -> int:
        return self.emit(Op.NEGATE, self.emit(Op.POWER, self._inverse(register), 2))

    def _quotient_slope(self, quotient: int, below: int) -> int:
        return self.emit(Op.NEGATE, self.times(quotient, self._inverse(below)))
