"""Writes an affine form in whole numbers over scaled variables. Exact entries stay exact."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any

import flint

from dsps.compiler.algebra.limits import Limits
from dsps.compiler.algebra.scaling import Scaling, scaling_near
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine.form import AffineMode, AffineUpdate, BallMatrix, affine_form_of, refusal
from dsps.compiler.targets.affine.parts import (
    CLOSED,
    CUBE,
    AffineSystem,
    Branch,
    Map,
    Push,
    Row,
    Sides,
    reduced,
    scaled_plane,
    whole_row,
    widened,
)
from dsps.compiler.targets.affine.sets import Plane, is_exact
from dsps.dsl.diagnostics import ModelError

_KEPT_BITS = 64  # of an enclosed number, in scaled units: thousands of steps then lose less than 1e-12


class _NoErrorBound(Exception):
    """An enclosed slope's error has no bound along an open side."""


@lru_cache(maxsize=8)
def affine_system(
    model: Model, scaling: Scaling | None = None, open_sides: Sides = CLOSED, *, rounds_safe_rows: bool = True
) -> AffineSystem:
    """Raises ModelError at the first line that is not of this kind.

    `scaling` is of the states, then the controls, with positive radii. By default it fits their limits, and is a guess
    where they have none. Without `rounds_safe_rows`, a safe plane with an enclosed number counts as curved.
    """
    form, limits = affine_form_of(model), limits_of((model.safe, *model.controls))
    scaling = scaling or scaling_near(limits)
    planes = {h: plane for h, plane in form.safe.items() if plane and (rounds_safe_rows or is_exact(plane))}
    try:
        return AffineSystem(
            len(model.states),
            scaling,
            tuple(_row(plane, scaling, open_sides) for plane in planes.values()),
            tuple(h for h in form.safe if h not in planes),
            tuple(_row(plane, scaling, open_sides) for plane in form.inputs),
            tuple(branch for mode in form.modes for branch in _branches(mode, limits, scaling, open_sides)),
            open_sides,
        )
    except _NoErrorBound:
        raise refusal(model, model.safe.span, "a slope is only enclosed, along a state with no bound") from None


def is_affine(model: Model) -> bool:
    try:
        affine_form_of(model)
    except ModelError:
        return False
    return True


def _row(plane: Plane, scaling: Scaling, open_sides: Sides) -> Row:
    *slopes, constant = scaled_plane([ball.middle for ball in plane[:-1]], plane[-1].middle, scaling)
    if is_exact(plane):
        return whole_row(slopes, -constant)
    sizes = Scaling(tuple(map(abs, scaling.centre)), scaling.radius)
    *radii, spread = scaled_plane([ball.radius for ball in plane[:-1]], plane[-1].radius, sizes)
    scale = _denominator(slope.denominator for slope, radius in zip(slopes, radii, strict=True) if not radius)
    scale <<= math.ceil(1 / (max(map(abs, slopes)) or 1)).bit_length()
    errors = {axis: math.ceil(radius * scale) + 1 for axis, radius in enumerate(radii) if radius}
    open_errors = {axis: errors.pop(axis) for axis in sorted({axis for axis, _ in open_sides} & errors.keys())}
    offset = round(-constant * scale)
    rounded = Row(tuple(round(slope * scale) for slope in slopes), offset, offset)
    error = CUBE * sum(errors.values()) + math.ceil(spread * scale) + 1
    if (row := widened(rounded, error, open_errors, open_sides)) is None:
        raise _NoErrorBound
    return reduced(row)


def _denominator(exact: Iterable[int]) -> int:
    """A multiple of each, that is long enough to round the enclosed numbers to."""
    common = math.lcm(*exact)
    return common << max(0, _KEPT_BITS + 1 - common.bit_length())


def _branches(mode: AffineMode, limits: Limits, scaling: Scaling, open_sides: Sides) -> Iterable[Branch]:
    """An enclosed guard is loosened, so near its border the modes on both sides must keep a polytope."""
    maps = tuple(
        dict.fromkeys(
            _map(step, scaling, open_sides)._replace(kept=tuple(_kept_signs(step, limits, scaling)))
            for step in mode.steps
        )
    )
    for planes, strict in mode.guards:
        rows = (_row(plane, scaling, open_sides) for plane in planes)
        guard = tuple(Row(row.normal, row.outer or 0) for row in rows)
        yield Branch(mode.name, guard, strict, maps)


