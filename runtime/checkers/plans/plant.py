"""A linear model with controls in doubles, with a bound on all that the doubles miss."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import flint
import numpy as np

from dsps.compiler.algebra.enclosed import Ball
from dsps.compiler.algebra.limits import Limits, is_bounded
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine.form import AffineUpdate, affine_form_of
from dsps.compiler.targets.affine.sets import ZERO, Plane, faces_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, Integers, as_doubles, doubles

UNDERFLOW = 2.0**-120  # more than all that underflow can lose in a step, at any size that LARGEST allows
LARGEST = 2.0**100  # of any scaled number
SIGNS = np.array([[1.0], [-1.0]])  # every limit comes as a pair: on a row, and on its negative
_CHOSEN_LIMIT = 4  # in scaled units, on a side where the model has none
_PAST_LIMITS = 1 + 2.0**-20


class Units(NamedTuple):
    """(x, u) = origin + scale * (z, v). Each scale is a power of two, so that scaling is exact."""

    origin: Floats
    scale: Floats


@dataclass(frozen=True)
class ScaledPlant:
    """z' = step (z, v) + a point in the hull of each group of `noise` + at most `error`, wherever |(z, v)| <= reach."""

    frame: Units
    step: Floats
    noise: Floats  # a column for each vertex
    groups: Integers  # the first column of each
    error: Floats
    outputs: Floats  # rows over (z, v)
    inner: Floats  # limits on the outputs that imply a safe state and an allowed input
    outer: Floats  # limits that those imply, if the plant `is_bounded`
    sides: Floats  # likewise, on (z, v)
    is_bounded: bool  # the model limits every state and control itself

    @property
    def states(self) -> int:
        return len(self.step)

    @property
    def controls(self) -> int:
        return int(self.step.shape[1]) - self.states

    @property
    def reach(self) -> Floats:
        return _reach(self.sides)

    @property
    def misread(self) -> Floats:
        """Bounds the error of a scaled state that was off by a double, and its share in any sum of products."""
        sizes = np.abs(self.frame.origin / self.frame.scale) + self.reach
        return rounding(self.states) * sizes[: self.states]

    def pushes(self, rows: Floats) -> Floats:
        """The most that one step's noise adds to each row over z, and to its negative. `error` covers the rounding."""
        values = rows @ self.noise
        most, least = (end.reduceat(values, self.groups, axis=1).sum(axis=1) for end in (np.maximum, np.minimum))
        return np.array([most, -least])


def rounding(terms: int) -> float:
    """Times the sum of the terms' sizes, at least twice the error of a sum of products that is taken in any order."""
    return (terms + 8) * EPSILON


def step_of(model: Model) -> AffineUpdate:
    form = affine_form_of(model)
    steps = [step for mode in form.modes for step in mode.steps]
    if not model.controls or len(steps) != 1 or not all(form.safe.values()):
        raise NotProved("a plan needs controls, one mode, flat limits, and disturbances that only add")
    return steps[0]


def plant_of(model: Model, frame: Units) -> ScaledPlant:
    step, own = step_of(model), limits_of((model.safe, *model.controls))
    limits, size = _closed(own, frame), len(model.states)
    sides = _sides(limits, frame)
    reach, shrink = _reach(sides), 1 / frame.scale[:size, None]
    with np.errstate(all="ignore"):
        matrix, radius = (as_doubles(part) for part in step.matrix)
        scaled = shrink * matrix[:, :-1] * frame.scale
        groups = [shrink * _drift(step, frame), *(shrink * as_doubles(part.middle) for part in step.noise)]
        enclosed = radius @ np.r_[np.abs(frame.origin) + frame.scale * reach, 1]
        enclosed += sum(as_doubles(part.radius).max(axis=1) for part in step.noise)
        loudest = sum(np.abs(group).max(axis=1) for group in groups)
        error = 2 * shrink[:, 0] * enclosed + rounding(size + len(groups)) * (np.abs(scaled) @ reach + loudest)
    if not all((np.abs(part) < LARGEST).all() for part in (scaled, loudest, error, reach)):
        raise NotProved("the plan's scale does not fit the model")
    starts = np.cumsum([0, *(group.shape[1] for group in groups[:-1])])
    outputs = _outputs(list(_planes(model, own, limits)), frame, reach)
    return ScaledPlant(frame, scaled, np.hstack(groups), starts, error + UNDERFLOW, *outputs, sides, is_bounded(own))


