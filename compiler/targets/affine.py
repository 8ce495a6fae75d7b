"""Recognises a piecewise-affine model, and writes it in whole numbers over scaled variables.

The states z and controls v are scaled into [-1, 1]. A row or a map has a column for each z, then each v.
"""

import itertools
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Comparison, disjuncts
from dsps.compiler.algebra.polynomials import Affine, Terms, affine_form, expand, is_polynomial
from dsps.compiler.algebra.quadrics import dot
from dsps.compiler.algebra.scaling import Scaling, scaling_of
from dsps.compiler.model.cases import method_advice, sos_obstacle
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, box_of, variables_of
from dsps.compiler.model.vertices import MOST_VERTICES, Point, planes_of, vertices_of
from dsps.dsl.diagnostics import ModelError, Span

_MOST_BRANCHES = 256


class Row(NamedTuple):
    """normal . (z, v) <= offset. With `outer` as the offset, it holds all over the maximal set."""

    normal: tuple[int, ...]
    offset: int
    outer: int | None = None


Push = tuple[tuple[int, int], ...]  # a displacement: (axis, amount) where it is not zero


class Map(NamedTuple):
    """denominator * z' = columns . (z, v, 1) + one push from each group of `noise`."""

    columns: tuple[Push, ...]
    noise: tuple[tuple[Push, ...], ...]
    denominator: int


class Branch(NamedTuple):
    """One mode on one convex part of its guard. Every step is a convex combination of the maps'."""

    name: str
    guard: tuple[Row, ...]
    strict: tuple[bool, ...]
    maps: tuple[Map, ...]


class AffineSystem(NamedTuple):
    states: int
    scaling: Scaling  # of the states, then the controls
    safe: tuple[Row, ...]
    curved: tuple[Comparison, ...]  # the safe set's other constraints
    inputs: tuple[Row, ...]  # the control set
    branches: tuple[Branch, ...]

    @property
    def size(self) -> int:
        return len(self.scaling.centre)

    @property
    def has_guards(self) -> bool:
        return any(branch.guard for branch in self.branches)

    def row(self, plane: Affine) -> Row:
        """`slopes . x + constant <= 0`, with x the model's first variables."""
        return _scaled_row(plane, self.scaling)


def whole_row(normal: Sequence[Fraction], offset: Fraction) -> Row:
    scale = math.lcm(*(value.denominator for value in (*normal, offset)))
    return reduced(Row(tuple(int(value * scale) for value in normal), int(offset * scale), int(offset * scale)))