def _kept_signs(step: AffineUpdate, limits: Limits, scaling: Scaling) -> Iterable[Row]:
    """A level that drains to its limit of 0 has no room for an error, but each term of its update keeps its sign."""
    signs = [*(1 if low >= 0 else -1 if high <= 0 else 0 for low, high in limits), 1]
    for axis in range(step.matrix.middle.nrows()):
        if 0 not in limits[axis]:
            continue
        terms = [(*(part[axis, place] for part in step.matrix), sign) for place, sign in enumerate(signs)]
        terms += [
            (middle[axis, place], radius[axis, place], 1)
            for middle, radius in step.noise
            for place in range(middle.ncols())
        ]
        is_kept = all(signs[axis] * sign * middle >= radius and (sign or not middle) for middle, radius, sign in terms)
        if is_kept and any(radius for _, radius, _ in terms):
            *normal, constant = scaled_plane([*[Fraction(0)] * axis, Fraction(-signs[axis])], Fraction(0), scaling)
            yield whole_row(normal, -constant)


def _map(step: AffineUpdate, scaling: Scaling, open_sides: Sides) -> Map:
    matrix, *noise = (
        BallMatrix(*(part.transpose().tolist() for part in matrix)) for matrix in _in_scaled_units(step, scaling)
    )
    entries = [
        entry for part in (matrix, *noise) for column in zip(*part, strict=True) for entry in zip(*column, strict=True)
    ]
    exact = {int(middle.q) for middle, radius in entries if not radius}
    scale = _denominator(exact) if any(radius for _, radius in entries) else math.lcm(*exact)

    def pushes(part: BallMatrix) -> tuple[Push, ...]:
        return tuple(_sparse(int((value * scale).round()) for value in column) for column in part.middle)

    def errors(part: BallMatrix) -> list[list[int]]:
        return [[int((value * scale).ceil()) + 1 if value else 0 for value in column] for column in part.radius]

    own, open_axes = errors(matrix), sorted({axis for axis, _ in open_sides})
    closed = [column for axis, column in enumerate(own) if axis not in open_axes]
    of_noise = [list(map(max, zip(*errors(part), strict=True))) for part in noise]
    return Map(
        pushes(matrix),
        tuple(map(pushes, noise)),
        scale,
        _sparse(map(sum, zip(*closed, *of_noise, strict=True))),
        tuple((axis, _sparse(own[axis])) for axis in open_axes if any(own[axis])),
        open_sides,
        column_errors=(*map(_sparse, own[:-1]), _sparse(map(sum, zip(own[-1], *of_noise, strict=True)))),
    )


def _in_scaled_units(step: AffineUpdate, scaling: Scaling) -> list[BallMatrix]:
    """The step's matrix, and then its noise."""
    centre, radius = ([flint.fmpq(*value.as_integer_ratio()) for value in part] for part in scaling)
    states = step.matrix.middle.nrows()
    shrink = _diagonal([1 / value for value in radius[:states]])
    grow, sizes = _diagonal([*radius, 1]), _diagonal([*radius, 1])
    for axis, value in enumerate(centre):
        grow[axis, len(centre)], sizes[axis, len(centre)] = value, abs(value)
    middle = step.matrix.middle * grow
    for axis in range(states):
        middle[axis, len(centre)] -= centre[axis]
    unscaled = [BallMatrix(middle, step.matrix.radius * sizes), *step.noise]
    return [BallMatrix(shrink * part.middle, shrink * part.radius) for part in unscaled]


def _diagonal(values: Sequence[Any]) -> Any:
    matrix = flint.fmpq_mat(len(values), len(values))
    for axis, value in enumerate(values):
        matrix[axis, axis] = value
    return matrix


def _sparse(vector: Iterable[int]) -> Push:
    return tuple((axis, value) for axis, value in enumerate(vector) if value)
