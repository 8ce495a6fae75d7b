"""Backup laws, u = clip(input - gain (x - rest), low, high), and the model under one of them."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra import linear
from dsps.compiler.algebra.functions import call, to_rational
from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, with_columns
from dsps.compiler.reductions.feedback import closed, closed_guard, closed_values
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats


class Law(NamedTuple):
    rest: Floats
    input: Floats
    gain: Floats
    saturation: Floats  # (m, 2); an end may be infinite. A finite control is held at one value
    turns_by_safe_set: bool = False  # a law of an older file takes the safe set's width for a turn

    def expressions(self, model: Model) -> list[Expr]:
        errors = [
            to_rational(rest) - state.symbol for state, rest in zip(model.states, self.rest.tolist(), strict=True)
        ]
        for axis, radians in self._radians(model).items():
            errors[axis] = call("sin", radians * errors[axis]) / radians
        matrix = [list(map(to_rational, row)) for row in np.column_stack([self.gain, self.input]).tolist()]
        values = linear.times(linear.to_flint(matrix), [*errors, sympy.S.One])
        regions = [region for region in model.controls for _ in region.variables]
        return [
            to_rational(_value_at(region, low)) if region.values else _clipped(value, low, high)
            for region, value, (low, high) in zip(regions, values, self.saturation.tolist(), strict=True)
        ]

    def inputs_at(self, model: Model, points: Floats) -> Floats:
        errors = points - self.rest
        for axis, radians in self._radians(model).items():
            errors[:, axis] = np.sin(float(radians) * errors[:, axis]) / float(radians)
        return np.clip(self.input - errors @ self.gain.T, *self.saturation.T)

    def _radians(self, model: Model) -> dict[int, Expr]:
        """In one unit of each periodic state whose seam is near the rest. Its error is then taken through a sine."""
        sides = {r.axis: model.safe.limits[r.axis] if self.turns_by_safe_set else r.limits for r in model.periodic}
        return {
            axis: to_rational(math.tau / float(high - low))
            for axis, (low, high) in sides.items()
            if min(self.rest[axis] - float(low), float(high) - self.rest[axis]) < float(high - low) / 4
        }

    def closing(self, model: Model) -> Model:
        laws = dict(zip((control.symbol for control in model.control_variables), self.expressions(model), strict=True))
        plant = replace(model.plant, laws=laws)
        modes = tuple(
            replace(
                mode,
                guard=closed_guard(plant, mode.guard),
                updates=tuple(closed_values(plant, mode.updates)),
                defined_when=closed(plant, mode.defined_when),
            )
            for mode in model.modes
        )
        return replace(model, controls=(), modes=modes, guards_defined_when=closed(plant, model.guards_defined_when))


def check_law(model: Model, law: Law) -> None:
    """Raises NotProved unless each of its values is in the control set."""
    for region, own in with_columns(model.controls):
        if not is_allowed(region, law.saturation[own]):
            raise NotProved(f"a backup law can take `{region.variables[0].name}` outside the control's set")


def is_allowed(region: Region, box: Floats) -> bool:
    if region.values:
        return bool(box[0, 0] == box[0, 1] and box[0, 0] in map(float, region.values))
    if region.is_box:
        sides: Any = zip(region.limits, box.tolist(), strict=True)
        return all(least <= low <= high <= most for (least, most), (low, high) in sides)
    low, high = box.T[:, None]
    return bool((low <= high).all() and Boxes(region.symbols, low, high).truth(region.condition).surely[0])


def _value_at(region: Region, near: float) -> Fraction:
    return min(region.values, key=lambda value: abs(float(value) - near))


def _clipped(value: Expr, low: float, high: float) -> Expr:
    value = value if high == math.inf else call("min", to_rational(high), value)
    return value if low == -math.inf else call("max", to_rational(low), value)