def _reach(sides: Floats) -> Floats:
    return np.asarray(np.abs(sides).max(axis=0) * _PAST_LIMITS)


def _closed(limits: Limits, frame: Units) -> Limits:
    def end(own: Fraction | float, origin: float, step: float) -> Fraction:
        return own if isinstance(own, Fraction) else Fraction(origin) + _CHOSEN_LIMIT * Fraction(step)

    return tuple(
        (end(low, origin, -scale), end(high, origin, scale))
        for (low, high), origin, scale in zip(limits, *frame, strict=True)
    )


def _sides(limits: Limits, frame: Units) -> Floats:
    ends = [
        [(Fraction(end) - Fraction(origin)) / Fraction(scale) for end in side]
        for side, origin, scale in zip(limits, *frame, strict=True)
    ]
    return np.nextafter([doubles(high for _, high in ends), doubles(-low for low, _ in ends)], np.inf)


def _drift(step: AffineUpdate, frame: Units) -> Floats:
    """How far one step moves the origin. It is taken exactly, since nearly all of it cancels."""
    point = [flint.fmpq(*value.as_integer_ratio()) for value in (*frame.origin, 1.0)]
    size = step.matrix.middle.nrows()
    return as_doubles(step.matrix.middle * flint.fmpq_mat(len(point), 1, point) - flint.fmpq_mat(size, 1, point[:size]))


def _planes(model: Model, own: Limits, closed: Limits) -> Iterator[Plane]:
    form, padding = affine_form_of(model), [ZERO] * len(model.control_names)
    yield from ((*plane[:-1], *padding, plane[-1]) for plane in form.safe.values() if plane)
    yield from form.inputs
    chosen = (
        (low if own_low == -math.inf else -math.inf, high if own_high == math.inf else math.inf)
        for (own_low, own_high), (low, high) in zip(own, closed, strict=True)
    )
    yield from faces_of(tuple(chosen))


def _outputs(planes: Sequence[Plane], frame: Units, reach: Floats) -> tuple[Floats, Floats, Floats]:
    """Opposite planes share a row.

    Their errors are bounded within `reach` alone. That is enough where the origin meets the inner limits: a segment
    from it to a point beyond would cross the border of `reach` at an allowed point, and there is none.
    """
    found: dict[tuple[float, ...], Floats] = {}
    for plane in planes:
        normal, offset, doubt = _scaled_plane(plane, frame, reach)
        side = int(normal[np.abs(normal).argmax()] < 0)
        limits = found.setdefault(tuple(SIGNS[side] * normal), np.full((2, 2), np.inf))
        limits[:, side] = np.minimum(limits[:, side], [offset - doubt, offset + doubt])
    inner, outer = np.moveaxis(np.array(list(found.values())), 0, -1)
    return np.array(list(found)), inner, outer


def _scaled_plane(plane: Plane, frame: Units, reach: Floats) -> tuple[Floats, float, float]:
    """normal . (z, v) <= offset, and how far that may be from the true plane."""
    terms: list[tuple[int, Ball, Fraction, Fraction]] = [
        (axis, ball, Fraction(frame.origin[axis]), Fraction(frame.scale[axis]))
        for axis, ball in enumerate(plane[:-1])
        if ball is not ZERO and any(ball)
    ]
    length = max((abs(ball.middle) * scale for _, ball, _, scale in terms), default=0) or Fraction(1)
    constant, radius, normal = *plane[-1], np.zeros(len(reach))
    for axis, ball, origin, scale in terms:
        normal[axis] = ball.middle * scale / length
        constant += ball.middle * origin
        radius += ball.radius * (abs(origin) + scale * Fraction(reach[axis]))
    offset, enclosed = doubles([-constant / length, radius / length])
    if not max(abs(offset), enclosed) < math.inf:
        raise NotProved("the plan's scale does not fit the model")
    return normal, offset, 2 * enclosed + 2 * EPSILON * (np.abs(normal) @ reach + abs(offset)) + UNDERFLOW
