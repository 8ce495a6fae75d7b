"""A model's kernels, as text and as plain data."""

from collections.abc import Iterator
from typing import Any

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.kernels import (
    Integration,
    Kernel,
    KernelLine,
    Kernels,
    compile_kernels,
    field_kernel,
    record_fields,
)


def kernels_data(model: Model) -> dict[str, Any]:
    kernels = compile_kernels(model)
    data = {
        "inputs": {name: variable.name for name, variable in zip(kernels.safe.inputs, model.variables, strict=True)},
        "kernels": [_kernel_data(model, *labelled) for labelled in _labelled(model, kernels)],
    }
    return {**data, "flows": list(_flows_data(model))} if model.flows else data


def kernels_text(model: Model) -> str:
    data = kernels_data(model)
    lines = ["inputs: " + ", ".join(f"{name} is {meaning}" for name, meaning in data["inputs"].items())]
    for kernel in data["kernels"]:
        lines += ["", f"kernel {kernel['name']}", *_body(kernel)]
    for flow in data.get("flows", ()):
        lines += ["", f"{flow['name']}({', '.join(flow['inputs'])}) integrates for {flow['period']}", *_body(flow)]
    return "\n".join(lines) + "\n"


def _body(kernel: dict[str, Any]) -> Iterator[str]:
    for name, value in (*kernel["constants"].items(), *kernel["assignments"]):
        yield f"    {name} = {value}"
    yield "    outputs: " + ", ".join(f"{name} is {meaning}" for meaning, name in kernel["outputs"])


def _flows_data(model: Model) -> Iterator[dict[str, Any]]:
    for number, (tape, period, sizes) in enumerate(record_fields(model).values(), 1):
        kernel = field_kernel(tape)
        rates = [f"der({name})" for name in kernel.inputs[: len(sizes)]]
        yield {**_kernel_data(model, f"flow{number}", kernel, rates), "inputs": list(kernel.inputs), "period": period}


def _kernel_data(model: Model, name: str, kernel: Kernel, meanings: list[str]) -> dict[str, Any]:
    return {
        "name": name,
        "constants": kernel.constants,
        "assignments": [_sides(model, assignment) for assignment in kernel.assignments],
        "outputs": [list(pair) for pair in zip(("defined", *meanings), kernel.outputs, strict=True)],
    }


def _sides(model: Model, assignment: KernelLine | Integration) -> list[str]:
    if isinstance(assignment, KernelLine):
        return [assignment.target, assignment.expression]
    number = model.flows.index(assignment.flow) + 1
    return [", ".join(assignment.targets), f"flow{number}({', '.join(assignment.reads)})"]


def _labelled(model: Model, kernels: Kernels) -> Iterator[tuple[str, Kernel, list[str]]]:
    yield "safe", kernels.safe, [f"h{index + 1}" for index in range(len(model.safe.constraints))]
    yield "guards", kernels.guards, [mode.name for mode in model.modes]
    for mode, kernel in zip(model.modes, kernels.updates, strict=True):
        yield f"mode {mode.name}", kernel, [f"{name}'" for name in model.state_names]
