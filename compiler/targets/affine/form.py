"""Recognises a piecewise-affine model, and writes its planes and matrices in the model's own units."""

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import flint
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, Inequality, disjuncts
from dsps.compiler.algebra.enclosed import Ball, expand_enclosed, is_enclosed_polynomial, plus, times
from dsps.compiler.algebra.flows import flows_in
from dsps.compiler.algebra.functions import ABS, MAX, MIN, WRAP
from dsps.compiler.algebra.polynomials import Monomial
from dsps.compiler.model.cases import method_advice, sos_obstacle
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, symbols_of
from dsps.compiler.model.vertices import MOST_VERTICES
from dsps.compiler.targets.affine.sets import ZERO, NoiseGroup, Plane, Vertex, parts_of, plane_of, planes_of
from dsps.dsl.diagnostics import ModelError, Span

_MOST_BRANCHES = 256

_Terms = dict[Monomial, Ball]


class BallMatrix(NamedTuple):
    """Two rational matrices of flint's. Each true entry is within its radius of its middle."""

    middle: Any
    radius: Any


class AffineUpdate(NamedTuple):
    """x' = matrix . (x, u, 1) + one column of each matrix of `noise`."""

    matrix: BallMatrix
    noise: tuple[BallMatrix, ...]


class Guard(NamedTuple):
    planes: tuple[Plane, ...]
    strict: tuple[bool, ...]


class AffineMode(NamedTuple):
    name: str
    guards: tuple[Guard, ...]  # the convex parts
    steps: tuple[AffineUpdate, ...]  # every step is a convex combination of these


class AffineForm(NamedTuple):
    safe: dict[Inequality, Plane | None]  # over the states; None for a curved constraint
    inputs: tuple[Plane, ...]  # over the states and controls
    modes: tuple[AffineMode, ...]


@lru_cache(maxsize=8)  # the choice of method asks, and then the method, at each scale
def affine_form_of(model: Model) -> AffineForm:
    """Raises ModelError at the first line that is not of this kind."""
    for need in model.partial_conditions:
        raise refusal(model, need.span, "this may be undefined")
    inputs, first, size = [], len(model.states), len(model.states) + len(model.control_variables)
    for region in model.controls:
        if (planes := planes_of(region)) is None:
            raise refusal(model, region.span, "the control set is not a polytope")
        after = size - first - len(region.variables)
        inputs += [(*[ZERO] * first, *plane[:-1], *[ZERO] * after, plane[-1]) for plane in planes]
        first += len(region.variables)
    modes = []
    for mode in model.modes:
        steps = _steps(model, mode)
        modes.append(AffineMode(mode.name, tuple(_guards(model, mode)), steps))
    symbols = model.safe.symbols
    return AffineForm({h: plane_of(h.expr, symbols) for h in model.safe.constraints}, tuple(inputs), tuple(modes))


def refusal(model: Model, span: Span, cause: str) -> ModelError:
    advice = method_advice(model, None if sos_obstacle(model) else "sos")
    return model.error(span, f"`polytope` cannot take this model: {cause}", advice)


def matrix_of(rows: Sequence[Sequence[Ball]]) -> BallMatrix:
    return BallMatrix(
        *(
            flint.fmpq_mat([[flint.fmpq(*ball[part].as_integer_ratio()) for ball in row] for row in rows])
            for part in range(2)
        )
    )


def _guards(model: Model, mode: Mode) -> Iterator[Guard]:
    if model.controls and mode.guard != ALWAYS:
        raise refusal(model, mode.span, "it has both controls and guards")
    for count, atoms in enumerate(disjuncts(mode.guard)):
        if count == _MOST_BRANCHES:
            raise refusal(model, mode.span, f"this guard has more than {_MOST_BRANCHES} convex parts")
        planes = []
        for atom in atoms:
            if (plane := plane_of(atom.expr, model.safe.symbols)) is None:
                raise refusal(model, atom.span, "this guard is not affine")
            planes.append(plane)
        yield Guard(tuple(planes), tuple(atom.strict for atom in atoms))


