"""A linear model with additive noise, in Arb's balls: x' = matrix x + constant + pushes w.

The noise is centred, and each of its independent parts is a unit box, a unit ball, or the weights of a convex hull.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import flint
from sympy import Expr

from dsps.compiler.algebra.conditions import ALWAYS, all_of, comparisons
from dsps.compiler.algebra.enclosed import Ball, expand_enclosed, is_enclosed_polynomial, precision
from dsps.compiler.algebra.functions import SQRT
from dsps.compiler.intervals.ranges import constant_range
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, Region, symbols_of
from dsps.compiler.targets.affine.sets import ZERO, Vertex, parts_of, plane_of

BITS = 256
_TOUCHING = 2.0**-200  # of an ellipsoid's reach: a plane that cuts off less is a tangent, rounded
Parts = tuple[tuple[str, int], ...]  # each part's kind, "box", "ball" or "hull", and its number of columns


class LinearPlant(NamedTuple):
    matrix: Any
    constant: Any
    pushes: Any
    parts: Parts


class _Noise(NamedTuple):
    """The disturbances `symbols` are centre + columns w."""

    kind: str
    symbols: tuple[Expr, ...]
    centre: Any
    columns: Any


@lru_cache(maxsize=4)
def linear_plant(model: Model) -> LinearPlant:
    """Raises ModelError at the first line that is not of this kind."""
    mode, size = _only_mode(model), len(model.states)
    symbols = (*model.safe.symbols, *symbols_of(mode.disturbances))
    with precision(BITS):
        rows = _rows(model, mode, symbols)
        constant, columns, parts = flint.arb_mat([row[-1:] for row in rows]), [], list[tuple[str, int]]()
        for noise in _noises(model, mode):
            places = [symbols.index(symbol) for symbol in noise.symbols]
            slopes = flint.arb_mat([[row[place] for place in places] for row in rows])
            constant += slopes * noise.centre
            columns += (slopes * noise.columns).transpose().tolist()
            joins_last = noise.kind == "box" and parts and parts[-1][0] == "box"
            parts.append((noise.kind, noise.columns.ncols() + (parts.pop()[1] if joins_last else 0)))
        pushes = flint.arb_mat(columns or [[0] * size]).transpose()
        return LinearPlant(flint.arb_mat([row[:size] for row in rows]), constant, pushes, tuple(parts or [("box", 1)]))


def arb_of(ball: Ball) -> Any:
    middle, radius = (flint.arb(flint.fmpq(*part.as_integer_ratio())) for part in ball)
    return middle + radius * flint.arb(0, 1) if ball.radius else middle


def quadric_of(expr: Expr, symbols: Sequence[Expr]) -> list[list[Ball]] | None:
    """The symmetric M for which `expr` is (x, 1)' M (x, 1), if there is one."""
    if not is_enclosed_polynomial(expr):
        return None
    middle, radius = expand_enclosed(expr, symbols)
    size = len(symbols)
    matrix = [[ZERO] * (size + 1) for _ in range(size + 1)]
    for monomial in middle | radius:
        if sum(monomial) > 2:
            return None
        i, j, *_ = [*(axis for axis in range(size) for _ in range(monomial[axis])), size, size]
        parts = (terms.get(monomial, ZERO.middle) / (1 if i == j else 2) for terms in (middle, radius))
        matrix[i][j] = matrix[j][i] = Ball(*parts)
    return matrix


def _only_mode(model: Model) -> Mode:
    for region in model.controls:
        name = region.variables[0].name.partition("[")[0]
        fix = f"close the loop, with a line `feedback {name} = ...`"
        raise model.error(region.span, f"`minimal` needs a closed loop, and the control `{name}` is free", fix)
    for need in model.partial_conditions:
        raise model.error(need.span, "`minimal` needs a linear model, and this may be undefined")
    if len(model.modes) > 1 or model.modes[0].guard != ALWAYS:
        raise model.error(model.modes[-1].span, "`minimal` needs a linear model, and this one switches between modes")
    return model.modes[0]


def _rows(model: Model, mode: Mode, symbols: Sequence[Expr]) -> list[list[Any]]:
    rows = []
    for update, span in zip(mode.updates, mode.update_spans, strict=True):
        if (plane := plane_of(update, symbols)) is None:
            cause = "this update is not linear in the states and the disturbances together"
            raise model.error(span, f"`minimal` needs a linear model, and {cause}")
        rows.append(list(map(arb_of, plane)))
    return rows


