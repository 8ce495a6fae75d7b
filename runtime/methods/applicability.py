"""Which methods can take a model."""

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import affine_system
from dsps.compiler.targets.sos.claims import require_polynomial
from dsps.dsl import ModelError
from dsps.runtime.checkers.scale import require_scale

PROVING = ("pave", "polytope", "sos", "funnel")


def require_fit(method: str, model: Model) -> None:
    """Raises ModelError for all but a model that is not affine, which `polytope` finds out as it builds its system.

    The scale comes before a method's own refusals, so that they never point to a method that refuses it. The box
    comes last, so that nobody writes a window in vain.
    """
    if method in ("sos", "polytope"):
        require_scale(model)
    if method == "sos":
        require_polynomial(model)
    if method not in ("polytope", "funnel"):
        model.require_box(f"`{method}`")


def obstacle(model: Model, method: str) -> str | None:
    """Why the method cannot take the model, if it cannot."""
    try:
        require_fit(method, model)
        if method == "polytope":
            affine_system(model)
    except ModelError as refusal:
        return f"line {refusal.diagnostics[0].line}: {refusal.diagnostics[0].message}"
    return None
