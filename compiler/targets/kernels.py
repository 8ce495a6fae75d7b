"""numexpr kernels for a model's safe set, guards and updates."""

import math
import threading
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsps.compiler.algebra.conditions import Condition, Inequality, all_of
from dsps.compiler.algebra.flows import FLOW, Flow
from dsps.compiler.algebra.functions import ABS
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode
from dsps.compiler.targets.integrator import Integrator
from dsps.compiler.targets.tape import Op, Operation, Tape, record
from dsps.dsl.functions import NUMPY_NAMES

# numexpr takes 63 inputs and 255 registers, and compiles by recursion. Two operands of this size fit.
_LARGEST_PART = 24
_CALL_SECONDS, _ASSIGNMENT_SECONDS, _ENTRY_SECONDS = 5e-5, 7e-6, 6e-9  # with what callers do around a call
_TRUTHS = {Op.TRUE, Op.FALSE, Op.AT_MOST_ZERO, Op.BELOW_ZERO, Op.BOTH, Op.EITHER}
_FORMS = {
    Op.ADD: "({} + {})",
    Op.SUBTRACT: "({} - {})",
    Op.MULTIPLY: "({}*{})",
    Op.DIVIDE: "({}/{})",
    Op.NEGATE: "(-{})",
    **{Op[word.upper()]: name + "({})" for word, name in NUMPY_NAMES.items()},
    Op.FLOOR: "floor({})",
    Op.SIGN: "where({} < 0.0, -1.0, 1.0)",
    Op.MIN: "where(({0} < {1}) | ({0} != {0}), {0}, {1})",  # a plain `where` would drop NaN
    Op.MAX: "where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    Op.AT_MOST_ZERO: "({} <= 0.0)",
    Op.BELOW_ZERO: "({} < 0.0)",
    Op.BOTH: "({} & {})",
    Op.EITHER: "({} | {})",
}


class KernelLine(NamedTuple):
    target: str
    expression: str
    reads: tuple[str, ...]


class Integration(NamedTuple):
    targets: tuple[str, ...]
    flow: Flow
    integrator: Integrator
    reads: tuple[str, ...]


@dataclass(frozen=True)
class Kernel:
    """Call it with an array or a number for each input; it returns one for each output."""

    inputs: tuple[str, ...]
    assignments: tuple[KernelLine | Integration, ...]
    outputs: tuple[str, ...]
    constants: dict[str, float | bool]
    # Two threads that share a NumExpr object crash.
    _compiled: threading.local = field(default_factory=threading.local, compare=False, repr=False)

    def __call__(self, *columns: ArrayLike) -> list[NDArray[Any]]:
        """Inputs that the kernel does not read may be left off the end."""
        import numexpr

        values = {name: np.asarray(value) for name, value in self.constants.items()}
        values.update(zip(self.inputs, (np.asarray(column, dtype=float) for column in columns), strict=False))
        programs = vars(self._compiled)
        for assignment in self.assignments:
            if isinstance(assignment, Integration):
                ends = assignment.integrator(*(values[name] for name in assignment.reads))
                values.update(zip(assignment.targets, ends, strict=True))
                continue
            target, expression, reads = assignment
            if target not in programs:
                signature = [(name, bool if values[name].dtype == bool else np.float64) for name in reads]
                programs[target] = numexpr.NumExpr(expression, signature, optimization="aggressive")
            values[target] = programs[target](*(values[name] for name in reads), ex_uses_vml=False)
        entries = sum(value.size for value in values.values())
        spend(_CALL_SECONDS + _ASSIGNMENT_SECONDS * len(self.assignments) + _ENTRY_SECONDS * entries)
        return [values[name] for name in self.outputs]


class FlowKernels(NamedTuple):
    """What it takes to integrate a flow."""

    tape: Tape  # from the flow's symbols: whether the rates are defined, then each
    period: float
    sizes: tuple[float, ...]  # each flowing state's usual size


class ModelTapes(NamedTuple):
    """Inputs follow `Model.variables`."""

    safe: Tape  # whether the safe set's expressions are defined, then each h_j
    guards: Tape  # whether the guards are defined, then whether each mode may fire
    updates: tuple[Tape, ...]  # for each mode: whether its updates are defined, then each next state


class Kernels(NamedTuple):
    safe: Kernel
    guards: Kernel
    updates: tuple[Kernel, ...]

    @property
    def gave_up(self) -> bool:
        """Whether some call so far met a flow that is too fast to integrate, and called its step undefined."""
        steps = (step for kernel in self.updates for step in kernel.assignments)
        return any(step.integrator.gave_up for step in steps if isinstance(step, Integration))


