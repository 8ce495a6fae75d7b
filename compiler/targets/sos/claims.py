"""The polynomial inequalities that make {x safe : u(x) <= 0} invariant.

Each claim has variables of its own, scaled so that its premises keep them in [-1, 1]. u takes the states
scaled by the program's `scaling`.

A coefficient that is only enclosed stands at its middle. Its radius moves a polynomial on the cube by at most a
doubt, which loosens a premise, lowers a constant, and is charged by the checker for an argument of u.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.enclosed import expand_enclosed, is_enclosed_polynomial
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.algebra.polynomials import Affine, Terms, affine_form, degree
from dsps.compiler.algebra.quadrics import as_ellipsoid
from dsps.compiler.algebra.scaling import Scaling, scaling_of, short_above
from dsps.compiler.intervals.bounds import root_above
from dsps.compiler.model.cases import Case, cases_of, method_advice, sos_obstacle
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region, box_of, variables_of
from dsps.compiler.targets.affine import is_affine
from dsps.compiler.targets.sos.ball import BoundingBall

_STRICTLY = Fraction(1, 10**9)  # any positive number makes an inequality strict


class Composite(NamedTuple):
    """weight * u(arguments). On the cube, each true argument is within its doubt of the one given."""

    weight: Terms
    arguments: tuple[Terms, ...]
    doubts: tuple[Fraction, ...] = ()


class SosClaim(NamedTuple):
    """Where each premise is at least 0, so is the constant plus the composites."""

    name: str
    size: int  # of its variables
    composites: tuple[Composite, ...]
    constant: Terms
    premises: tuple[Terms, ...]
    is_step: bool = False


class Chart:
    """Writes expressions in the model's variables as polynomials in a claim's own."""

    def __init__(self, states: Sequence[Expr], scaling: Scaling, disturbances: tuple[Region, ...] = ()) -> None:
        inputs = [variable.symbol for variable in variables_of(disturbances)]
        self.symbols = (*states, *inputs)
        self._values = scaling.from_unit(states) | scaling_of(box_of(disturbances)).from_unit(inputs)

    def enclosed(self, expr: Expr | Fraction | int) -> tuple[Terms, Fraction]:
        """The middle polynomial, and its doubt."""
        middle, radius = expand_enclosed(substitute(sympy.S(expr), self._values), self.symbols)
        return middle, sum(radius.values(), Fraction(0))

    def terms(self, expr: Expr | Fraction | int, side: int = 0) -> Terms:
        """On the cube: at least `expr` for side 1, and at most it for side -1."""
        terms, doubt = self.enclosed(expr)
        origin = (0,) * len(self.symbols)
        return {**terms, origin: terms.get(origin, Fraction(0)) + side * doubt} if side and doubt else terms

    def normalised(self, expr: Expr, side: int) -> Terms:
        terms = self.terms(expr, side)
        largest = short_above(max(map(abs, terms.values()), default=Fraction(1)), 2)
        return {monomial: value / largest for monomial, value in terms.items()}

    def premises(self, regions: Iterable[Region], guard: Iterable[Inequality] = ()) -> tuple[Terms, ...]:
        listed = [expr for region in regions for expr in _bounding_constraints(region)]
        return tuple(self.normalised(-expr, 1) for expr in (*listed, *(atom.expr for atom in guard)))

    def u_at(self, weight: Expr | Fraction | int, scaling: Scaling, point: Sequence[Expr]) -> Composite:
        """In a claim that is to be checked, the weight is rational."""
        arguments, doubts = zip(*map(self.enclosed, scaling.to_unit(point)), strict=True)
        return Composite(self.terms(weight), arguments, doubts)


def within_window(model: Model) -> Model:
    """With the window's sides as constraints. A set that is invariant for this model is so for the given one."""
    safe = model.safe
    if safe.window is None:
        return model
    sides = (
        Inequality(sign * (state - to_rational(end)), span=safe.span)
        for state, ends, limits in zip(safe.symbols, safe.box, safe.limits, strict=True)
        for sign, end, limit in zip((-1, 1), ends, limits, strict=True)
        if end != limit
    )
    return replace(model, safe=replace(safe, constraints=(*safe.constraints, *sides), limits=safe.box, window=None))


