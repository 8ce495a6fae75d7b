"""The one limit on scale of `polytope` and `sos`, within which products and ratios of their doubles stay doubles."""

import itertools
from fractions import Fraction

from dsps.compiler.algebra.enclosed import is_enclosed_polynomial
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import near_part
from dsps.compiler.model.cases import method_advice
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, variables_of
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
    sides = (zip(region.variables, limits, strict=True) for limits in (region.limits, region.window) if limits)
    for variable, (low, high) in itertools.chain(*sides):
        if any(isinstance(end, Fraction) and abs(end) > LARGEST for end in (low, high)):
            raise _refusal(model, region.span, f"the range of `{variable.name}` goes beyond 1e{_EXPONENT}")
        if low < high < low + 1 / LARGEST:
            raise _refusal(model, region.span, f"the range of `{variable.name}` is narrower than 1e-{_EXPONENT}")


def _require_steps(model: Model, mode: Mode) -> None:
    regions = (model.safe, *model.controls, *mode.disturbances)
    box = near_part(tuple(side for region in regions for side in region.window or region.limits))
    low, high = outward(box)
    everywhere = Boxes([variable.symbol for variable in variables_of(regions)], low[None], high[None])
    for state, (start, end), update, span in zip(
        model.states, box[: len(model.states)], mode.updates, mode.update_spans, strict=True
    ):
        if not is_enclosed_polynomial(update):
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