def _noises(model: Model, mode: Mode) -> Iterator[_Noise]:
    for region in (factor for whole in mode.disturbances for factor in _factors(whole)):
        if parts := parts_of(region):
            first = 0
            for vertices, _ in parts:
                last = first + len(vertices[0])
                yield _hull(region.symbols[first:last], vertices)
                first = last
        elif ball := _ball(region):
            yield ball
        else:
            raise model.error(
                region.span,
                "`minimal` needs each disturbance's set to be a box, a polytope with few vertices, or an ellipsoid",
                "put such a set around this one; a disc is written `a^2 + b^2 <= 1`",
            )


def _factors(region: Region) -> Iterator[Region]:
    """The sets, over disturbances that no constraint joins, whose product this is."""
    if region.is_box or region.values:
        yield region
        return
    groups = [{symbol} for symbol in region.symbols]
    for joined in (h.expr.free_symbols for h in (*region.constraints, *comparisons(region.defined_when))):
        groups = [g for g in groups if not g & joined] + [set().union(*(g for g in groups if g & joined))]
    for group in filter(None, groups):
        places = [place for place, symbol in enumerate(region.symbols) if symbol in group]
        yield replace(
            region,
            variables=tuple(region.variables[place] for place in places),
            limits=tuple(region.limits[place] for place in places),
            constraints=tuple(h for h in region.constraints if h.expr.free_symbols & group),
            defined_when=all_of(h for h in comparisons(region.defined_when) if h.expr.free_symbols & group),
        )


def _hull(symbols: tuple[Expr, ...], vertices: list[Vertex]) -> _Noise:
    points = [flint.arb_mat([[arb_of(ball)] for ball in vertex]) for vertex in vertices]
    centre = sum(points[1:], points[0]) / len(points)
    if len(points) == 2:
        return _Noise("box", symbols, centre, points[1] - centre)
    return _Noise("hull", symbols, centre, flint.arb_mat([(p - centre).entries() for p in points]).transpose())


def _ball(region: Region) -> _Noise | None:
    """The ellipsoid of one constraint, if the others cut nothing from it."""
    for need in comparisons(region.defined_when):
        hole = _ellipsoid(-need.expr, region.symbols)
        if need.strict or hole is None or any(entry > 0 for entry in hole.columns.entries()):
            return None
    for constraint in region.constraints:
        ball = _ellipsoid(_squared(constraint.expr), region.symbols)
        if ball and all(_is_within(ball, other.expr) for other in region.constraints if other != constraint):
            return ball
    return None


def _squared(expr: Expr) -> Expr:
    """`a*sqrt(q) - r <= 0` as `a^2*q - r^2 <= 0`; any other as it is."""
    constant, varying = expr.as_independent(*expr.free_symbols, as_Add=True)
    weight, root = varying.as_independent(*expr.free_symbols, as_Add=False)
    is_norm = root.func is SQRT and constant_range(weight)[0] > 0 and constant_range(constant)[1] <= 0
    return weight**2 * root.args[0] - constant**2 if is_norm else expr


def _is_within(ball: _Noise, expr: Expr) -> bool:
    if (plane := plane_of(expr, ball.symbols)) is None:
        return False
    *slopes, constant = map(arb_of, plane)
    normal = flint.arb_mat([slopes])
    stretched = normal * ball.columns
    reach = (stretched * stretched.transpose())[0, 0].nonnegative_part().sqrt()
    return bool((normal * ball.centre)[0, 0] + constant + reach <= _TOUCHING * reach)


def _ellipsoid(expr: Expr, symbols: tuple[Expr, ...]) -> _Noise | None:
    """If L L' is the matrix of the squares, `expr <= 0` is centre + sqrt(level) inverse(L') times the unit ball."""
    if not (quadric := quadric_of(expr, symbols)):
        return None
    size, entries = len(symbols), [list(map(arb_of, row)) for row in quadric]
    factor = flint.arb_mat(size, size)
    for j in range(size):
        for i in range(j, size):
            rest = entries[i][j] - sum(factor[i, k] * factor[j, k] for k in range(j))
            if i == j and not rest > 0:
                return None
            factor[i, j] = rest.sqrt() if i == j else rest / factor[j, j]
    linear, spread = flint.arb_mat([row[-1:] for row in entries[:-1]]), factor.transpose().inv()
    centre = -(spread * (spread.transpose() * linear))
    level = -entries[-1][-1] - (linear.transpose() * centre)[0, 0]
    return _Noise("ball", symbols, centre, spread * level.nonnegative_part().sqrt())