def require_polynomial(model: Model) -> None:
    """Raises ModelError at the first line that sums of squares cannot take."""
    if found := sos_obstacle(model):
        raise model.error(*found, method_advice(model, "polytope" if is_affine(model) else None))


def robust_claims(model: Model, scaling: Scaling, ball: BoundingBall, rate: Fraction) -> list[SosClaim]:
    """u(f) <= rate * u on the safe set, and u >= h_j on the ball.

    So from a safe x with u <= 0, the next state is in the ball, has u <= 0, and so is safe.
    """
    states = model.safe.symbols
    claims = []
    for case in cases_of(model):
        chart = Chart(states, scaling, case.disturbances)
        composites = chart.u_at(rate, scaling, states), chart.u_at(-1, scaling, case.updates)
        claims.append(_step(case, chart, composites, chart.premises((model.safe, *case.disturbances), case.guard)))
    chart, own = Chart(states, ball_scaling(ball)), Chart(states, scaling)
    for index, h in enumerate(paired(model.safe), 1):
        size = short_above(max(map(abs, own.terms(h).values())), 2)
        above = (chart.u_at(1, scaling, states),)
        claims.append(
            SosClaim(f"safe {index}", len(states), above, chart.terms(-h / size, -1), (_inside(ball, chart),))
        )
    return claims


def local_steps(model: Model, scaling: Scaling, u: Terms) -> list[SosClaim]:
    """u(f) <= 0 where u <= 0 in the scaling's box. That is the first premise, so its multiplier is s in u(f) <= s u.

    The composites of local claims take `homogeneous(u)`.
    """
    states, claims = model.safe.symbols, []
    for case in cases_of(model):
        chart = Chart(states, scaling, case.disturbances)
        size = len(chart.symbols)
        premises = (where_negative(u, size), *_sides(len(states), size), *chart.premises(case.disturbances, case.guard))
        claims.append(_step(case, chart, (_undivided(chart.u_at(-1, scaling, case.updates)),), premises))
    return claims


def local_fences(model: Model, scaling: Scaling) -> list[SosClaim]:
    """u > 0 at each unsafe state of the scaling's box, and at every state beyond it.

    If z_i is the largest in size and beyond 1, then u(z) = z_i^degree U(z / z_i, 1 / z_i), where U is
    `homogeneous(u)`. The degree is even and those arguments lie in the cube, so U > 0 there is enough.
    """
    states = model.safe.symbols
    size, chart = len(states), Chart(states, scaling)
    sides, below, here = _sides(size, size), {(0,) * size: -_STRICTLY}, _undivided(chart.u_at(1, scaling, states))
    claims = [
        SosClaim(f"safe {index}", size, (here,), below, (chart.normalised(h, 1), *sides))
        for index, h in enumerate(paired(model.safe), 1)
    ]
    for axis, name in enumerate(model.state_names):
        swapped = list(here.arguments)
        swapped[axis], swapped[-1] = swapped[-1], swapped[axis]
        claims.append(SosClaim(f"far {name}", size, (Composite(here.weight, tuple(swapped)),), below, sides))
    return claims


def where_negative(u: Terms, size: int) -> Terms:
    """The premise u <= 0, in a claim whose first variables are u's."""
    return {(*monomial, *[0] * (size - len(monomial))): -value for monomial, value in u.items()}


def homogeneous(u: Terms) -> Terms:
    """With one more variable, whose power fills each term up to the same even degree."""
    even = degree(u) + degree(u) % 2
    return {(*monomial, even - sum(monomial)): value for monomial, value in u.items()}


def _undivided(composite: Composite) -> Composite:
    """The same value from `homogeneous(u)`, whose last argument is then 1."""
    weight, arguments, doubts = composite
    one = {(0,) * len(next(iter(weight))): Fraction(1)}
    return Composite(weight, (*arguments, one), (*doubts, Fraction(0)))


