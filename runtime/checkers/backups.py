"""Backup laws, u = clip(input - gain (x - rest), low, high), and the model under one of them."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.algebra.conditions import Inequality, symbols_in
from dsps.compiler.algebra.functions import call, substitute, to_rational
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import holding_inputs
from dsps.compiler.model.parts import Region, Variable, with_columns
from dsps.compiler.model.refusals import Refused
from dsps.compiler.reductions.feedback import closed, closed_guard, closed_values
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats


class BackupLaw(NamedTuple):
    rest: Floats
    input: Floats
    gain: Floats
    # (m, 2); an end may be infinite. A finite control is held at one value, or else takes the nearest to its law's.
    saturation: Floats
    turns_by_safe_set: bool = False  # a law of an older file takes the safe set's width for a turn
    holding: Floats | None = None  # a gain on (reference - x), where the funnel chooses the reference
    cancels: tuple[tuple[int, int], ...] = ()  # states, each with a control that gets what would hold it still
    backup: int | None = None  # one of the model's own, in place of all but the saturation

    def expressions(self, model: Model, with_offsets: bool = False) -> list[Expr]:
        offsets = offset_symbols(model) if with_offsets else [0] * len(self.input)
        sides = zip(self.unclipped(model), offsets, self.saturation.tolist(), _regions(model), strict=True)
        return [
            value if region.values and low == high else _clipped(value + offset, low, high)
            for value, offset, (low, high), region in sides
        ]

    def unclipped(self, model: Model) -> list[Expr]:
        values = self._linear(model) if self.backup is None else list(model.backups[self.backup].inputs)
        if self.cancels:
            given = {control.symbol: value for control, value in zip(model.control_variables, values, strict=True)}
            for _, control in self.cancels:
                del given[model.control_variables[control].symbol]
            for control, value in holding_inputs(model, self.cancels, given).items():
                values[control] += value
        return [
            to_rational(_value_at(region, low)) if region.values and low == high else value
            for region, value, (low, high) in zip(_regions(model), values, self.saturation.tolist(), strict=True)
        ]

    def _linear(self, model: Model) -> list[Expr]:
        symbols = model.safe.symbols
        errors = [to_rational(rest) - symbol for symbol, rest in zip(symbols, self.rest.tolist(), strict=True)]
        for axis, radians in self._radians(model).items():
            errors[axis] = call("sin", radians * errors[axis]) / radians
        matrix, terms = np.column_stack([self.gain, self.input]), [*errors, sympy.S.One]
        if self.holding is not None:
            offsets = [aim - symbol for aim, symbol in zip(reference_symbols(model), symbols, strict=True)]
            for each in model.periodic:
                radians = to_rational(math.tau / float(each.turn.middle))
                offsets[each.axis] = call("sin", radians * offsets[each.axis]) / radians
            matrix, terms = np.column_stack([matrix, self.holding]), terms + offsets
        return linear.times(linear.to_flint([list(map(to_rational, row)) for row in matrix.tolist()]), terms)

    def errors(self, model: Model) -> Floats:
        """How far each finite control's nearest value may be from its law's, if it is not held at one."""
        errors = np.zeros(len(self.saturation))
        for control, (region, (low, high)) in enumerate(zip(_regions(model), self.saturation.tolist(), strict=True)):
            if (values := region.values) and low != high:
                gaps = [(b - a) / 2 for a, b in itertools.pairwise(values)]
                errors[control] = round_up(
                    max(values[0] - Fraction(low), Fraction(high) - values[-1], Fraction(0), *gaps)
                )
        return errors

    def _radians(self, model: Model) -> dict[int, Expr]:
        """In one unit of each periodic state whose seam is near the rest. Its error is then taken through a sine."""
        sides = {r.axis: model.safe.limits[r.axis] if self.turns_by_safe_set else r.limits for r in model.periodic}
        return {
            axis: to_rational(math.tau / float(high - low))
            for axis, (low, high) in sides.items()
            if min(self.rest[axis] - float(low), float(high) - self.rest[axis]) < float(high - low) / 4
        }

    def closing(self, model: Model) -> Model:
        """Its trajectories hold the plant's under the law, with the reference at the state itself.

        The rounding of a finite control to its nearest value is one more disturbance.
        """
        here = dict(zip(reference_symbols(model), model.safe.symbols, strict=True))
        values = self.expressions(model)
        values, noises = values if self.holding is None else [substitute(value, here) for value in values], []
        for control, error in enumerate(map(Fraction, self.errors(model).tolist())):
            if error:
                variable = model.control_variables[control]
                if any(variable.symbol in symbols_in(mode.guard) for mode in model.modes):
                    raise NotProved(f"`{variable.name}` picks a mode, so its rounding is no mere disturbance")
                noise = Variable(f"rounding of {variable.name}", sympy.Symbol(f"e{control:03}"))
                sides = tuple(Inequality(side * noise.symbol - to_rational(error)) for side in (-1, 1))
                noises.append(Region((noise,), sides, ((-error, error),), is_box=True))
                values[control] += noise.symbol
        closed_model = under(model, dict(zip((each.symbol for each in model.control_variables), values, strict=True)))
        modes = tuple(replace(mode, disturbances=(*mode.disturbances, *noises)) for mode in closed_model.modes)
        return replace(closed_model, controls=(), modes=modes)


def reference_symbols(model: Model) -> list[Expr]:
    return [sympy.Symbol(f"r{axis:03}") for axis in range(len(model.states))]


def offset_symbols(model: Model) -> list[Expr]:
    return [sympy.Symbol(f"o{control:03}") for control in range(len(model.control_names))]


def under(model: Model, inputs: Mapping[Expr, Expr]) -> Model:
    """With these controls as a feedback. They are still among its variables."""
    try:
        return _under(model, inputs)
    except Refused as refusal:
        raise NotProved(refusal.message) from None


def _under(model: Model, inputs: Mapping[Expr, Expr]) -> Model:
    plant = replace(model.plant, laws=dict(inputs))
    modes = tuple(
        replace(
            mode,
            guard=closed_guard(plant, mode.guard),
            updates=tuple(closed_values(plant, mode.updates)),
            defined_when=closed(plant, mode.defined_when),
        )
        for mode in model.modes
    )
    laws = {control: substitute(law, plant.laws) for control, law in model.plant.laws.items()} | plant.laws
    defined = closed(plant, model.guards_defined_when)
    return replace(model, modes=modes, guards_defined_when=defined, plant=replace(plant, laws=laws))


def check_law(model: Model, law: BackupLaw) -> None:
    """Raises NotProved unless each of its values is in the control set. The funnel checks a `backup` step by step."""
    if (law.backup is not None or law.cancels) and not np.isfinite(law.saturation).all():
        raise NotProved("a backup law has no limit, so a pole of it could cancel against the plant")
    for region, own in with_columns(model.controls):
        is_checked_later = law.backup is not None and not region.is_box and not region.values
        if not is_checked_later and not is_allowed(region, law.saturation[own]):
            raise NotProved(f"a backup law can take `{region.variables[0].name}` outside the control's set")


def is_allowed(region: Region, box: Floats) -> bool:
    if region.values:
        low, high = box[0]
        return bool(low in map(float, region.values) if low == high else -math.inf < low < high < math.inf)
    if region.is_box:
        sides: Any = zip(region.limits, box.tolist(), strict=True)
        return all(least <= low <= high <= most for (least, most), (low, high) in sides)
    low, high = box.T[:, None]
    return bool((low <= high).all() and Boxes(region.symbols, low, high).truth(region.condition).surely[0])


def _regions(model: Model) -> list[Region]:
    return [region for region in model.controls for _ in region.variables]


def _value_at(region: Region, near: float) -> Fraction:
    return min(region.values, key=lambda value: abs(float(value) - near))


def _clipped(value: Expr, low: float, high: float) -> Expr:
    value = value if high == math.inf else call("min", to_rational(high), value)
    return value if low == -math.inf else call("max", to_rational(low), value)
