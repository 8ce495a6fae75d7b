"""How each state moves, read from the plant as it is written: which need no equilibrium, and why."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.algebra.functions import substitute
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of, symbols_of
from dsps.compiler.model.plant import WrittenMode

MOST_OPERATIONS = 200  # in an expression that is worth expanding


def written_changes(model: Model, mode: WrittenMode) -> list[Expr]:
    """Each state's rate or, if it has none, its step. Every control is still a symbol, since it is held."""
    return [
        update if axis in mode.flowing else update - symbol
        for axis, (symbol, update) in enumerate(zip(model.safe.symbols, mode.updates, strict=True))
    ]


def vanishes(expr: Expr) -> bool:
    """True only if it is 0 wherever it is defined."""
    if expr.is_Atom or expr.has(sympy.zoo, sympy.nan):
        return bool(expr == 0)
    return bool(
        sympy.count_ops(expr) <= MOST_OPERATIONS and sympy.expand(sympy.together(expr).as_numer_denom()[0]) == 0
    )


def holding_inputs(model: Model, pairs: Sequence[tuple[int, int]], values: dict[Expr, Expr]) -> dict[int, Expr]:
    """For each pair of a state and a control: the input that stills that state in the first mode, given the `values`.

    It is a guess, which a proof must check. Raises ValueError if the controls do not enter linearly, or do too little.
    """
    controls = [model.control_variables[control].symbol for _, control in pairs]
    changes = [written_changes(model, model.plant.modes[0])[axis] for axis, _ in pairs]
    changes = sympy.Matrix([substitute(substitute(each, model.plant.laws), values) for each in changes])
    slopes, rest = changes.jacobian(controls), changes.xreplace(dict.fromkeys(controls, sympy.S.Zero))
    if slopes.has(*controls) or (determinant := slopes.det(method="berkowitz")) == 0:
        raise ValueError("no input cancels what moves the plant")
    inputs = [sympy.cancel(value) for value in -slopes.adjugate(method="berkowitz") * rest / determinant]
    if any(value.has(*symbols_of(model.disturbances)) for value in inputs):
        raise ValueError("no controller knows the disturbance that it would have to cancel")
    return {control: value for (_, control), value in zip(pairs, inputs, strict=True)}


class Motion:
    """Of all the modes together, under any feedback. States are given by their axes."""

    def __init__(self, model: Model) -> None:
        self._model, self._axes = model, {symbol: axis for axis, symbol in enumerate(model.safe.symbols)}
        self._changes = list(zip(*(written_changes(model, mode) for mode in model.plant.modes), strict=True))
        self._periodic = {each.axis for each in model.periodic}
        self.reads = [self._states_in(set().union(*(each.free_symbols for each in own))) for own in self._changes]

    def _states_in(self, symbols: set[Expr]) -> set[int]:
        laws = self._model.plant.laws
        symbols = symbols.union(*(laws[symbol].free_symbols for symbol in symbols & laws.keys()))
        return {self._axes[symbol] for symbol in symbols & self._axes.keys()}

    def influences(self, axis: int) -> set[int]:
        """The states on which its next value may depend, itself among them."""
        found = {axis}
        while more := set().union(*(self.reads[each] for each in found)) - found:
            found |= more
        return found

    @cached_property
    def constant(self) -> set[int]:
        return {axis for axis, own in enumerate(self._changes) if all(each == 0 for each in own)} - self._periodic

    @cached_property
    def in_conditions(self) -> set[int]:
        """A guard reads them, or something that says where a step is defined."""
        model = self._model
        conditions = [model.guards_defined_when, *(flow.defined_when for flow in model.flows)]
        conditions += [part for mode in model.modes for part in (mode.guard, mode.defined_when)]
        return self._states_in(set().union(*map(symbols_in, conditions)))

    @cached_property
    def unread(self) -> set[int]:
        """No change, guard or domain reads them, so to shift one at the start shifts it alike for all time."""
        return set(self._axes.values()).difference(self.in_conditions, self.constant, *self.reads)

    @cached_property
    def ranged(self) -> dict[int, tuple[float, float]]:
        """States that wander by themselves within a clip, as a leader's speed does, with what every step ends in."""
        model, found = self._model, {}
        low, high = outward(limits_of(model.disturbances))
        free = np.full(len(model.states) + len(model.control_names), np.inf)
        boxes = Boxes(model.symbols, np.r_[-free, low][None], np.r_[free, high][None])
        inputs = {variable.symbol for region in model.plant.controls for variable in region.variables}
        for symbol, axis in self._axes.items():
            is_digital = axis not in self._periodic and all(axis not in mode.flowing for mode in model.plant.modes)
            updates = [mode.updates[axis] for mode in model.plant.modes]
            if is_digital and self.reads[axis] == {axis} and not any(inputs & each.free_symbols for each in updates):
                ends = np.array([boxes.natural(update) for update in updates])
                never_forgets = any(boxes.slope(update, symbol).high[0] >= 1 for update in updates)
                if never_forgets and (ends[:, 0].min() > -np.inf or ends[:, 1].max() < np.inf):
                    found[axis] = float(ends[:, 0].min()), float(ends[:, 1].max())
        return found
