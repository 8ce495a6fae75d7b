"""A sum-of-squares program, ready for any solver."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from dsps.compiler.algebra.polynomials import Terms
from dsps.compiler.algebra.scaling import Scaling, scaling_of
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.sos.ball import BoundingBall, check_ball, find_ball, unscaled
from dsps.compiler.targets.sos.bases import Basis, BasisTooLarge, gram_bases, in_order, sums, up_to
from dsps.compiler.targets.sos.claims import (
    SosClaim,
    ball_scaling,
    paper_claims,
    require_polynomial,
    robust_claims,
    within_window,
)
from dsps.compiler.targets.sos.moments import ball_means, safe_means

MARGIN = Fraction(1, 100_000)  # room for rounding the solver's answer into a proof
DEFAULT_RATE = Fraction(9, 10)
_SHORTFALL_PRICE = 300
_COMFORTABLE_WORK = 2e9
_MOST_UNKNOWNS = 20_000


class GramBlock(NamedTuple):
    """factor * (a sum of squares over the basis)"""

    factor: Terms
    basis: Basis


@dataclass(frozen=True)
class Constraint:
    """The claim's polynomial - margin + shortfall (if it may fall short) = the sum of the blocks."""

    claim: SosClaim
    blocks: tuple[GramBlock, ...]
    margin: Fraction
    may_fall_short: bool
    like: Terms | None = None  # a hint: a polynomial of about the same size, where that spans many powers of ten

    @property
    def equations(self) -> Basis:
        return _products(self.blocks[0].basis)


@dataclass(frozen=True)
class SosProgram:
    """Minimise objective . (u's coefficients) + price * shortfall, with shortfall >= 0 where there is a price.

    The shortfall keeps the program feasible, and says how far a step is from having a margin.
    """

    monomials: Basis
    objective: tuple[Fraction, ...]
    constraints: tuple[Constraint, ...]
    price: int | None = None

    @cached_property
    def work(self) -> float:
        """About the operations in one step of an interior-point method."""
        sizes = ((len(c.equations), sum(len(block.basis) + 60 for block in c.blocks)) for c in self.constraints)
        return float(sum(equations**2 * (equations / 3 + ranks) for equations, ranks in sizes))


class Formulation:
    """A model with its ball, from which programs of any degree and rate follow. `settings` are those of `sos`."""

    def __init__(self, model: Model, settings: Mapping[str, Any]) -> None:
        """Raises ModelError for a model that is not polynomial, and BallTooSmall."""
        require_polynomial(model)
        model.require_box("`sos`")
        model = within_window(model)
        self.model, self._settings = model, settings
        self.form: str = settings.get("form", "robust")
        self.is_paper = self.form != "robust"  # the plain form differs from it in one factor
        self.scaling: Scaling = scaling_of(model.safe.box)
        if "ball" in settings:
            self.ball = BoundingBall(unscaled(len(model.states)), Fraction(repr(settings["ball"])))
            check_ball(model, self.ball)
        else:
            self.ball = find_ball(model, unscaled(len(model.states)) if self.is_paper else self.scaling)
        if self.is_paper:
            self.scaling = ball_scaling(self.ball)
        self.alpha = Fraction(repr(settings.get("alpha", 1))) if self.is_paper or "alpha" in settings else None

    def program(self, degree: int, rate: Fraction | None = None, slack: Fraction | None = None) -> SosProgram:
        """Raises BasisTooLarge. With `slack`, a step may raise u by that much, so it proves nothing alone."""
        model = self.model
        monomials = in_order(up_to(len(model.states), degree, limit=_MOST_UNKNOWNS))
        degrees = {
            True: self._settings.get("multiplier_degree"),
            False: self._settings.get("safe_multiplier_degree"),
        }
        if self.is_paper:
            degrees = {is_step: degree if given is None else given for is_step, given in degrees.items()}
            claims = paper_claims(model, self.ball, self.alpha or Fraction(1), is_plain=self.form == "plain")
            objective = ball_means(monomials, [self.ball.size / radius**2 for radius in self.scaling.radius])
            return SosProgram(monomials, objective, tuple(constrain(c, degree, degrees[c.is_step]) for c in claims))
        constraints = tuple(
            constrain(
                claim,
                degree,
                degrees[claim.is_step],
                -slack if slack and claim.is_step else MARGIN,
                may_fall_short=claim.is_step and not slack,
            )
            for claim in robust_claims(model, self.scaling, self.ball, rate or self.alpha or DEFAULT_RATE)
        )
        return SosProgram(
            monomials,
            safe_means(monomials, model.safe, self.scaling),
            constraints,
            None if slack else _SHORTFALL_PRICE,
        )

    def default_degree(self) -> int:
        """The highest even degree, up to 10, whose program solves in a few seconds."""
        for degree in range(4, 12, 2):
            try:
                if self.program(degree).work > _COMFORTABLE_WORK:
                    return degree - 2
            except BasisTooLarge:
                return degree - 2
        return 10


def constrain(
    claim: SosClaim,
    u_degree: int,
    multiplier_degree: int | None,
    margin: Fraction = Fraction(0),
    may_fall_short: bool = False,
) -> Constraint:
    factors: Sequence[Terms] = ({(0,) * claim.size: Fraction(1)}, *claim.premises)
    blocks = tuple(map(GramBlock, factors, gram_bases(claim, u_degree, multiplier_degree)))
    return Constraint(claim, blocks, margin, may_fall_short)


@lru_cache(maxsize=32)
def _products(basis: Basis) -> Basis:
    return in_order(sums(basis, basis))