def _sides(count: int, size: int) -> tuple[Terms, ...]:
    """1 - v^2, for the first variables."""
    squares = (tuple(2 * (other == axis) for other in range(size)) for axis in range(count))
    return tuple({(0,) * size: Fraction(1), square: Fraction(-1)} for square in squares)


def paper_claims(model: Model, ball: BoundingBall, alpha: Fraction, is_plain: bool = False) -> list[SosClaim]:
    """The constraints of Algorithm 2, with u over the ball's own scaling. The plain form asks u >= h."""
    states, scaling = model.safe.symbols, ball_scaling(ball)
    claims = []
    for case in cases_of(model):
        chart = Chart(states, scaling, case.disturbances)
        composites = chart.u_at(1, scaling, states), chart.u_at(-alpha, scaling, case.updates)
        claims.append(
            _step(
                case,
                chart,
                composites,
                (*chart.premises(case.disturbances, case.guard), _inside(ball, chart)),
            )
        )
    chart = Chart(states, scaling)
    for index, h in enumerate((constraint.expr for constraint in model.safe.constraints), 1):
        above = (chart.u_at(1 if is_plain else 1 + h**2, scaling, states),)
        claims.append(SosClaim(f"safe {index}", len(states), above, chart.terms(-h, -1), (_inside(ball, chart),)))
    return claims


def ball_scaling(ball: BoundingBall) -> Scaling:
    stretch = short_above(root_above(ball.size))
    return Scaling(ball.scaling.centre, tuple(radius * stretch for radius in ball.scaling.radius))


def paired(region: Region) -> list[Expr]:
    """The same set, with each two opposite planes as one quadratic: an even degree suits squares."""
    listed: list[Expr] = []
    waiting: dict[tuple[Fraction, ...], tuple[int, Fraction]] = {}
    for expr in (constraint.expr for constraint in region.constraints):
        form = affine_form(expr, region.symbols) or _plane_above(expr, region.symbols)
        if form and (size := max(map(abs, form[0]))):
            slopes, constant = tuple(slope / size for slope in form[0]), form[1] / size
            place, other = waiting.pop(tuple(-slope for slope in slopes), (None, constant))
            if place is not None and other + constant <= 0:  # so they cannot both be positive
                listed[place] = -listed[place] * expr
                continue
            waiting[slopes] = len(listed), constant
        listed.append(expr)
    return listed


def _plane_above(expr: Expr, symbols: Sequence[Expr]) -> Affine | None:
    """Of a plane in which only the constant is enclosed: its slopes, and at least that constant."""
    if not is_enclosed_polynomial(expr):
        return None
    (middle, radius), size, zero = expand_enclosed(expr, symbols), len(symbols), Fraction(0)
    if degree(middle) != 1 or any(map(any, radius)):
        return None
    slopes = tuple(middle.get(tuple(int(other == axis) for other in range(size)), zero) for axis in range(size))
    return slopes, middle.get((0,) * size, zero) + radius.get((0,) * size, zero)


def _bounding_constraints(region: Region) -> list[Expr]:
    """With the sides of its box, for a variable that no ellipsoid bounds; certificates need that."""
    listed = paired(region)
    bounded = {axis for expr in listed if (shape := as_ellipsoid(expr, region.symbols)) for axis in shape.axes}
    sides = zip(region.symbols, region.box, strict=True)
    return listed + [
        (x - to_rational(a)) * (x - to_rational(b)) for axis, (x, (a, b)) in enumerate(sides) if axis not in bounded
    ]


def _inside(ball: BoundingBall, chart: Chart) -> Terms:
    parts = ball.scaling.to_unit(chart.symbols[: len(ball.scaling.centre)])
    return chart.normalised(to_rational(ball.size) - sympy.Add(*(part**2 for part in parts)), 1)


def _step(case: Case, chart: Chart, composites: tuple[Composite, ...], premises: tuple[Terms, ...]) -> SosClaim:
    return SosClaim(f"mode {case.mode.name}", len(chart.symbols), composites, {}, premises, is_step=True)
