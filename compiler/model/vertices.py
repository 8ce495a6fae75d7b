"""The exact vertices of an input's set."""

import itertools
import math
from fractions import Fraction

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.algebra.limits import faces
from dsps.compiler.algebra.polynomials import Affine, affine_form
from dsps.compiler.algebra.quadrics import dot, invert_positive_definite
from dsps.compiler.model.parts import Region

Point = tuple[Fraction, ...]

MOST_VERTICES = 4096
_MOST_CORNERS_TRIED = 20_000


def planes_of(region: Region) -> list[Affine] | None:
    """The set's part in its window as `slopes . x + constant <= 0`, if it is a polyhedron."""
    if region.is_box:
        return faces(region.window or region.limits)
    forms = [form for h in region.constraints if (form := affine_form(h.expr, region.symbols))]
    if len(forms) < len(region.constraints) or region.defined_when != ALWAYS:
        return None
    return [*forms, *faces(region.window or ())] or None


def vertices_of(region: Region) -> list[Point] | None:
    """Members whose convex hull holds the set. None if it is curved or unbounded, or has too many to list."""
    if not region.has_box:
        return None
    size = len(region.box)
    if region.values:
        return [(value,) for value in dict.fromkeys(region.box[0])]
    if region.is_box:
        return list(dict.fromkeys(itertools.product(*region.box))) if 2**size <= MOST_VERTICES else None
    planes = planes_of(region)
    if planes is None or math.comb(len(planes), size) > _MOST_CORNERS_TRIED:
        return None
    corners = (_meeting_point(chosen) for chosen in itertools.combinations(planes, size))
    inside = (c for c in corners if c and all(dot(slopes, c) + constant <= 0 for slopes, constant in planes))
    return sorted(set(inside))


def _meeting_point(planes: tuple[Affine, ...]) -> Point | None:
    columns = list(zip(*(slopes for slopes, _ in planes), strict=True))
    if (inverted := invert_positive_definite([[dot(a, b) for b in columns] for a in columns])) is None:
        return None
    right = [-dot(column, [constant for _, constant in planes]) for column in columns]
    return tuple(dot(row, right) for row in inverted[0])
