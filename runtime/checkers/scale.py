"""The one limit on scale of `polytope` and `sos`, within which products and ratios of their doubles stay doubles."""

from fractions import Fraction

from dsps.compiler.algebra.polynomials import is_polynomial
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.cases import method_advice
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, box_of, variables_of
from dsps.dsl import ModelError
from dsps.dsl.diagnostics import Span

_EXPONENT = 100
LARGEST = Fraction(10**_EXPONENT)


def require_scale(model: Model) -> None:
    """Raises ModelError at the first range or update that is beyond the limit."""
    for region in (model.safe, *model.controls):
        _require_ranges(model, region)
    for mode in model.modes:
        _require_steps(model, mode)


def _require_ranges(model: Model, region: Region) -> None:
    for variable, (low, high) in zip(region.variables, region.box, strict=True):
        if max(-low, high) > LARGEST:
            raise _refusal(model, region.span, f"the range of `{variable.name}` goes beyond 1e{_EXPONENT}")
        if 0 < high - low < 1 / LARGEST:
            raise _refusal(model, region.span, f"the range of `{variable.name}` is narrower than 1e-{_EXPONENT}")


def _require_steps(model: Model, mode: Mode) -> None:
    regions = (model.safe, *model.controls, *mode.disturbances)
    low, high = outward(box_of(regions))
    everywhere = Boxes([variable.symbol for variable in variables_of(regions)], low[None], high[None])
    for state, (start, end), update, span in zip(
        model.states, model.safe.box, mode.updates, mode.update_spans, strict=True
    ):
        if not is_polynomial(update):
            continue  # both methods refuse it, with a better reason
        farthest = float(LARGEST * (end - start))
        if not all(abs(bound[0]) <= farthest for bound in everywhere.natural(update)):
            raise _refusal(model, span, f"one step may take `{state.name}` beyond 1e{_EXPONENT} times its range")


def _refusal(model: Model, span: Span, cause: str) -> ModelError:
    return model.error(
        span,
        f"{cause}, which is past the scale of `polytope` and `sos`",
        f"change the units, or {method_advice(model, None)}",
    )
