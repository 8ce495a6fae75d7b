"""The parts of a model: variables, the sets that they range over, and modes.

Symbols are generated (`x000`, `u000`, `d000`). A user's names live only in `Variable.name`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition, Inequality, all_of
from dsps.compiler.algebra.limits import Box, Limits, as_box, is_bounded
from dsps.dsl.diagnostics import Span


@dataclass(frozen=True)
class Variable:
    name: str
    symbol: Expr
    vector: tuple[str, int] | None = None  # the name and size of the vector that it is an entry of


@dataclass(frozen=True)
class Region:
    """A closed set: the safe set, the initial set, or the range of some inputs."""

    variables: tuple[Variable, ...]
    constraints: tuple[Inequality, ...]
    limits: Limits  # proved to hold the set; only the safe set's and a control's may be infinite
    is_box: bool = False  # within its window, the set is exactly its box or its limits
    values: tuple[Fraction, ...] = ()  # ascending; a finite set has one variable and no constraints
    defined_when: Condition = ALWAYS
    is_shared: bool = field(default=True, compare=False)  # not declared inside a mode
    span: Span = field(default=Span(), compare=False)
    window: Limits | None = None  # holds the part to look at, if that is not all. To leave it is not to leave the set

    @property
    def has_box(self) -> bool:
        return is_bounded(self.window or self.limits)

    @cached_property
    def box(self) -> Box:
        """Holds the set, or else its part in the window. Raises Unbounded."""
        return as_box(self.window or self.limits)

    @property
    def symbols(self) -> tuple[Expr, ...]:
        return tuple(variable.symbol for variable in self.variables)

    @property
    def condition(self) -> Condition:
        """Membership, for a set that is not finite."""
        return all_of([self.defined_when, *self.constraints])


@dataclass(frozen=True)
class Mode:
    name: str
    guard: Condition
    disturbances: tuple[Region, ...]  # D_i is their product
    updates: tuple[Expr, ...]
    defined_when: Condition = ALWAYS
    span: Span = field(default=Span(), compare=False)
    update_spans: tuple[Span, ...] = field(default=(), compare=False)


class Backup(NamedTuple):
    """A controller of the user's. Its inputs are as written: they may be undefined, or outside the controls' sets."""

    name: str  # empty if it was given none
    inputs: tuple[Expr, ...]  # in the states, for each control that has no feedback


def variables_of(regions: tuple[Region, ...]) -> tuple[Variable, ...]:
    return tuple(variable for region in regions for variable in region.variables)


def symbols_of(regions: tuple[Region, ...]) -> list[Expr]:
    return [variable.symbol for variable in variables_of(regions)]


def with_columns(regions: tuple[Region, ...]) -> Iterator[tuple[Region, slice]]:
    """Each region, and the places of its variables among those of all."""
    first = 0
    for region in regions:
        last = first + len(region.variables)
        yield region, slice(first, last)
        first = last


def box_of(regions: tuple[Region, ...]) -> Box:
    return tuple(side for region in regions for side in region.box)


def limits_of(regions: tuple[Region, ...]) -> Limits:
    return tuple(side for region in regions for side in region.limits)


def point_text(variables: Sequence[Variable], point: Iterable[Fraction | float]) -> str:
    return ", ".join(f"{v.name} = {float(value):.10g}" for v, value in zip(variables, point, strict=True))
