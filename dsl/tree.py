"""The syntax tree. Every node knows its place in the text; places take no part in equality."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Literal

from dsps.dsl.diagnostics import Span

# The least and the most arguments of each function.
FUNCTIONS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(("sin", "cos", "tan", "exp", "log", "sqrt", "abs"), (1, 1)),
    **dict.fromkeys(("min", "max"), (2, None)),
}
PI_NAMES = ("pi", "Pi", "PI", "π")


@dataclass(frozen=True)
class Node:
    span: Span = field(compare=False, repr=False)


@dataclass(frozen=True)
class Number(Node):
    value: Fraction


@dataclass(frozen=True)
class Name(Node):
    text: str


@dataclass(frozen=True)
class Compound(Node):
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Sum(Compound):
    signs: tuple[int, ...]


@dataclass(frozen=True)
class Product(Compound):
    divides: tuple[bool, ...]


@dataclass(frozen=True)
class Power(Compound):
    """Operands: the base and the exponent."""


@dataclass(frozen=True)
class Call(Compound):
    function: Name


@dataclass(frozen=True)
class Several(Compound):
    """Values with commas between them; only a setting takes these."""


@dataclass(frozen=True)
class Bounds(Compound):
    """`[low, high]`"""


@dataclass(frozen=True)
class Choices(Compound):
    """`{a, b, c}`"""


@dataclass(frozen=True)
class Chain(Compound):
    """`a <= b < c`"""

    relations: tuple[str, ...]


@dataclass(frozen=True)
class Membership(Compound):
    """`x, y in [a, b]`. Operands: the subjects, then their Bounds or Choices."""


@dataclass(frozen=True)
class Logic(Compound):
    connective: Literal["and", "or", "not"]


@dataclass(frozen=True)
class Binding(Node):
    """A param, a let, an update or a setting."""

    name: Name
    value: Node


@dataclass(frozen=True)
class Inputs(Node):
    """One `disturbance` or `control` statement."""

    names: tuple[Name, ...]
    sets: tuple[Bounds | Choices | None, ...]
    where: Node | None


@dataclass(frozen=True)
class ModeBlock(Node):
    """The span is the heading's. Updates at the top level make a block with no name."""

    name: Name | None
    guard: Node | None = None
    otherwise: bool = False
    disturbances: tuple[Inputs, ...] = ()
    lets: tuple[Binding, ...] = ()
    updates: tuple[Binding, ...] = ()


@dataclass(frozen=True)
class SettingsBlock(Node):
    method: Name | None
    settings: tuple[Binding, ...] = ()


@dataclass(frozen=True)
class Program:
    systems: tuple[Name, ...] = ()
    states: tuple[Name, ...] = ()
    params: tuple[Binding, ...] = ()
    lets: tuple[Binding, ...] = ()
    disturbances: tuple[Inputs, ...] = ()
    controls: tuple[Inputs, ...] = ()
    safe: tuple[Node, ...] = ()
    modes: tuple[ModeBlock, ...] = ()
    settings: tuple[SettingsBlock, ...] = ()
    # From statements that did not parse, so that one mistake is not reported twice.
    unread_names: frozenset[str] = frozenset()
    unread_declaration: bool = False


def walk(node: Node) -> Iterator[tuple[Node, int]]:
    """Each node under `node` and its depth, left to right, with no recursion."""
    stack = [(node, 0)]
    while stack:
        node, depth = stack.pop()
        yield node, depth
        if isinstance(node, Compound):
            stack.extend((operand, depth + 1) for operand in reversed(node.operands))
