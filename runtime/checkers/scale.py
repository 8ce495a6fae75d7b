"""The one limit on scale of `polytope` and `sos`, within which products and ratios of their doubles stay doubles."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction

from sympy import Expr

from dsps.compiler.algebra.enclosed import is_enclosed_polynomial
from dsps.compiler.algebra.functions import Enclosed
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.intervals.witness import near_part
from dsps.compiler.model.cases import method_advice
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, symbols_of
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
    symbols = symbols_of(regions)
    everywhere = Boxes(symbols, low[None], high[None])
    bits = {symbol: _bits(max(-start, end)) for symbol, (start, end) in zip(symbols, box, strict=True)}
    for state, (start, end), update, span in zip(
        model.states, box[: len(model.states)], mode.updates, mode.update_spans, strict=True
    ):
        farthest = float(LARGEST * (end - start))
        if farthest and _most_bits(update, bits) < math.log2(farthest):
            continue  # intervals would take seconds on the terms of a large matrix
        if not is_enclosed_polynomial(update):
            continue  # both methods refuse it, with a better reason
        if not all(abs(bound[0]) <= farthest for bound in everywhere.natural(update)):
            raise _refusal(model, span, f"one step may take `{state.name}` beyond 1e{_EXPONENT} times its range")


def _most_bits(expr: Expr, bits: Mapping[Expr, int]) -> float:
    """A quick b such that `expr` and each of its parts are below 2^b in size. Infinite for a power or function."""
    if expr.is_Symbol:
        return bits[expr]
    if expr.is_Rational:
        return _bits(Fraction(expr.p, expr.q))
    if isinstance(expr, Enclosed):
        return max(_bits(expr.middle), _bits(expr.radius)) + 1
    if expr.is_Mul:
        return sum(_most_bits(part, bits) for part in expr.args)
    if expr.is_Add:
        return max(_most_bits(part, bits) for part in expr.args) + len(expr.args).bit_length()
    return math.inf


def _bits(number: Fraction) -> int:
    return (abs(number.numerator) // number.denominator).bit_length()


def _refusal(model: Model, span: Span, cause: str) -> ModelError:
    return model.error(
        span,
        f"{cause}, which is past the scale of `polytope` and `sos`",
        f"change the units, or {method_advice(model, None)}",
    )
