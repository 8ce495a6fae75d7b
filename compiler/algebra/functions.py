"""The language's functions as inert sympy nodes.

sympy's own would rewrite `tan(x + pi/2)` to `cot`, `sqrt(-x^2)` to `I*Abs(x)` and so on. With these, an
expression holds only Add, Mul, whole powers, rationals, pi, symbols, flows and the nodes below.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache, lru_cache
from typing import Any

import sympy
from sympy import Expr

from dsps.dsl.functions import ELEMENTARY

ARGUMENT, VALUE = sympy.symbols("x y")  # in a function's formulas


def _inert(word: str, slope: Callable[[Any, int], Expr]) -> Any:
    """`slope` takes the node, and an operand's place from 1."""
    # `is_number` off: sympy must not evaluate these by name through mpmath, in floating point.
    members = {"fdiff": slope, "word": word, "is_number": False, "__module__": __name__}
    node = globals()[word.upper()] = type(word.upper(), (sympy.Function,), members)  # where pickle looks for it
    return node


@cache
def slope_formula(word: str) -> Expr:
    """In ARGUMENT and VALUE."""
    return sympy.sympify(ELEMENTARY[word].slope, dict(_BY_WORD))


def _slope(node: Any, _place: int = 1) -> Expr:
    return slope_formula(node.word).xreplace({ARGUMENT: node.args[0], VALUE: node})


def _slope_of_extreme(node: Any, place: int = 1) -> Expr:
    side = 1 if (node.func is MAX) == (place == 1) else -1
    return (1 + side * SIGN(node.args[0] - node.args[1])) / 2


MIN, MAX = _inert("min", _slope_of_extreme), _inert("max", _slope_of_extreme)
SIGN = _inert("sign", lambda *_: sympy.S.Zero)  # arises only in slopes
_BY_WORD = {"min": MIN, "max": MAX, "sign": SIGN} | {word: _inert(word, _slope) for word in ELEMENTARY}
ABS, SQRT = _BY_WORD["abs"], _BY_WORD["sqrt"]


class WRAP(sympy.Function):  # type: ignore[misc]
    """WRAP(x, low, high): x, moved into [low, high) by a multiple of that range's width."""

    word = "wrap"
    is_number = False


class Enclosed(sympy.AtomicExpr):  # type: ignore[misc]
    """A number within `radius` of `middle`. The label keeps two such numbers from cancelling."""

    is_commutative = True
    middle: Fraction
    radius: Fraction
    label: str

    def __new__(cls, middle: Fraction, radius: Fraction, label: str) -> "Enclosed":
        number: Enclosed = super().__new__(cls)
        number.middle, number.radius, number.label = middle, radius, label
        return number

    def _hashable_content(self) -> tuple[Any, ...]:
        return self.label, *self.middle.as_integer_ratio(), *self.radius.as_integer_ratio()

    def _sympystr(self, _printer: Any) -> str:
        return self.label


def call(word: str, *arguments: Expr) -> Expr:
    """The function applied, as a rational wherever its value is one."""
    if len(arguments) > 2:
        half = len(arguments) // 2
        return call(word, call(word, *arguments[:half]), call(word, *arguments[half:]))
    if word in ("min", "max") and len(arguments) == 1:
        return arguments[0]
    if all(argument.is_Rational for argument in arguments):
        first = arguments[0]
        if word in ("min", "max"):
            return min(arguments) if word == "min" else max(arguments)
        if word == "abs":
            return abs(first)
        if word == "sqrt" and first >= 0:
            root = sympy.Rational(math.isqrt(first.p), math.isqrt(first.q))
            if root**2 == first:
                return root
        if word in ELEMENTARY and first == ELEMENTARY[word].exact[0]:
            return sympy.Integer(ELEMENTARY[word].exact[1])
    return _BY_WORD[word](*arguments)


def substitute(expr: Expr, values: dict[Expr, Expr]) -> Expr:
    """`expr` with the values put in, and the functions of rationals worked out."""
    done = dict(values)

    def visit(node: Expr) -> Expr:
        if node not in done:
            parts = [visit(part) for part in node.args]
            is_known = node.is_Function and node.word in _BY_WORD
            done[node] = call(node.word, *parts) if is_known else node.func(*parts) if parts else node
        return done[node]

    return visit(expr)


@lru_cache(maxsize=4096)
def summands(expr: Expr) -> tuple[Expr, ...]:
    """The order in which every evaluator adds. It ignores signs, so `e` and `-e` round alike and leave no gap."""
    return tuple(sorted(expr.args, key=lambda term: (term.is_Rational, term.as_coeff_Mul()[1].sort_key())))


def to_fraction(number: Any) -> Fraction:
    return Fraction(int(number.numerator), int(number.denominator))


def to_rational(number: Fraction | int | float) -> Expr:
    """Exactly: a float gives its binary value."""
    return sympy.Rational(*number.as_integer_ratio())
