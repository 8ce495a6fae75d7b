"""Pieces of C with their types, and the operators between them."""

import ast
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from dsps.runtime.results.c_source.tables import exact_double

WHOLE, REAL = "long", "double"
TUPLES = {2: "pair", 3: "triple", 4: "quadruple"}  # structs of so many doubles
# How tightly a piece binds. C's own order of the bitwise operators surprises, so they are always put in brackets.
LOOSE, LOGIC, COMPARISON, SUM, PRODUCT, PREFIX, ATOM = range(7)

_OPERATORS: dict[type[ast.AST], tuple[str, int, Callable[[Any, Any], Any]]] = {
    ast.Add: ("+", SUM, operator.add),
    ast.Sub: ("-", SUM, operator.sub),
    ast.Mult: ("*", PRODUCT, operator.mul),
    ast.Div: ("/", PRODUCT, operator.truediv),
    ast.FloorDiv: ("/", PRODUCT, operator.floordiv),
    ast.Mod: ("%", PRODUCT, operator.mod),
    ast.Pow: ("**", ATOM, operator.pow),
    ast.LShift: ("<<", LOOSE, operator.lshift),
    ast.RShift: (">>", LOOSE, operator.rshift),
    ast.BitAnd: ("&", LOOSE, operator.and_),
    ast.BitOr: ("|", LOOSE, operator.or_),
    ast.Eq: ("==", COMPARISON, operator.eq),
    ast.NotEq: ("!=", COMPARISON, operator.ne),
    ast.Lt: ("<", COMPARISON, operator.lt),
    ast.LtE: ("<=", COMPARISON, operator.le),
    ast.Gt: (">", COMPARISON, operator.gt),
    ast.GtE: (">=", COMPARISON, operator.ge),
}
_OF_WHOLE_NUMBERS = (ast.FloorDiv, ast.Mod, ast.LShift, ast.RShift, ast.BitAnd, ast.BitOr)


class NotInSubset(Exception):
    pass


class CValue(NamedTuple):
    text: str
    type: str  # of an array, its items'
    binding: int = ATOM
    known: Any = None  # its value, if that is fixed: a number, or a module, function or named tuple
    shape: tuple[int | None, ...] = ()
    is_const: bool = False  # of an array

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    def declaration(self, name: str) -> str:
        return f"{'const ' * self.is_const}{self.type} *{name}" if self.shape else f"{self.type} {name}"


def literal(number: float) -> CValue:
    if isinstance(number, int):
        return CValue(str(int(number)), WHOLE, ATOM if number >= 0 else PREFIX, int(number))
    # Compilers read a short decimal as the nearest double too.
    text = repr(number) if math.isfinite(number) and float(f"{number:.6g}") == number else exact_double(number)
    return CValue(text, REAL, PREFIX if text.startswith("-") else ATOM, number)


def called(name: str, kind: str, arguments: Sequence[CValue]) -> CValue:
    return CValue(f"{name}({', '.join(argument.text for argument in arguments)})", kind)


def common_type(*values: CValue) -> str:
    return REAL if any(value.type == REAL for value in values) else values[0].type


def symbol_of(op: ast.AST) -> str:
    return _OPERATORS[type(op)][0]


def binary(op: ast.AST, left: CValue, right: CValue) -> CValue:
    symbol, binding, compute = _OPERATORS[type(op)]
    known = None if left.known is None or right.known is None else compute(left.known, right.known)
    kind = WHOLE if binding == COMPARISON else common_type(left, right)
    if isinstance(op, ast.Pow):
        if known is None and (right.known != 2 or kind != REAL):
            raise NotInSubset("a power that is no square")
        return called("squared", REAL, [left]) if known is None else literal(known)
    if isinstance(op, _OF_WHOLE_NUMBERS) and kind != WHOLE:
        raise NotInSubset(f"`{symbol}` of a float")
    if isinstance(op, ast.Div) and kind == WHOLE:
        left, kind = CValue(f"(double){left.within(PREFIX)}", REAL, PREFIX), REAL
    # With brackets on the right, a sum keeps its order, and so its rounding.
    sides = (PREFIX, PREFIX) if binding == LOOSE else (max(binding, SUM), binding + 1)
    return CValue(f"{left.within(sides[0])} {symbol} {right.within(sides[1])}", kind, binding, known)


def joined(parts: Sequence[CValue], is_all: bool) -> CValue:
    """By `and` or `or`. No part is known to decide it, but perhaps the last."""
    parts = [part for part in parts if part.known is None or bool(part.known) != is_all] or [literal(int(is_all))]
    if len(parts) == 1:
        return parts[0]
    return CValue((" && " if is_all else " || ").join(truth_of(part, COMPARISON) for part in parts), WHOLE, LOGIC)


def truth_of(value: CValue, binding: int = LOGIC) -> str:
    return f"{value.text} != 0" if value.binding in (SUM, PRODUCT) else value.within(binding)
