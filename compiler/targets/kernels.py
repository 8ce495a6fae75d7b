"""numexpr kernels for a model's safe set, guards and updates."""

import math
import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.tape import Op, Step, Tape, record

# numexpr takes 63 inputs and 255 registers, and compiles by recursion. Two operands of this size fit.
_LARGEST_PART = 24
_TRUTHS = {Op.TRUE, Op.FALSE, Op.AT_MOST_ZERO, Op.BELOW_ZERO, Op.BOTH, Op.EITHER}
_FORMS = {
    Op.ADD: "({} + {})",
    Op.SUBTRACT: "({} - {})",
    Op.MULTIPLY: "({}*{})",
    Op.DIVIDE: "({}/{})",
    Op.NEGATE: "(-{})",
    Op.ATAN: "arctan({})",
    Op.SIGN: "where({} < 0.0, -1.0, 1.0)",
    Op.MIN: "where(({0} < {1}) | ({0} != {0}), {0}, {1})",  # a plain `where` would drop NaN
    Op.MAX: "where(({0} > {1}) | ({0} != {0}), {0}, {1})",
    Op.AT_MOST_ZERO: "({} <= 0.0)",
    Op.BELOW_ZERO: "({} < 0.0)",
    Op.BOTH: "({} & {})",
    Op.EITHER: "({} | {})",
}


class Assignment(NamedTuple):
    target: str
    expression: str
    reads: tuple[str, ...]


@dataclass(frozen=True)
class Kernel:
    """Call it with an array or a number for each input; it returns one for each output."""

    inputs: tuple[str, ...]
    assignments: tuple[Assignment, ...]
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
        for target, expression, reads in self.assignments:
            if target not in programs:
                signature = [(name, bool if values[name].dtype == bool else np.float64) for name in reads]
                programs[target] = numexpr.NumExpr(expression, signature, optimization="aggressive")
            values[target] = programs[target](*(values[name] for name in reads), ex_uses_vml=False)
        return [values[name] for name in self.outputs]


class Tapes(NamedTuple):
    """Inputs follow `Model.variables`."""

    safe: Tape  # whether the safe set's expressions are defined, then each h_j
    guards: Tape  # whether the guards are defined, then whether each mode may fire
    updates: tuple[Tape, ...]  # for each mode: whether its updates are defined, then each next state


class Kernels(NamedTuple):
    safe: Kernel
    guards: Kernel
    updates: tuple[Kernel, ...]


def record_tapes(model: Model) -> Tapes:
    return Tapes(
        record([model.safe.defined_when, *(h.expr for h in model.safe.constraints)], model.symbols),
        record([model.guards_defined_when, *(mode.guard for mode in model.modes)], model.symbols),
        tuple(record([mode.defined_when, *mode.updates], model.symbols) for mode in model.modes),
    )


def compile_kernels(model: Model) -> Kernels:
    """Each kernel's first output says where it is defined. See `Tapes` for the rest."""
    tapes = record_tapes(model)
    inputs = [symbol.name[0] + str(int(symbol.name[1:])) for symbol in model.symbols]
    updates = tuple(to_kernel(tape, inputs) for tape in tapes.updates)
    return Kernels(to_kernel(tapes.safe, inputs), to_kernel(tapes.guards, inputs), updates)


def to_kernel(tape: Tape, inputs: Sequence[str]) -> Kernel:
    uses = Counter(
        register for step in tape.steps for register in step.operands * (2 if step.op in (Op.MIN, Op.MAX) else 1)
    )
    parts = [_Part(name, (name,), 1) for name in inputs]
    assignments: list[Assignment] = []
    constants: dict[str, float | bool] = {}
    for register, step in enumerate(tape.steps, tape.inputs):
        if not step.operands:
            value = _constant(step, tape)
            # Literals would be folded by Python, which raises where numexpr gives infinity.
            name = f"c{len(constants)}"
            constants[name] = value
            parts.append(_Part(name, (name,), 1))
            continue
        part = _combine(step, [parts[operand] for operand in step.operands])
        if uses[register] > 1 or register in tape.outputs or part.size > _LARGEST_PART:
            name = f"{'b' if step.op in _TRUTHS else 't'}{len(assignments)}"
            assignments.append(Assignment(name, part.text[1:-1] if part.text[0] == "(" else part.text, part.reads))
            part = _Part(name, (name,), 1)
        parts.append(part)
    return Kernel(
        tuple(inputs), tuple(assignments), tuple(parts[register].text for register in tape.outputs), constants
    )


def kernels_data(model: Model) -> dict[str, Any]:
    kernels = compile_kernels(model)
    return {
        "inputs": {name: variable.name for name, variable in zip(kernels.safe.inputs, model.variables, strict=True)},
        "kernels": [
            {
                "name": name,
                "constants": kernel.constants,
                "assignments": [[target, expression] for target, expression, _ in kernel.assignments],
                "outputs": [list(pair) for pair in zip(("defined", *meanings), kernel.outputs, strict=True)],
            }
            for name, kernel, meanings in _labelled(model, kernels)
        ],
    }


def kernels_text(model: Model) -> str:
    data = kernels_data(model)
    lines = ["inputs: " + ", ".join(f"{name} is {meaning}" for name, meaning in data["inputs"].items())]
    for kernel in data["kernels"]:
        lines += ["", f"kernel {kernel['name']}"]
        lines += [f"    {name} = {value}" for name, value in (*kernel["constants"].items(), *kernel["assignments"])]
        lines.append("    outputs: " + ", ".join(f"{name} is {meaning}" for meaning, name in kernel["outputs"]))
    return "\n".join(lines) + "\n"


class _Part(NamedTuple):
    text: str
    reads: tuple[str, ...]
    size: int


def _combine(step: Step, operands: list[_Part]) -> _Part:
    form = f"({{}}**{step.second})" if step.op == Op.POWER else _FORMS.get(step.op, step.op.name.lower() + "({})")
    reads = tuple(dict.fromkeys(name for operand in operands for name in operand.reads))
    copies = step.second if step.op == Op.POWER else 1  # numexpr writes a power out as a product
    size = 1 + sum(1 + copies * (part.size - 1) for part in operands)
    return _Part(form.format(*(operand.text for operand in operands)), reads, size)


def _constant(step: Step, tape: Tape) -> float | bool:
    if step.op == Op.CONSTANT:
        return float(tape.constants[step.first])
    return math.pi if step.op == Op.PI else step.op == Op.TRUE


def _labelled(model: Model, kernels: Kernels) -> Iterator[tuple[str, Kernel, list[str]]]:
    yield "safe", kernels.safe, [f"h{index + 1}" for index in range(len(model.safe.constraints))]
    yield "guards", kernels.guards, [mode.name for mode in model.modes]
    for mode, kernel in zip(model.modes, kernels.updates, strict=True):
        yield f"mode {mode.name}", kernel, [f"{name}'" for name in model.state_names]