def _steps(model: Model, mode: Mode) -> tuple[AffineUpdate, ...]:
    """A disturbance that only adds needs no step of its own, so twenty of them cost little."""
    size, parts = len(model.states) + len(model.control_variables), list(_independent_parts(model, mode))
    symbols = (*model.symbols[:size], *symbols_of(mode.disturbances))
    ends = list(itertools.accumulate((len(part.vertices[0]) for part in parts), initial=size))
    groups = [slice(first, last) for first, last in zip([0, *ends], ends, strict=False)]  # states and controls first
    updates, multiplying = [], set()
    for update, span in zip(mode.updates, mode.update_spans, strict=True):
        updates.append(terms := _terms(model, update, span, symbols))
        for monomial in (monomial for monomial in terms if sum(monomial) > 1):
            degrees = {index: degree for index, group in enumerate(groups) if (degree := sum(monomial[group]))}
            for index, degree in degrees.items():
                if degree > 1 and not (index and parts[index - 1].values):
                    name = "disturbance" if index else "state and control" if model.controls else "state"
                    raise refusal(model, span, f"this update is not affine in the {name}")
            multiplying |= degrees.keys() - {0}
    options = [
        (part.values or part.vertices) if index in multiplying else [(ZERO,) * len(part.vertices[0])]
        for index, part in enumerate(parts, 1)
    ]
    if math.prod(map(len, options)) > MOST_VERTICES:
        raise refusal(model, mode.span, f"its multiplying disturbances have more than {MOST_VERTICES} vertices")
    noise = tuple(
        _pushes(updates, groups[index], part.vertices, len(symbols))
        for index, part in enumerate(parts, 1)
        if index not in multiplying
    )
    return tuple(
        AffineUpdate(matrix_of([_row(terms, sum(choice, ()), size) for terms in updates]), noise)
        for choice in itertools.product(*options)
    )


def _terms(model: Model, update: Expr, span: Span, symbols: Sequence[Expr]) -> _Terms:
    if isinstance(update, WRAP):
        raise refusal(model, span, "this state is periodic, and wrapping it is not affine")
    if not is_enclosed_polynomial(update):
        if list(flows_in(update)):
            raise refusal(model, span, "the rates are not linear in the states with constant coefficients")
        if any(piece.free_symbols for piece in update.atoms(MIN, MAX, ABS)):
            raise refusal(model, span, "this update is not affine: it depends on a `clip`, `min`, `max` or `abs`")
        raise refusal(model, span, "this update is not affine")
    middle, radius = expand_enclosed(update, symbols)
    return {term: Ball(middle.get(term, ZERO.middle), radius.get(term, ZERO.radius)) for term in middle | radius}


def _independent_parts(model: Model, mode: Mode) -> Iterator[NoiseGroup]:
    for region in mode.disturbances:
        if (parts := parts_of(region)) is None:
            raise refusal(model, region.span, "the disturbance set is not a polytope with few vertices")
        yield from parts


def _pushes(updates: list[_Terms], group: slice, vertices: list[Vertex], width: int) -> BallMatrix:
    units = [tuple(int(place == own) for place in range(width)) for own in range(group.start, group.stop)]
    slopes = matrix_of([[terms.get(unit, ZERO) for unit in units] for terms in updates])
    values = matrix_of(list(zip(*vertices, strict=True)))
    radius = _sizes(slopes.middle) * values.radius + slopes.radius * (_sizes(values.middle) + values.radius)
    return BallMatrix(slopes.middle * values.middle, radius)


def _sizes(matrix: Any) -> Any:
    return flint.fmpq_mat(matrix.nrows(), matrix.ncols(), list(map(abs, matrix.entries())))


def _row(terms: _Terms, values: Vertex, size: int) -> list[Ball]:
    """With those values of the disturbances."""
    row = [ZERO] * (size + 1)
    for monomial, weight in terms.items():
        place = monomial.index(1) if any(monomial[:size]) else size
        for value, power in itertools.compress(zip(values, monomial[size:], strict=True), monomial[size:]):
            for _ in range(power):
                weight = times(weight, value)
        row[place] = weight if row[place] is ZERO else plus(row[place], weight)
    return row
