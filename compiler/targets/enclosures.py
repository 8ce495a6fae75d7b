"""Interval enclosures: for each expression, the code for its natural and mean-value forms."""

from functools import lru_cache
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from dsps.compiler.algebra.functions import WRAP
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.ranges import repeats_a_variable
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.printer import Printer
from dsps.compiler.targets.tape import Op, Operation, Tape, record


class Enclosure(NamedTuple):
    tape: Tape  # outputs: the value, then its slope along each of `variables`
    value_steps: int  # the value needs only this many of the steps
    variables: tuple[int, ...]
    is_sharp: bool  # no variable repeats, so the natural form is already the true range
    constants: dict[int, Interval]  # by register, rounded outward


def compile_enclosure(expr: Expr, symbols: tuple[Expr, ...]) -> Enclosure:
    variables = tuple(place for place, symbol in enumerate(symbols) if symbol in expr.free_symbols)
    tape = record([expr, *(derivative(expr, symbols[place]) for place in variables)], symbols)
    value_steps = max(tape.outputs[0] + 1 - tape.inputs, 0)
    return Enclosure(tape, value_steps, variables, not repeats_a_variable(expr), enclosed_constants(tape))


def enclosed_constants(tape: Tape) -> dict[int, Interval]:
    return {
        register: arithmetic.PI
        if step.op == Op.PI
        else arithmetic.around(tape.constants[step.first], tape.radii[step.first])
        for register, step in enumerate(tape.steps, tape.inputs)
        if step.op in (Op.CONSTANT, Op.PI)
    }


@lru_cache(maxsize=4096)
def derivative(expr: Expr, symbol: Expr) -> Expr:
    """Right only where `expr` is defined: factors may cancel, so it need not show a pole or the edge of a root."""
    # By hand, since `sympy.diff` spends most of its time asking whether each part is zero.
    if symbol not in expr.free_symbols or expr == symbol:
        return sympy.Integer(expr == symbol)
    if expr.func is WRAP:
        return derivative(expr.args[0], symbol)
    if expr.is_Pow:
        return sympy.Mul(expr.exp, expr.base ** (expr.exp - 1), derivative(expr.base, symbol))
    terms = []
    for place, part in enumerate(expr.args):
        if (inner := derivative(part, symbol)) != 0:
            others = (*expr.args[:place], *expr.args[place + 1 :]) if expr.is_Mul else ()
            terms.append(sympy.Mul(inner, expr.fdiff(place + 1) if expr.is_Function else 1, *others))
    return sympy.Add(*terms)


def enclosures_data(model: Model) -> dict[str, Any]:
    printer, listed = Printer(model.variables), []
    for expr in dict.fromkeys(expr for expr, _ in model.formulas()):
        tape, _, variables, is_sharp, constants = compile_enclosure(expr, model.symbols)
        steps = [
            [f"r{register}", _step_text(model, tape, step, constants.get(register))]
            for register, step in enumerate(tape.steps, tape.inputs)
        ]
        slopes = {f"r{place}": f"r{register}" for place, register in zip(variables, tape.outputs[1:], strict=True)}
        form = "natural" if is_sharp else "natural and mean-value"
        listed.append(
            {
                "of": printer.expression(expr),
                "form": form,
                "steps": steps,
                "value": f"r{tape.outputs[0]}",
                "slopes": slopes,
            }
        )
    return {
        "inputs": {f"r{place}": variable.name for place, variable in enumerate(model.variables)},
        "enclosures": listed,
    }


def _step_text(model: Model, tape: Tape, step: Operation, constant: Interval | None) -> str:
    if constant is not None:
        return "[{!r}, {!r}]".format(*map(float, constant))
    if step.op == Op.FLOW:
        flow, starts = tape.calls[step.first]
        call = " ".join([f"flow{model.flows.index(flow) + 1}", *(f"r{start}" for start in starts)])
        if step.second < len(flow.rates):
            return f"end {step.second + 1} of {call}"
        axis, along = divmod(step.second - len(flow.rates), len(starts))
        return f"slope along start {along + 1} of end {axis + 1} of {call}"
    words = [step.op.name.lower(), *(f"r{operand}" for operand in step.operands)]
    return " ".join([*words, str(step.second)] if step.op == Op.POWER else words)


def enclosures_text(model: Model) -> str:
    data = enclosures_data(model)
    lines = ["inputs: " + ", ".join(f"{register} is {name}" for register, name in data["inputs"].items())]
    for enclosure in data["enclosures"]:
        slopes = "".join(f", slope along {along} is {slope}" for along, slope in enclosure["slopes"].items())
        lines += ["", f"enclosure of {enclosure['of']} ({enclosure['form']})"]
        lines += [f"    {register} = {step}" for register, step in enclosure["steps"]]
        lines.append(f"    value is {enclosure['value']}{slopes}")
    return "\n".join(lines) + "\n"
