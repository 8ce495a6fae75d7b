"""The ball B that holds the safe set and its one-step image. The paper's Theorem 3 fails without it."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Condition, all_of, compare
from dsps.compiler.algebra.enclosed import expand_enclosed
from dsps.compiler.algebra.functions import substitute, to_rational
from dsps.compiler.algebra.limits import Box
from dsps.compiler.algebra.polynomials import affine_form, expand
from dsps.compiler.algebra.quadrics import as_ellipsoid, dot, invert_positive_definite
from dsps.compiler.algebra.scaling import Scaling, short_above
from dsps.compiler.intervals.arithmetic import round_down, round_up
from dsps.compiler.intervals.bounds import root_above
from dsps.compiler.intervals.ranges import Boxes, bisect, cells_of
from dsps.compiler.intervals.witness import find_point
from dsps.compiler.model.cases import Case, cases_of
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import box_of, variables_of
from dsps.dsl.diagnostics import ModelError

_MOST_BOXES = 1000
_FIRST_HALVINGS = 9
_SLACK = 1.005


class BoundingBall(NamedTuple):
    """The sum of ((x - centre) / radius)^2 over the scaling is at most `size`. Unscaled, `size` is the paper's R."""

    scaling: Scaling
    size: Fraction


class BallTooSmall(ValueError):
    pass


def unscaled(size: int) -> Scaling:
    return Scaling((Fraction(0),) * size, (Fraction(1),) * size)


def find_ball(model: Model, scaling: Scaling) -> BoundingBall:
    """Raises ModelError if no ball that doubles can bound will do."""
    sizes = []
    for case in _steps(model):
        if (size := _reach(model, scaling, case, None)) is None:
            message = "no ball within the range of doubles holds the safe set and its one-step image"
            raise model.error(case.mode.span, message, "change the units, or use --method pave or vi")
        sizes.append(size)
    return BoundingBall(scaling, short_above(max(sizes)))


def check_ball(model: Model, ball: BoundingBall) -> None:
    """Raises BallTooSmall unless the ball provably holds the safe set and its image."""
    for case in _steps(model):
        size = _reach(model, ball.scaling, case, ball.size)
        if size is None or size > ball.size:
            raise BallTooSmall(
                f"ball = {round_down(ball.size):g} is not shown to hold the safe set and its one-step image, so the "
                f"result would mean nothing; {_better_ball(model, ball.scaling)}"
            )


def _better_ball(model: Model, scaling: Scaling) -> str:
    try:
        return f"ball = {round_up(find_ball(model, scaling).size):g} does, or leave it out"
    except ModelError:
        return "leave it out"


def _steps(model: Model) -> list[Case]:
    return [Case(model.modes[0], (), (), model.safe.symbols), *cases_of(model)]


def _reach(model: Model, scaling: Scaling, case: Case, enough: Fraction | None) -> Fraction | None:
    """An upper bound on the scaled squared norm of the case's next state. None if doubles give none."""
    regions = (model.safe, *case.disturbances)
    symbols, box = [variable.symbol for variable in variables_of(regions)], box_of(regions)
    premise = all_of([*(region.condition for region in regions), *case.guard])
    following = scaling.to_unit(case.updates)
    squared = sympy.Add(*(part**2 for part in following))
    by_norm = _by_matrix_norm(model, case, following)
    if enough is not None and by_norm is not None and by_norm <= enough:
        return by_norm
    bound = _by_bisection(squared, premise, symbols, box, enough)
    if enough is not None and (bound is None or bound > enough):  # the ball may touch the set exactly
        beyond = all_of([premise, compare(to_rational(enough) - squared, strict=True)])
        bound = enough if find_point(beyond, symbols, box) == (None, True) else bound
    return min((found for found in (bound, by_norm) if found is not None), default=None)


