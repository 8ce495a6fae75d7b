"""The syntax tree. Every node knows its place in the text; places take no part in equality."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Literal

from dsps.dsl.diagnostics import Span
from dsps.dsl.functions import ELEMENTARY

# The least and the most arguments of each function.
FUNCTIONS: dict[str, tuple[int, int | None]] = {
    **dict.fromkeys(ELEMENTARY, (1, 1)),
    **dict.fromkeys(("min", "max", "diag"), (1, None)),
    "clip": (3, 3),
    **dict.fromkeys(("transpose", "inv"), (1, 1)),
    **dict.fromkeys(("eye", "zeros", "ones"), (1, 2)),
    "lqr": (2, 3),
}
DIVISIONS = ("/", "÷", "∕")
INFINITY_NAMES = ("inf", "Inf")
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
class Vector(Name):
    """`x[4]` in a declaration."""

    size: Node


@dataclass(frozen=True)
class Compound(Node):
    operands: tuple[Node, ...]


@dataclass(frozen=True)
class Sum(Compound):
    signs: tuple[int, ...]


@dataclass(frozen=True)
class Product(Compound):
    divides: tuple[bool, ...]
    entrywise: tuple[bool, ...]


@dataclass(frozen=True)
class Power(Compound):
    """Operands: the base and the exponent."""

    entrywise: bool = False


@dataclass(frozen=True)
class Matrix(Compound):
    """Operands: the entries or blocks, row by row."""

    row_lengths: tuple[int, ...]

    @property
    def rows(self) -> list[tuple[Node, ...]]:
        ends = list(accumulate(self.row_lengths, initial=0))
        return [self.operands[first:last] for first, last in pairwise(ends)]


@dataclass(frozen=True)
class Index(Compound):
    """`A[i, j]`. Operands: the name, then one or two subscripts."""


@dataclass(frozen=True)
class Slice(Compound):
    """`first:last` as a subscript; with no operands, all."""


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
    """A param, a let or a setting."""

    name: Name
    value: Node


@dataclass(frozen=True)
class Assignment(Node):
    """An update, a `der`, a `feedback` or a backup's line. The target is a Name, an Index, or a Matrix of those."""

    target: Node
    value: Node
    is_rate: bool = False


@dataclass(frozen=True)
class Period(Node):
    value: Node
    method: Name | None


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
    updates: tuple[Assignment, ...] = ()


@dataclass(frozen=True)
class SettingsBlock(Node):
    method: Name | None
    settings: tuple[Binding, ...] = ()


@dataclass(frozen=True)
class BackupBlock(Node):
    """The span is the heading's."""

    name: Name | None
    laws: tuple[Assignment, ...] = ()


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
    periods: tuple[Period, ...] = ()
    feedbacks: tuple[Assignment, ...] = ()
    backups: tuple[BackupBlock, ...] = ()
    window: tuple[Node, ...] = ()
    periodic: tuple[Node, ...] = ()
    initial: tuple[Node, ...] = ()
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


def named_by(target: Node) -> list[Node]:
    """What stands in each place of a target: a Name, unless the target is wrong."""
    if isinstance(target, Matrix):
        return [name for part in target.operands for name in named_by(part)]
    return [target.operands[0] if isinstance(target, Index) else target]
