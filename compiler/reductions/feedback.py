"""Closes the loop: a control becomes its feedback, and its limits join the safe set."""

from collections.abc import Iterable
from dataclasses import replace

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import (
    ALWAYS,
    Condition,
    Inequality,
    OneOf,
    all_of,
    as_comparisons,
    compare,
    comparisons,
    mapped,
)
from dsps.compiler.algebra.limits import WHOLE_LINE
from dsps.compiler.algebra.linear import substitute_all
from dsps.compiler.algebra.pieces import unfolded
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.parts import Region
from dsps.compiler.model.plant import Plant
from dsps.compiler.model.refusals import Refused


def free_controls(plant: Plant) -> tuple[Region, ...]:
    return tuple(region for region in plant.controls if region.symbols[0] not in plant.laws)


def closed_values(plant: Plant, values: Iterable[Expr]) -> list[Expr]:
    closed = substitute_all(list(values), plant.laws)
    if plant.laws and any(value.has(sympy.zoo, sympy.nan) for value in closed):
        raise Refused("under the feedback, this divides by zero")
    return closed


def closed(plant: Plant, condition: Condition) -> Condition:
    if not plant.laws:
        return condition

    def spelled(atom: Inequality | OneOf) -> Condition:
        return as_comparisons(atom) if isinstance(atom, OneOf) and atom.symbol in plant.laws else atom

    condition = mapped(condition, spelled)
    written = [atom.expr for atom in comparisons(condition)]
    values = dict(zip(written, substitute_all(written, plant.laws), strict=True)) if written else {}

    def change(atom: Inequality | OneOf) -> Condition:
        return atom if isinstance(atom, OneOf) else compare(values[atom.expr], atom.strict, atom.span)

    return mapped(condition, change)


def closed_guard(plant: Plant, guard: Condition) -> Condition:
    return unfolded(closed(plant, guard)) if plant.laws else guard


def input_limits(plant: Plant) -> Condition:
    """Without the limits that a law keeps by its form, as `clip` and `tanh` do."""
    limits = closed(plant, all_of(atom for region in _closed_controls(plant) for atom in region.constraints))
    return mapped(limits, lambda atom: ALWAYS if isinstance(atom, Inequality) and _always_holds(atom) else atom)


def input_needs(plant: Plant) -> Condition:
    return closed(plant, all_of(region.defined_when for region in _closed_controls(plant)))


def _closed_controls(plant: Plant) -> list[Region]:
    return [region for region in plant.controls if region.symbols[0] in plant.laws]


def _always_holds(limit: Inequality) -> bool:
    terms = [term for term in sympy.Add.make_args(limit.expr) if term.free_symbols]
    if any(term.as_coeff_Mul()[1].is_Symbol for term in terms):
        return False
    if unfolded(limit) == ALWAYS:
        return True
    symbols = list(limit.expr.free_symbols)
    everywhere = Boxes(symbols, *(end[None] for end in outward((WHOLE_LINE,) * len(symbols))))
    # 0.3*tanh(x) - 0.3 is rounded above 0, and tanh(x) - 1 is not.
    weight = abs(terms[0].as_coeff_Mul()[0]) if terms else 1
    return bool(everywhere.truth(replace(limit, expr=limit.expr / weight)).surely[0])