def _by_bisection(
    expr: Expr, premise: Condition, symbols: Sequence[Expr], box: Box, enough: Fraction | None
) -> Fraction | None:
    low, high = cells_of(box, _FIRST_HALVINGS)
    settled = 0.0 if enough is None else round_down(enough) * (1 - 1e-12)
    for step in range(_FIRST_HALVINGS, 30 * len(symbols)):
        middles = Boxes(symbols, *[low / 2 + high / 2] * 2)
        if enough is None:
            reached = middles.natural(expr).low[middles.truth(premise).surely].max(initial=0)
            settled = max(settled, _SLACK * float(reached))
        boxes = Boxes(symbols, low, high)
        tops = boxes.tight(expr).high
        is_open = boxes.truth(premise).possibly & ~(tops <= settled)
        if not 0 < is_open.sum() <= _MOST_BOXES:
            break
        low, high = bisect(low[is_open], high[is_open], np.full(is_open.sum(), step % len(symbols)))
    bound = float(np.max(tops[is_open], initial=max(settled, 1e-300)))
    return Fraction(bound) if math.isfinite(bound) else None


def _by_matrix_norm(model: Model, case: Case, following: list[Expr]) -> Fraction | None:
    """For an affine step from an ellipsoid, where boxes are loose in many dimensions."""
    states, inputs = model.safe.symbols, [variable.symbol for variable in variables_of(case.disturbances)]
    shapes = (as_ellipsoid(constraint.expr, states) for constraint in model.safe.constraints)
    ellipsoid = next((shape for shape in shapes if shape and len(shape.axes) == len(states)), None)
    if not ellipsoid or len(inputs) > 6:
        return None
    following, doubt = _at_middles(following, (*states, *inputs), box_of((model.safe, *case.disturbances)))
    monomials = (monomial for part in following for monomial in expand(part, (*states, *inputs)))
    if any(max((sum(m[: len(states)]), *m[len(states) :])) > 1 for m in monomials):
        return None
    bounds = []
    for corner in itertools.product(*box_of(case.disturbances)):  # the norm is convex in each disturbance
        values = dict(zip(inputs, map(to_rational, corner), strict=True))
        forms = [form for part in following if (form := affine_form(substitute(part, values), states))]
        columns = list(zip(*(slopes for slopes, _ in forms), strict=True))
        gram = [[dot(a, b) for b in columns] for a in columns]
        if (gain := _guessed_gain(ellipsoid.inverse, gram)) is None:
            return None
        room = [[gain * q - g for q, g in zip(*rows, strict=True)] for rows in zip(ellipsoid.shape, gram, strict=True)]
        if invert_positive_definite(room) is None:
            return None
        centre = [dot(slopes, ellipsoid.centre) + constant for slopes, constant in forms]
        bounds.append((root_above(gain * ellipsoid.level) + root_above(dot(centre, centre)) + doubt) ** 2)
    return max(bounds)


def _at_middles(parts: list[Expr], symbols: Sequence[Expr], box: Box) -> tuple[list[Expr], Fraction]:
    """With each enclosed coefficient at its middle, and how far that moves the vector within the box, at most."""
    sizes, middles, doubt = [max(-low, high) for low, high in box], [], Fraction(0)
    for part in parts:
        middle, radius = expand_enclosed(part, symbols)
        middles.append(sympy.Add(*(to_rational(v) * sympy.Mul(*map(pow, symbols, m)) for m, v in middle.items())))
        doubt += sum(value * math.prod(map(pow, sizes, monomial)) for monomial, value in radius.items())
    return middles, doubt


def _guessed_gain(inverse: Sequence[Sequence[Fraction]], gram: Sequence[Sequence[Fraction]]) -> Fraction | None:
    """A little above the largest eigenvalue of their product, in doubles. None if it is beyond them."""
    try:
        with np.errstate(all="ignore"):
            ratio = np.linalg.eigvals(np.array(inverse, dtype=float) @ np.array(gram, dtype=float)).real.max()
        return short_above(Fraction(max(float(ratio), 1e-300) * (1 + 1e-6)), 4)
    except (OverflowError, np.linalg.LinAlgError):
        return None
