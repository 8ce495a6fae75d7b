"""Checks that {x safe and in the window : u(x) <= 0} can never be left, with no solver."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.sos.ball import Ball, BallTooSmall, check_ball
from dsps.compiler.targets.sos.claims import Claim, require_polynomial, robust_claims, within_window
from dsps.runtime.checkers import bisection
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.frame import frame_of
from dsps.runtime.checkers.paving import check_paving
from dsps.runtime.checkers.sos.exact import composed, doubt_of, floor_on_cube, sum_of_squares, to_flint
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Flags, Floats

_MOST_BOXES = 2e7


class Squares(NamedTuple):
    basis: Sequence[Monomial]
    factor: Floats


class Certificate(NamedTuple):
    rate: Fraction
    ball: Ball
    squares: Sequence[Sequence[Squares]]  # for each claim: its own, then one for each premise


def check_claim(claim: Claim, u: Terms, squares: Sequence[Squares]) -> None:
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
    if len(claims) != len(certificate.squares):
        raise NotProved("the certificate does not fit the model's modes and safe set")
    for claim, squares in zip(claims, certificate.squares, strict=True):
        check_claim(claim, polynomial.scaled, squares)


def check_inside_paving(model: Model, polynomial: Polynomial, paving: Floats) -> None:
    """The set lies in a union of boxes that is safe and invariant. Raises NotProved."""
    model = within_window(model)
    check_paving(model, paving, np.empty(0, np.int64), np.empty((0, 0, 2)))
    union, (low, high) = BoxUnion(paving, frame_of(model.safe.box)), outward(model.safe.box)

    def is_settled(boxes: Boxes) -> Flags:
        return np.asarray((polynomial.bounds(boxes.low, boxes.high).low > 0) | union.covers(boxes.low, boxes.high))

    claim = bisection.Claim(model.safe.condition, is_settled, "the polynomial's set leaves the paving")
    bisection.prove(claim, model, low[None], high[None], _MOST_BOXES)


def _holds_box(scaling: Scaling, model: Model) -> bool:
    return all(c - r <= low and high <= c + r for c, r, (low, high) in zip(*scaling, model.safe.box, strict=True))
