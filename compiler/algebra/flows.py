"""The exact flow of a differential equation, as a function that expressions can hold."""

from dataclasses import dataclass
from typing import Any

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition


@dataclass(frozen=True)
class Flow:
    """`der(symbols[i]) = rates[i]` for one period. The symbols after the last rate are held.

    It is undefined from a start whose solution blows up, or breaks `defined_when`, within the period.
    """

    period: Expr
    symbols: tuple[Expr, ...]
    rates: tuple[Expr, ...]
    defined_when: Condition

    def __hash__(self) -> int:
        return hash((self.period, self.rates))


class FlowEnd(sympy.AtomicExpr):  # type: ignore[misc]
    """Names one state of a flow. It is an atom, so that no substitution reaches the flow's own symbols."""

    is_commutative = True
    flow: Flow
    axis: int

    def __new__(cls, flow: Flow, axis: int) -> "FlowEnd":
        end: FlowEnd = super().__new__(cls)
        end.flow, end.axis = flow, axis
        return end

    def _hashable_content(self) -> tuple[Any, ...]:
        return (
            self.axis,
            self.flow.period,
            sympy.Tuple(*self.flow.symbols, *self.flow.rates),
            str(self.flow.defined_when),
        )

    def _sympystr(self, _printer: Any) -> str:
        return f"end{self.axis}"


class FLOW(sympy.Function):  # type: ignore[misc]
    """FLOW(end, *starts): that state after the period, from one value for each of the flow's symbols."""

    word = "flow"
    is_number = False

    def fdiff(self, argindex: int = 2) -> Expr:
        end, *starts = self.args
        return FLOW_SLOPE(end, argindex - 2, *starts)


class FLOW_SLOPE(sympy.Function):  # type: ignore[misc]
    """FLOW_SLOPE(end, place, *starts): the slope of that FLOW along its start at `place`. It arises only in slopes."""

    word = "flow_slope"
    is_number = False


def flows_in(expr: Expr) -> set[Flow]:
    return {end.flow for end in expr.atoms(FlowEnd)}