def record_tapes(model: Model) -> ModelTapes:
    return ModelTapes(
        record([model.safe.defined_when, *(h.expr for h in model.safe.constraints)], model.symbols),
        record([model.guards_defined_when, *(mode.guard for mode in model.modes)], model.symbols),
        tuple(record([_step_is_defined(mode), *mode.updates], model.symbols) for mode in model.modes),
    )


def record_fields(model: Model) -> dict[Flow, FlowKernels]:
    widths = {
        symbol: float(high - low)
        for symbol, (low, high) in zip(model.safe.symbols, model.safe.window or model.safe.limits, strict=True)
        if 0 < high - low < math.inf
    }
    return {
        flow: FlowKernels(
            record([flow.defined_when, *flow.rates], flow.symbols),
            sum(constant_range(flow.period)) / 2,
            tuple(widths.get(symbol, 1.0) for symbol in flow.symbols[: len(flow.rates)]),
        )
        for flow in model.flows
    }


def compile_kernels(model: Model) -> Kernels:
    """Each kernel's first output says where it is defined. See `ModelTapes` for the rest."""
    tapes = record_tapes(model)
    inputs = [symbol.name[0] + str(int(symbol.name[1:])) for symbol in model.symbols]
    integrators = {
        flow: Integrator(field_kernel(tape), period, sizes)
        for flow, (tape, period, sizes) in record_fields(model).items()
    }
    updates = tuple(to_kernel(tape, inputs, integrators) for tape in tapes.updates)
    return Kernels(to_kernel(tapes.safe, inputs), to_kernel(tapes.guards, inputs), updates)


def to_kernel(tape: Tape, inputs: Sequence[str], integrators: Mapping[Flow, Integrator] | None = None) -> Kernel:
    uses = Counter(
        register for step in tape.steps for register in step.operands * (2 if step.op in (Op.MIN, Op.MAX) else 1)
    )
    parts = [_Fragment(name, (name,), 1) for name in inputs]
    named = {*tape.outputs, *(start for call in tape.calls for start in call.starts)}
    assignments: list[KernelLine | Integration] = []
    ends: dict[int, tuple[str, ...]] = {}  # of each call
    constants: dict[str, float | bool] = {}
    for register, step in enumerate(tape.steps, tape.inputs):
        if step.op == Op.FLOW:
            if step.first not in ends:
                flow, starts = tape.calls[step.first]
                ends[step.first] = tuple(f"t{len(assignments)}_{axis}" for axis in range(len(flow.rates)))
                reads = tuple(parts[start].text for start in starts)
                assignments.append(Integration(ends[step.first], flow, (integrators or {})[flow], reads))
            name = ends[step.first][step.second]
            parts.append(_Fragment(name, (name,), 1))
            continue
        if not step.operands:
            value = _constant(step, tape)
            # Literals would be folded by Python, which raises where numexpr gives infinity.
            name = f"c{len(constants)}"
            constants[name] = value
            parts.append(_Fragment(name, (name,), 1))
            continue
        part = _combine(step, [parts[operand] for operand in step.operands])
        if uses[register] > 1 or register in named or part.size > _LARGEST_PART:
            name = f"{'b' if step.op in _TRUTHS else 't'}{len(assignments)}"
            assignments.append(KernelLine(name, part.text[1:-1] if part.text[0] == "(" else part.text, part.reads))
            part = _Fragment(name, (name,), 1)
        parts.append(part)
    return Kernel(
        tuple(inputs), tuple(assignments), tuple(parts[register].text for register in tape.outputs), constants
    )


def field_kernel(tape: Tape) -> Kernel:
    return to_kernel(tape, [f"s{place}" for place in range(tape.inputs)])


def _step_is_defined(mode: Mode) -> Condition:
    """The ends of an undefined flow are all NaN, which fails any comparison."""
    ends = (end for update in mode.updates if update.is_Function for end in update.atoms(FLOW))
    return all_of([mode.defined_when, *(Inequality(-ABS(end)) for end in ends if end.args[0].axis == 0)])


class _Fragment(NamedTuple):
    text: str
    reads: tuple[str, ...]
    size: int


def _combine(step: Operation, operands: list[_Fragment]) -> _Fragment:
    form = f"({{}}**{step.second})" if step.op == Op.POWER else _FORMS[step.op]
    reads = tuple(dict.fromkeys(name for operand in operands for name in operand.reads))
    copies = step.second if step.op == Op.POWER else 1  # numexpr writes a power out as a product
    size = 1 + sum(1 + copies * (part.size - 1) for part in operands)
    return _Fragment(form.format(*(operand.text for operand in operands)), reads, size)


def _constant(step: Operation, tape: Tape) -> float | bool:
    if step.op == Op.CONSTANT:
        return float(tape.constants[step.first])
    return math.pi if step.op == Op.PI else step.op == Op.TRUE
