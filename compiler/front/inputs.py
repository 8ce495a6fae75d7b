"""Declared names to variables, and the statements of controls and disturbances to their sets."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of, comparisons
from dsps.compiler.front.lowering import Lowering
from dsps.compiler.front.matrices import array_of, entrywise, shape_text
from dsps.compiler.front.regions import region_of, require_bounded
from dsps.compiler.front.relations import lower_condition, within
from dsps.compiler.model.parts import Region, Variable
from dsps.compiler.model.refusals import Refused, Skipped
from dsps.dsl import limits, tree

Group = tuple[Variable, ...]  # of one name: a number, or a vector's entries


class DeclaredInputs(NamedTuple):
    statement: tree.Inputs
    groups: list[Group]


class SymbolTable:
    """Numbers the symbols. `is_whole` turns false once a size or a set has an error."""

    def __init__(self) -> None:
        self._counters: dict[str, Iterator[int]] = {letter: itertools.count() for letter in "xud"}
        self.is_whole = True

    def declare(self, lowering: Lowering, names: Sequence[tree.Name], letter: str) -> list[Group]:
        groups = [self._group(lowering, name, letter) for name in names]
        for name, group in zip(names, groups, strict=True):
            lowering.bind(name.text, array_of(variable.symbol for variable in group) if group else None)
        return groups

    def declare_inputs(
        self, lowering: Lowering, statements: Sequence[tree.Inputs], letter: str
    ) -> list[DeclaredInputs]:
        declared = [DeclaredInputs(inputs, self.declare(lowering, inputs.names, letter)) for inputs in statements]
        for inputs, groups in declared:
            for group, members in zip(groups, inputs.sets, strict=True):
                if isinstance(members, tree.Choices):
                    lowering.listed |= {variable.symbol: members.operands for variable in group}
        return declared

    def regions(self, lowering: Lowering, declared: list[DeclaredInputs], are_controls: bool) -> tuple[Region, ...]:
        regions: list[Region] = []
        role = "the control set" if are_controls else "the disturbance set"
        for inputs in declared:
            try:
                with lowering.reporting(inputs.statement.span):
                    own = _input_regions(lowering, inputs, role)
                    regions += own if are_controls else [require_bounded(region, role) for region in own]
            except Skipped:
                self.is_whole = False
        if math.prod(len(region.values) or 1 for region in regions) > limits.FINITE_CHOICES:
            message = f"the finite sets have more than the limit of {limits.FINITE_CHOICES:,} combinations"
            raise lowering.fail(declared[-1].statement.span, message)
        return tuple(regions)

    def _group(self, lowering: Lowering, name: tree.Name, letter: str) -> Group:
        if not isinstance(name, tree.Vector):
            return (Variable(name.text, self._symbol(letter)),)
        with suppress(Skipped):
            size = lowering.whole(name.size, "a size", limits.MATRIX_SIDE)
            return tuple(
                Variable(f"{name.text}[{i + 1}]", self._symbol(letter), (name.text, size)) for i in range(size)
            )
        self.is_whole = False
        return ()

    def _symbol(self, letter: str) -> Expr:
        return sympy.Symbol(f"{letter}{next(self._counters[letter]):03}")


def warn_of_open_borders(lowering: Lowering, condition: Condition, written: Iterable[tree.Node], role: str) -> None:
    """Only of a `<` or `>` that was typed: the border of an obstacle is meant to be safe."""
    chains = (node for root in written for node, _ in tree.walk(root) if isinstance(node, tree.Chain))
    typed = {chain.span for chain in chains if {"<", ">"} & set(chain.relations)}
    for atom in comparisons(condition):
        if atom.strict and atom.span in typed:
            lowering.report.warn(atom.span, f"{role} is closed, so its border counts as inside", "write `<=` or `>=`")


def _input_regions(lowering: Lowering, inputs: DeclaredInputs, role: str) -> list[Region]:
    """One region for a statement with `where`, and otherwise one for each variable."""
    statement, groups = inputs
    if not all(groups):
        raise Skipped
    regions, ranges, span = [], [], statement.span
    for group, members in zip(groups, statement.sets, strict=True):
        if isinstance(members, tree.Choices):
            values = tuple(map(functions.to_fraction, lowering.members(members.operands)))
            regions += [
                Region((variable,), (), ((values[0], values[-1]),), values=values, span=span) for variable in group
            ]
        elif members is not None:
            own = _ranges(lowering, group, members, statement)
            ranges += own
            if statement.where is None:
                regions += [region_of((v,), part, ALWAYS, role, span) for v, part in zip(group, own, strict=True)]
    if statement.where is None:
        return regions
    with lowering.collecting_needs() as needs:
        condition = all_of([*ranges, lower_condition(lowering, statement.where)])
    warn_of_open_borders(lowering, condition, [statement.where], role)
    return [region_of(sum(groups, ()), condition, all_of(needs), role, span)]


def _ranges(lowering: Lowering, group: Group, bounds: tree.Bounds, statement: tree.Inputs) -> list[Condition]:
    subject, ends = array_of(variable.symbol for variable in group), [lowering.array(end) for end in bounds.operands]
    for end in ends:
        if end.size > subject.size == 1:
            raise Refused(
                f"`{group[0].name}` is a number, and an end of its range is {shape_text(end)}", span=bounds.span
            )
    in_range = partial(within, lowering, bounds=bounds.span, span=statement.span)
    return list(entrywise(in_range, [subject, *ends], "compare").flat)
