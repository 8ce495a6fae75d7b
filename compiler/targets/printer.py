"""A model back to the language, as it was understood, and to plain data for JSON."""

from collections.abc import Iterable, Mapping
from decimal import Context, Decimal, Inexact
from fractions import Fraction
from typing import Any

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, NEVER, AllOf, Comparison, Condition, OneOf
from dsps.compiler.algebra.functions import to_fraction
from dsps.compiler.model.definition import Mode, Model, Region, Variable
from dsps.dsl import limits, tree


def number_text(number: Fraction) -> str:
    """Exact: a decimal where there is one, and otherwise a ratio."""
    try:
        context = Context(prec=limits.NUMBER_DIGITS // 2, traps=[Inexact])
        decimal = context.divide(Decimal(number.numerator), Decimal(number.denominator)).normalize(context)
    except Inexact:
        return str(number)
    if abs(decimal.adjusted()) > limits.DECIMAL_EXPONENT:
        return str(number)
    return f"{decimal:f}" if -5 <= decimal.adjusted() <= 9 else f"{decimal:e}".replace("e+", "e")


class Printer:
    def __init__(self, variables: Iterable[Variable]) -> None:
        self._names = {variable.symbol: variable.name for variable in variables}
        self._names[sympy.pi] = next((name for name in tree.PI_NAMES if name not in self._names.values()), "pi")

    def expression(self, expr: Expr) -> str:
        text = ""
        for term in sorted(sympy.Add.make_args(expr), key=_reading_order):
            weight, core = term.as_coeff_Mul()
            sign = (" - " if weight < 0 else " + ") if text else "-" * bool(weight < 0)
            text += sign + self._term(to_fraction(abs(weight)), core)
        return text

    def condition(self, condition: Condition, inside_and: bool = False) -> str:
        match condition:
            case Comparison(expr, strict):
                constant, rest = expr.as_coeff_Add()
                flip = min(sympy.Add.make_args(rest), key=_reading_order).as_coeff_Mul()[0] < 0
                relation = (">" if flip else "<") + ("" if strict else "=")
                left, right = (-rest, constant) if flip else (rest, -constant)
                return f"{self.expression(left)} {relation} {self.expression(right)}"
            case OneOf(symbol, values):
                listed = ", ".join(map(self.expression, values))
                return self._names[symbol] + (f" == {listed}" if len(values) == 1 else f" in {{{listed}}}")
        if condition in (ALWAYS, NEVER):
            return "0 <= 1" if condition == ALWAYS else "1 <= 0"
        if isinstance(condition, AllOf):
            return " and ".join(self.condition(part, inside_and=True) for part in condition.parts)
        text = " or ".join(map(self.condition, condition.parts))
        return f"({text})" if inside_and else text

    def declaration(self, region: Region) -> str:
        names = ", ".join(variable.name for variable in region.variables)
        if region.values:
            return f"{names} in {{{', '.join(map(number_text, region.values))}}}"
        (low, high), symbol = region.box[0], region.symbols[0]
        if region.constraints == (Comparison(low - symbol), Comparison(symbol - high)):
            return f"{names} in [{number_text(low)}, {number_text(high)}]"
        return f"{names} where {self.condition(AllOf(region.constraints))}"

    def _term(self, weight: Fraction, core: Expr) -> str:
        above: list[str] = []
        below: list[str] = []
        for factor in sorted(sympy.Mul.make_args(core) if core != 1 else (), key=_reading_order):
            base, exponent = factor.as_base_exp()
            text = self._base(base) + (f"^{abs(exponent)}" if abs(exponent) != 1 else "")
            (above if exponent > 0 else below).append(text)
        number, _, divisor = number_text(weight).partition("/")
        lead = [number] if number != "1" or not above else []
        return "/".join(["*".join([*lead, *above]), *([divisor] if divisor else []), *below])

    def _base(self, base: Expr) -> str:
        if base.is_Function:
            return f"{base.word}({', '.join(map(self.expression, base.args))})"
        return self._names.get(base) or f"({self.expression(base)})"


def model_text(model: Model) -> str:
    """Text that compiles to the same model, with params and lets written out."""
    printer = Printer(model.variables)
    shared = [region for region in model.disturbances if region.is_shared]
    lines = [f"system {model.name}", ""] if model.name else []
    lines.append("state " + ", ".join(model.state_names))
    lines += [f"control {printer.declaration(region)}" for region in model.controls]
    lines += [f"disturbance {printer.declaration(region)}" for region in sorted(shared, key=lambda r: str(r.symbols))]
    lines += ["", *(f"safe {printer.condition(constraint)}" for constraint in model.safe.constraints)]
    if not model.safe.is_box:
        sides = zip(model.state_names, model.safe.box, strict=True)
        lines.append("# within " + ", ".join(f"{n} in [{float(a):.10g}, {float(b):.10g}]" for n, (a, b) in sides))
    lines += [
        f"# unsafe unless {printer.condition(need)}"
        for need in (model.safe.defined_when, model.guards_defined_when)
        if need != ALWAYS
    ]
    for mode in model.modes:
        lines += ["", *_mode_lines(model, mode, shared, printer)]
    for method, values in model.settings.items():
        lines += ["", f"settings {method}".rstrip() + " {", *_setting_lines(values), "}"]
    return "\n".join(lines) + "\n"


def model_data(model: Model) -> dict[str, Any]:
    """Numbers are exact, so they are strings."""
    printer = Printer(model.variables)

    def region_data(region: Region) -> dict[str, Any]:
        return {
            "variables": [variable.name for variable in region.variables],
            "constraints": [printer.condition(constraint) for constraint in region.constraints],
            "values": [number_text(value) for value in region.values] or None,
            "box": [[number_text(end) for end in side] for side in region.box],
        }

    def optional(condition: Condition) -> str | None:
        return None if condition == ALWAYS else printer.condition(condition)

    return {
        "name": model.name,
        "states": list(model.state_names),
        "safe": region_data(model.safe),
        "controls": [region_data(region) for region in model.controls],
        "modes": [
            {
                "name": mode.name,
                "guard": optional(mode.guard),
                "disturbances": [region_data(region) for region in mode.disturbances],
                "updates": dict(zip(model.state_names, map(printer.expression, mode.updates), strict=True)),
                "defined_when": optional(mode.defined_when),
            }
            for mode in model.modes
        ],
        "settings": {method or "all": dict(values) for method, values in model.settings.items()},
    }


def _mode_lines(model: Model, mode: Mode, shared: list[Region], printer: Printer) -> list[str]:
    body = [f"disturbance {printer.declaration(region)}" for region in mode.disturbances if region not in shared]
    body += [
        f"{name}' = {printer.expression(expr)}" for name, expr in zip(model.state_names, mode.updates, strict=True)
    ]
    if mode.defined_when != ALWAYS:
        body.append(f"# unsafe unless {printer.condition(mode.defined_when)}")
    if len(model.modes) == 1 and mode.name == "main" and mode.guard == ALWAYS:
        return body
    guard = "" if mode.guard == ALWAYS else f" when {printer.condition(mode.guard)}"
    return [f"mode {mode.name}{guard} {{", *(f"    {line}" for line in body), "}"]


def _setting_lines(values: Mapping[str, Any]) -> list[str]:
    def text(value: Any) -> str:
        return f"({', '.join(map(text, value))})" if isinstance(value, list) else str(value)

    return [f"    {name} = {text(value)}" for name, value in values.items()]


def _reading_order(term: Expr) -> tuple[Any, ...]:
    """States, then controls, then disturbances; constants last."""
    core = term.as_coeff_Mul()[1]
    ranks = sorted(("xud".find(symbol.name[0]), symbol.name) for symbol in core.free_symbols)
    return not ranks, ranks, core.sort_key()
