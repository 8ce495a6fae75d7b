"""What is said of the model itself, whatever the method."""

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.printer import Printer


def about_model(model: Model) -> list[str]:
    printer = Printer(model.variables)
    return [f"{found.place}: {found.sentence}." for found in model.warnings] + [
        f"Line {model.source.line_of(need.span)}: `{model.source.quote(need.span)}` is defined only where "
        f"{printer.condition(need)}; a state at which it is not counts as unsafe."
        for need in model.partial_conditions
    ]
