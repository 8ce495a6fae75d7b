"""Checks that {x safe and in the window : u(x) <= 0} can never be left, with no solver.

Lemma (Positivstellensatz, the easy direction). If p = s_0 + sum of s_i g_i + r, where each s is a sum of squares and
r >= 0 on the cube, then p >= 0 wherever on the cube each g_i >= 0. Here r is what the solver's doubles leave, exactly.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.sos.ball import BallTooSmall, BoundingBall, check_ball
from dsps.compiler.targets.sos.claims import (
    SosClaim,
    homogeneous,
    local_fences,
    local_steps,
    require_polynomial,
    robust_claims,
    where_negative,
    within_window,
)
from dsps.runtime.checkers import bisection
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.checkers.paving import check_paving
from dsps.runtime.checkers.sos.exact import (
    composed,
    doubt_of,
    floor_on_cube,
    is_never_negative,
    sum_of_squares,
    to_flint,
)
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats

_MOST_BOXES = 2e7


class Squares(NamedTuple):
    basis: Sequence[Monomial]
    factor: Floats


class Certificate(NamedTuple):
    rate: Fraction
    ball: BoundingBall
    squares: Sequence[Sequence[Squares]]  # for each claim: its own, then one for each premise


class LocalCertificate(NamedTuple):
    """Its box is the polynomial's scaling, and each multiplier s(x, d) is one of its sums of squares."""

    squares: Sequence[Sequence[Squares]]  # none for a step in which u never rises


def check_claim(claim: SosClaim, u: Terms, squares: Sequence[Squares]) -> None:
    """Under the premises every subtracted term is at least 0. So if what is left is too, the claim holds."""
    if len(squares) != 1 + len(claim.premises):
        raise NotProved(f"the certificate does not fit the conditions of `{claim.name}`")
    rest = to_flint(claim.constant, claim.size) + composed(claim, u)
    for premise, (basis, factor) in zip((None, *claim.premises), squares, strict=True):
        if (
            len(basis) != len(factor)
            or any(len(monomial) != claim.size for monomial in basis)
            or not np.isfinite(factor).all()
        ):
            raise NotProved(f"the certificate does not fit the variables of `{claim.name}`")
        rest -= sum_of_squares(factor, basis, claim.size) * (1 if premise is None else to_flint(premise, claim.size))
    if (floor := floor_on_cube(rest) - doubt_of(claim, u)) < 0:
        raise NotProved(f"the certificate of `{claim.name}` falls short by {round_up(-floor):.1e}")


def check_certificate(model: Model, polynomial: Polynomial, certificate: Certificate) -> None:
    """The set is invariant. Raises NotProved."""
    require_polynomial(model)
    model = within_window(model)
    if certificate.rate < 0 or min(certificate.ball.scaling.radius) <= 0 or not _holds_box(polynomial.scaling, model):
        raise NotProved("the certificate's rate or scaling does not fit the model")
    try:
        check_ball(model, certificate.ball)
    except BallTooSmall:
        raise NotProved("the certificate's ball does not hold the safe set and its one-step image") from None
    claims = robust_claims(model, polynomial.scaling, certificate.ball, certificate.rate)
    for claim, squares in _with_squares(claims, certificate.squares):
        check_claim(claim, polynomial.scaled, squares)


def check_local_certificate(model: Model, polynomial: Polynomial, certificate: LocalCertificate) -> None:
    """{u <= 0} is safe and invariant, with no other condition. Raises NotProved.

    By the fences, a state with u <= 0 is safe and in the box. There the steps give u <= 0 at each next state.
    """
    require_polynomial(model)
    model, scaling, u = within_window(model), polynomial.scaling, polynomial.scaled
    if min(scaling.radius) <= 0:
        raise NotProved("the certificate's box has no inside")
    claims = [*local_steps(model, scaling, u), *local_fences(model, scaling)]
    for claim, squares in _with_squares(claims, certificate.squares):
        if claim.is_step and not squares:
            _check_no_rise(claim, u, len(model.states))
        else:
            check_claim(claim, homogeneous(u), squares)


def _check_no_rise(step: SosClaim, u: Terms, states: int) -> None:
    """u(f) <= u everywhere, exactly. It serves where rests lie on the set's border, and so no margin exists."""
    fall = composed(step, homogeneous(u)) - to_flint(where_negative(u, step.size), step.size)
    if doubt_of(step, homogeneous(u)) or not is_never_negative(fall, states):
        raise NotProved(f"the polynomial is not shown never to rise in `{step.name}`")


def _with_squares(
    claims: Sequence[SosClaim], squares: Sequence[Sequence[Squares]]
) -> Iterator[tuple[SosClaim, Sequence[Squares]]]:
    if len(claims) != len(squares):
        raise NotProved("the certificate does not fit the model's modes and safe set")
    return zip(claims, squares, strict=True)


def check_inside_paving(model: Model, polynomial: Polynomial, paving: Floats) -> None:
    """The set lies in a union of boxes that is safe and invariant. Raises NotProved."""
    model = within_window(model)
    check_paving(model, paving, np.empty(0, np.int64), np.empty((0, 0, 2)))
    union, (low, high) = BoxUnion(paving, cell_grid_of(model.safe.box)), outward(model.safe.box)

    def is_settled(boxes: Boxes) -> Flags:
        return np.asarray((polynomial.bounds(boxes.low, boxes.high).low > 0) | union.covers(boxes.low, boxes.high))

    claim = bisection.BoxClaim(model.safe.condition, is_settled, "the polynomial's set leaves the paving")
    bisection.prove(claim, model, low[None], high[None], _MOST_BOXES)


def _holds_box(scaling: Scaling, model: Model) -> bool:
    return all(c - r <= low and high <= c + r for c, r, (low, high) in zip(*scaling, model.safe.box, strict=True))
