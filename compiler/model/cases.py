"""A model's steps as plain cases, for the methods that need conjunctions and no finite inputs."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality, disjuncts
from dsps.compiler.algebra.enclosed import is_enclosed_polynomial
from dsps.compiler.algebra.flows import flows_in
from dsps.compiler.algebra.functions import MIN, WRAP, substitute, to_rational
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region
from dsps.dsl.diagnostics import Span

_MOST_CASES = 512
_TOO_MANY = f"the guards and finite disturbances make more than {_MOST_CASES} cases"
_MOST_GRID_STATES = 10  # with more, `vi` has no grid to speak of


class Case(NamedTuple):
    mode: Mode
    guard: tuple[Inequality, ...]
    disturbances: tuple[Region, ...]  # none is finite
    updates: tuple[Expr, ...]
    values: tuple[tuple[Expr, Expr], ...] = ()  # of the disturbances that are fixed in this case


def cases_of(model: Model) -> list[Case]:
    """One for each mode, each `or` branch of its guard, and each value of its finite disturbances."""
    if mode := _first_mode_too_many(model):
        raise model.error(mode.span, _TOO_MANY, "use fewer `or` branches, or an interval for a finite disturbance")
    return list(_cases(model))


def sos_obstacle(model: Model) -> tuple[Span, str] | None:
    """The first place that keeps the model from being a list of polynomial cases, and why."""
    for region in model.controls:
        return region.span, "`sos` takes no controls"
    for expr, span in model.formulas():
        if not is_enclosed_polynomial(expr):
            return span, _why_no_polynomial(model, expr)
    for need in model.partial_conditions:  # as in `0*sqrt(x)`, which is a polynomial where it is defined
        return need.span, "`sos` cannot take an expression that may be undefined"
    mode = _first_mode_too_many(model)
    return (mode.span, _TOO_MANY) if mode else None


def _why_no_polynomial(model: Model, expr: Expr) -> str:
    if expr.func is WRAP:
        return "`sos` takes no periodic states"
    if flows_in(expr):
        return "`sos` takes only polynomials, and the exact flow of a nonlinear plant is not one, unlike Euler's step"
    if expr.func is MIN and any(expr == constraint.expr for constraint in model.safe.constraints):
        return "`sos` takes no obstacles, nor any other safe set with an `or`"
    return "`sos` takes only polynomials, and this is not one"


def method_advice(model: Model, other: str | None) -> str:
    """Names the methods that take any model, and one other that takes this one."""
    *methods, last = filter(None, ("pave", other, "vi" if len(model.states) <= _MOST_GRID_STATES else None))
    advice = f"use --method {', '.join(methods)} or {last}" if methods else f"use --method {last}"
    return advice if model.safe.has_box else f"{advice}; `pave` needs a `window` to say where to look"


def _first_mode_too_many(model: Model) -> Mode | None:
    count = 0
    for mode in model.modes:
        branches = len(list(itertools.islice(disjuncts(mode.guard), _MOST_CASES + 1)))
        count += branches * math.prod(len(region.values) or 1 for region in mode.disturbances)
        if count > _MOST_CASES:
            return mode
    return None


def _cases(model: Model) -> Iterator[Case]:
    for mode in model.modes:
        finite = [region for region in mode.disturbances if region.values]
        others = tuple(region for region in mode.disturbances if not region.values)
        for choice in itertools.product(*(region.values for region in finite)):
            values = {region.symbols[0]: to_rational(value) for region, value in zip(finite, choice, strict=True)}
            updates = tuple(substitute(update, values) for update in mode.updates)
            yield from (Case(mode, guard, others, updates, tuple(values.items())) for guard in disjuncts(mode.guard))
