"""Which methods can take a model."""

from collections.abc import Callable

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import affine_system
from dsps.compiler.targets.sos.claims import require_polynomial
from dsps.dsl import ModelError
from dsps.runtime.checkers.scale import require_scale

PROVING = ("pave", "polytope", "sos")
_FORMS: dict[str, Callable[[Model], object]] = {"sos": require_polynomial, "polytope": affine_system}


def require_scale_of(method: str, model: Model) -> None:
    """It comes before a method's own refusals, so that they never point to a method that refuses the scale."""
    if method in _FORMS:
        require_scale(model)


def obstacle(model: Model, method: str) -> str | None:
    """Why the method cannot take the model, if it cannot."""
    try:
        require_scale_of(method, model)
        _FORMS.get(method, lambda _: None)(model)
    except ModelError as refusal:
        return f"line {refusal.diagnostics[0].line}: {refusal.diagnostics[0].message}"
    return None
