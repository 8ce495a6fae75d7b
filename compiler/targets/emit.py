"""Each stage of the compiler, as text and as plain data. The same model always gives the same output."""

from collections.abc import Callable, Mapping
from typing import Any

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.enclosures import enclosures_data, enclosures_text
from dsps.compiler.targets.kernel_listing import kernels_data, kernels_text
from dsps.compiler.targets.listing import model_data, model_text

_STAGES: dict[str, tuple[Callable[[Model], dict[str, Any]], Callable[[Model], str]]] = {
    "model": (model_data, model_text),
    "kernels": (kernels_data, kernels_text),
    "enclosures": (enclosures_data, enclosures_text),
}


class CannotEmit(ValueError):
    pass


def as_data(model: Model, stage: str, settings: Mapping[str, Any]) -> dict[str, Any]:
    """`settings` are those of `sos`, and matter to that stage alone."""
    if stage in _STAGES:
        return _STAGES[stage][0](model)
    from dsps.compiler.targets.sos import ball, bases, printer

    try:
        return printer.sos_data(model, settings)
    except ball.BallTooSmall as refusal:
        raise CannotEmit(str(refusal)) from None
    except bases.BasisTooLarge:
        raise CannotEmit(
            f"a Gram basis would pass the limit of {bases.MOST_MONOMIALS} monomials; lower the degrees"
        ) from None


def as_text(model: Model, stage: str, settings: Mapping[str, Any]) -> str:
    if stage in _STAGES:
        return _STAGES[stage][1](model)
    from dsps.compiler.targets.sos import printer

    return printer.sos_text(as_data(model, stage, settings))
