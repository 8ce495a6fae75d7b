"""A plant as it is written, before feedback, sampling and wrapping reduce it to a model."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Condition
from dsps.compiler.algebra.limits import Limits
from dsps.compiler.model.parts import Mode, Region, Variable
from dsps.compiler.model.periodic import PeriodicRange
from dsps.dsl.diagnostics import Span


@dataclass(frozen=True)
class WrittenMode(Mode):
    """For the states at `flowing`, `updates` holds the rate."""

    flowing: tuple[int, ...] = ()
    rates_defined_when: Condition = ALWAYS


class Sampling(NamedTuple):
    period: Expr
    by_euler: bool


@dataclass(frozen=True)
class Plant:
    states: tuple[Variable, ...]
    controls: tuple[Region, ...]  # with those that a feedback sets
    modes: tuple[WrittenMode, ...]
    safe: tuple[Condition, ...] = ()  # closed; each a comparison, or an `or`
    safe_defined_when: Condition = ALWAYS  # and the laws
    guards_defined_when: Condition = ALWAYS
    laws: dict[Expr, Expr] = field(default_factory=dict)  # each feedback's control, and its value
    sampling: Sampling | None = None
    periodic: tuple[PeriodicRange, ...] = ()
    window: Limits | None = None
    span: Span = Span()  # noqa: RUF009 (of the safe set; a Span is frozen)
