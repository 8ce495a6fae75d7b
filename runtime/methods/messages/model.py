"""What is said of the model itself, whatever the method."""

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import variables_of
from dsps.compiler.targets.printer import Printer
from dsps.dsl.tree import DIVISIONS
from dsps.runtime.methods.undefined import needs_at_risk


def about_model(model: Model) -> list[str]:
    printer = Printer((*model.variables, *variables_of(model.plant.controls)))
    return [f"{found.place}: {found.sentence}." for found in model.warnings] + [
        f"Line {model.source.line_of(need.span)}: {_undefined_operation(model, need)} is defined only where "
        f"{printer.condition(need)}; a state at which it is not counts as unsafe."
        for need in needs_at_risk(model)
    ]


def _undefined_operation(model: Model, need: Inequality) -> str:
    words = model.source.quote(need.span)
    return f"the division by `{words[1:].lstrip()}`" if words.startswith(DIVISIONS) else f"`{words}`"