def reduced(row: Row) -> Row:
    common = math.gcd(row.offset, *row.normal) or 1
    if common == 1:
        return row
    return Row(tuple(a // common for a in row.normal), row.offset // common, row.outer and -(-row.outer // common))


def affine_system(model: Model, scaling: Scaling | None = None) -> AffineSystem:
    """Raises ModelError at the first line that is not of this kind.

    `scaling` is of the states, then the controls, with positive radii. By default it fits their boxes.
    """
    scaling, controls = scaling or scaling_of(box_of((model.safe, *model.controls))), model.control_variables
    for need in model.partial_conditions:
        raise _refusal(model, need.span, "this may be undefined")
    inputs = []
    for region in model.controls:
        if (planes := planes_of(region)) is None:
            raise _refusal(model, region.span, "the control set is not a polytope")
        before = (Fraction(0),) * (len(model.states) + controls.index(region.variables[0]))
        inputs += [_scaled_row(((*before, *slopes), constant), scaling) for slopes, constant in planes]
    forms = {h: affine_form(h.expr, model.safe.symbols) for h in model.safe.constraints}
    safe = tuple(_scaled_row(form, scaling) for form in forms.values() if form)
    branches = tuple(branch for mode in model.modes for branch in _branches(model, mode, scaling))
    curved = tuple(h for h, form in forms.items() if not form)
    return AffineSystem(len(model.states), scaling, safe, curved, tuple(inputs), branches)


def is_affine(model: Model) -> bool:
    try:
        affine_system(model)
    except ModelError:
        return False
    return True


def _refusal(model: Model, span: Span, cause: str) -> ModelError:
    advice = method_advice(model, None if sos_obstacle(model) else "sos")
    return model.error(span, f"`polytope` cannot take this model: {cause}", advice)


def _scaled_row(plane: Affine, scaling: Scaling) -> Row:
    slopes = (*plane[0], *[Fraction(0)] * (len(scaling.centre) - len(plane[0])))
    return whole_row(
        [a * r for a, r in zip(slopes, scaling.radius, strict=True)], -plane[1] - dot(slopes, scaling.centre)
    )


def _branches(model: Model, mode: Mode, scaling: Scaling) -> Iterable[Branch]:
    maps = _maps(model, mode, scaling)
    if model.controls and mode.guard != ALWAYS:
        raise _refusal(model, mode.span, "it has both controls and guards")
    for count, atoms in enumerate(disjuncts(mode.guard)):
        if count == _MOST_BRANCHES:
            raise _refusal(model, mode.span, f"this guard has more than {_MOST_BRANCHES} convex parts")
        rows = []
        for atom in atoms:
            if (form := affine_form(atom.expr, model.safe.symbols)) is None:
                raise _refusal(model, atom.span, "this guard is not affine with rational coefficients")
            rows.append(_scaled_row(form, scaling)._replace(outer=None))
        yield Branch(mode.name, tuple(rows), tuple(atom.strict for atom in atoms), maps)


def _maps(model: Model, mode: Mode, scaling: Scaling) -> tuple[Map, ...]:
    """A disturbance that only adds needs no map of its own, so twenty of them cost little."""
    size, factors = len(scaling.centre), list(_independent_parts(model, mode))
    symbols: list[Expr] = [
        *model.symbols[:size],
        *(variable.symbol for variable in variables_of(mode.disturbances)),
    ]
    ends = list(itertools.accumulate((len(vertices[0]) for vertices, _ in factors), initial=size))
    groups = [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]  # states and controls first
    updates, multiplying = [], set()
    for update, span in zip(mode.updates, mode.update_spans, strict=True):
        if not is_polynomial(update):
            raise _refusal(model, span, "this update is not affine with rational coefficients")
        updates.append(terms := expand(update, symbols))
        for monomial in terms:
            degrees = (
                {index: degree for index, group in enumerate(groups) if (degree := sum(monomial[group]))}
                if sum(monomial) > 1
                else {}
            )
            for index, degree in degrees.items():
                if degree > 1 and not (index and factors[index - 1][1]):
                    raise _refusal(
                        model,
                        span,
                        (
                            "this update is not affine in the "
                            f"{'disturbance' if index else 'state and control' if model.controls else 'state'}"
                        ),
                    )
            multiplying |= degrees.keys() - {0}
    options = [
        (all_values or vertices) if index in multiplying else [(Fraction(0),) * len(vertices[0])]
        for index, (vertices, all_values) in enumerate(factors, 1)
    ]
    if math.prod(map(len, options)) > MOST_VERTICES:
        raise _refusal(model, mode.span, f"its multiplying disturbances have more than {MOST_VERTICES} vertices")
    noise = [
        _pushes(updates, groups[index], vertices)
        for index, (vertices, _) in enumerate(factors, 1)
        if index not in multiplying
    ]
    return tuple(
        dict.fromkeys(_map(updates, sum(choice, ()), noise, scaling) for choice in itertools.product(*options))
    )


def _independent_parts(model: Model, mode: Mode) -> Iterable[tuple[list[Point], list[Point]]]:
    """For each: its vertices, and all its values if it is finite."""
    for region in mode.disturbances:
        if region.is_box:
            for low, high in region.box:
                yield [(low,), (high,)], []
        else:
            yield _vertices(model, region), [(value,) for value in region.values]


def _vertices(model: Model, region: Region) -> list[Point]:
    if not (vertices := vertices_of(region)):
        raise _refusal(model, region.span, "the disturbance set is not a polytope with few vertices")
    return vertices


def _pushes(updates: list[Terms], group: slice, vertices: list[Point]) -> list[list[Fraction]]:
    width = len(next((monomial for terms in updates for monomial in terms), ()))
    units = [tuple(int(place == own) for place in range(width)) for own in range(group.start, group.stop)]
    slopes = [[terms.get(unit, Fraction(0)) for unit in units] for terms in updates]
    return [[dot(row, vertex) for row in slopes] for vertex in vertices]


def _map(updates: list[Terms], values: Point, noise: list[list[list[Fraction]]], scaling: Scaling) -> Map:
    size, (centre, radius) = len(scaling.centre), scaling
    rows = []
    for axis, terms in enumerate(updates):
        row = [Fraction(0)] * (size + 1)
        for monomial, weight in terms.items():
            place = monomial.index(1) if any(monomial[:size]) else size
            row[place] += weight * math.prod(
                value**power for value, power in zip(values, monomial[size:], strict=True) if power
            )
        scaled = [
            *(a * r for a, r in zip(row, radius, strict=False)),
            dot(row[:size], centre) + row[size] - centre[axis],
        ]
        rows.append([value / radius[axis] for value in scaled])
    groups = [[[amount / r for amount, r in zip(push, radius, strict=False)] for push in group] for group in noise]
    scale = math.lcm(*(value.denominator for vector in (*rows, *itertools.chain(*groups)) for value in vector))

    def sparse(vector: Iterable[Fraction]) -> Push:
        return tuple((axis, int(value * scale)) for axis, value in enumerate(vector) if value)

    return Map(
        tuple(map(sparse, zip(*rows, strict=True))),
        tuple(tuple(map(sparse, group)) for group in groups),
        scale,
    )
