"""Planes and vertices of the model's sets, whose numbers may be only enclosed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Inequality
from dsps.compiler.algebra.enclosed import Ball, expand_enclosed, is_enclosed_polynomial, times
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.limits import Limits, faces
from dsps.compiler.algebra.quadrics import dot
from dsps.compiler.model.parts import Region
from dsps.compiler.model.vertices import vertices_of

ZERO = Ball(Fraction(0), Fraction(0))

Plane = tuple[Ball, ...]  # slopes . x + constant <= 0, with the constant last
Vertex = tuple[Ball, ...]


class NoiseGroup(NamedTuple):
    """Some disturbances that are independent of the rest.

    Each vertex holds a member, and each member is a convex combination of points of the vertices.
    """

    vertices: list[Vertex]
    values: list[Vertex]  # all of them, if they are finite


def plane_of(expr: Expr, symbols: Sequence[Expr]) -> Plane | None:
    if not is_enclosed_polynomial(expr):
        return None
    middle, radius = expand_enclosed(expr, symbols)
    plane = [ZERO] * (len(symbols) + 1)
    for monomial in middle | radius:
        if sum(monomial) > 1:
            return None
        ball = Ball(middle.get(monomial, ZERO.middle), radius.get(monomial, ZERO.radius))
        plane[monomial.index(1) if any(monomial) else -1] = ball
    return tuple(plane)


def is_exact(balls: Iterable[Ball]) -> bool:
    return not any(ball.radius for ball in balls)


def faces_of(limits: Limits) -> list[Plane]:
    return [_exactly([*slopes, constant]) for slopes, constant in faces(limits)]


def planes_of(region: Region) -> list[Plane] | None:
    """Of an input's set, if it is a polyhedron."""
    if region.is_box:
        return faces_of(region.limits)
    planes = [plane for h in region.constraints if (plane := plane_of(h.expr, region.symbols))]
    return planes if planes and len(planes) == len(region.constraints) and region.defined_when == ALWAYS else None


def parts_of(region: Region) -> list[NoiseGroup] | None:
    """Of a disturbance's set, if it is a polytope with few vertices."""
    if region.is_box:
        return [NoiseGroup([_exactly([end]) for end in side], []) for side in region.box]
    if vertices := vertices_of(region):
        return [NoiseGroup(list(map(_exactly, vertices)), [_exactly([value]) for value in region.values])]
    if (planes := planes_of(region)) is None or all(map(is_exact, planes)):
        return None
    if ranges := _ranges(planes):
        return [NoiseGroup([(end,) for end in ends], []) for ends in ranges]
    enclosed = _enclosed_vertices(region, planes)
    return [NoiseGroup(enclosed, [])] if enclosed else None


def _exactly(values: Iterable[Fraction]) -> tuple[Ball, ...]:
    return tuple(Ball(value, ZERO.radius) for value in values)


def _ranges(planes: list[Plane]) -> list[tuple[Ball, Ball]] | None:
    """The ends of each variable, if each plane bounds just one."""
    size = len(planes[0]) - 1
    reaches: dict[tuple[int, int], list[Ball]] = {(axis, side): [] for axis in range(size) for side in (-1, 1)}
    for plane in planes:
        axes = [axis for axis in range(size) if plane[axis] != ZERO]
        if len(axes) != 1 or abs((slope := plane[axes[0]]).middle) <= slope.radius:
            return None
        inverse = _between(1 / (abs(slope.middle) + slope.radius), 1 / (abs(slope.middle) - slope.radius))
        reaches[axes[0], 1 if slope.middle > 0 else -1].append(times(_negated(plane[-1]), inverse))
    if not all(reaches.values()):
        return None
    return [(_negated(_least(reaches[axis, -1])), _least(reaches[axis, 1])) for axis in range(size)]


def _between(low: Fraction, high: Fraction) -> Ball:
    return Ball((low + high) / 2, (high - low) / 2)


def _negated(ball: Ball) -> Ball:
    return Ball(-ball.middle, ball.radius)


def _least(balls: list[Ball]) -> Ball:
    return _between(min(b.middle - b.radius for b in balls), min(b.middle + b.radius for b in balls))


def _enclosed_vertices(region: Region, planes: list[Plane]) -> list[Vertex] | None:
    """Those of the polytope that is surely inside.

    Grown about an inner point until each plane has moved by twice its error, that polytope holds the true one.
    """
    sizes = [*(max(-low, high) for low, high in region.box), Fraction(1)]
    errors = [dot([ball.radius for ball in plane], sizes) for plane in planes]
    inner = [
        [*(ball.middle for ball in plane[:-1]), plane[-1].middle + error]
        for plane, error in zip(planes, errors, strict=True)
    ]
    factors = (*region.symbols, sympy.S.One)
    sums = [sympy.Add(*(to_rational(a) * factor for a, factor in zip(row, factors, strict=True))) for row in inner]
    if not (vertices := vertices_of(replace(region, constraints=tuple(map(Inequality, sums))))):
        return None
    centre = [sum(column, Fraction(0)) / len(vertices) for column in zip(*vertices, strict=True)]
    rooms = [-dot(row, [*centre, Fraction(1)]) for row in inner]
    is_in_box = all(low <= x <= high for vertex in vertices for x, (low, high) in zip(vertex, region.box, strict=True))
    if min(rooms) <= 0 or not is_in_box:  # the errors are bounded only there
        return None
    growth = max(2 * error / room for error, room in zip(errors, rooms, strict=True))
    return [tuple(Ball(x, growth * abs(x - c)) for x, c in zip(vertex, centre, strict=True)) for vertex in vertices]
