"""A model's steps as plain cases, for the methods that need conjunctions and no finite inputs."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.conditions import Comparison, disjuncts
from dsps.compiler.functions import substitute, to_rational
from dsps.compiler.model import Mode, Model, Region

_MOST_CASES = 512


class Case(NamedTuple):
    mode: Mode
    guard: tuple[Comparison, ...]
    disturbances: tuple[Region, ...]  # none is finite
    updates: tuple[Expr, ...]
    values: tuple[tuple[Expr, Expr], ...] = ()  # of the disturbances that are fixed in this case


def cases_of(model: Model) -> list[Case]:
    """One for each mode, each `or` branch of its guard, and each value of its finite disturbances."""
    cases = list(itertools.islice(_cases(model), _MOST_CASES + 1))
    if len(cases) > _MOST_CASES:
        message = f"the guards and finite disturbances make more than {_MOST_CASES} cases"
        raise model.error(cases[-1].mode.span, message, "use --method pave")
    return cases


def _cases(model: Model) -> Iterator[Case]:
    for mode in model.modes:
        finite = [region for region in mode.disturbances if region.values]
        others = tuple(region for region in mode.disturbances if not region.values)
        for choice in itertools.product(*(region.values for region in finite)):
            values = {region.symbols[0]: to_rational(value) for region, value in zip(finite, choice, strict=True)}
            updates = tuple(substitute(update, values) for update in mode.updates)
            yield from (Case(mode, guard, others, updates, tuple(values.items())) for guard in disjuncts(mode.guard))
