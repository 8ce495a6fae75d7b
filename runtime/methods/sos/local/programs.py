"""The programs on one box and of one degree. u(f) <= s u is convex in s and in u, though not in both."""

import math
from dataclasses import replace
from fractions import Fraction
from functools import cached_property

from dsps.compiler.algebra.polynomials import Terms
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.sos.bases import in_order, up_to
from dsps.compiler.targets.sos.claims import Composite, SosClaim, homogeneous, local_fences, local_steps, where_negative
from dsps.compiler.targets.sos.program import Constraint, SosProgram, constrain
from dsps.runtime.checkers.sos.exact import composed, sum_of_squares, terms_of, to_flint
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.support.arrays import Floats

_MARGIN_PRICE = 0.3  # of missing the whole margin, where u is of size 1
_PROOF_PRICE = 30  # of a shortfall; it must outbid the solver's wish for small matrices
# One round's seconds on a core of today, from which the search plans. A clock would make its results vary.
_BLOCK_SECONDS, _WORK_PER_SECOND, _CUBES_PER_SECOND = 0.008, 5e8, 1e6
_EASY_DEGREE = 6  # beyond it, the solver needs ever more steps


class LocalPrograms:
    def __init__(
        self, model: Model, scaling: Scaling, degree: int, multiplier_degree: int | None, margin: Fraction
    ) -> None:
        """Raises BasisTooLarge."""
        self.scaling, self.degree, self.margin, self._states = scaling, degree, margin, len(model.states)
        self.monomials = in_order(up_to(self._states, degree))
        self._any_u = dict.fromkeys(self.monomials, Fraction(1))
        steps = local_steps(model, scaling, self._any_u)
        self._steps = [constrain(claim, degree, multiplier_degree, may_fall_short=True) for claim in steps]
        self._fences = [constrain(claim, degree, None) for claim in local_fences(model, scaling)]

    @cached_property
    def largest(self) -> SosProgram:
        """Stands for any of them, as to work and memory."""
        steps = (replace(step, like=step.claim.premises[0]) for step in self._steps)
        return SosProgram(self.monomials, (), (*steps, *self._fences))

    @cached_property
    def round_seconds(self) -> float:
        sizes = [len(block.basis) for constraint in self.largest.constraints for block in constraint.blocks]
        cubes = sum(min(size, 70) * size**2 for size in sizes)
        seconds = len(sizes) * _BLOCK_SECONDS + self.largest.work / _WORK_PER_SECOND + cubes / _CUBES_PER_SECOND
        return seconds * max(1.0, self.degree / _EASY_DEGREE) ** 2

    def fenced(self, guess: Terms, costs: Floats) -> SosProgram:
        """u >= guess, and positive wherever a proof needs that. With no steps in it, this is quick."""
        return self._cheapest([], guess, costs)

    def under(self, guess: Terms, rate: Fraction, costs: Floats) -> SosProgram:
        """u >= guess, and u(f) <= rate * u where guess <= 0. This is convex, and needs no multiplier to start from."""
        steps = []
        for step in self._steps_of(guess):
            steps.append(self._with_multiplier(step, {(0,) * step.claim.size: rate}, guess))
        return self._cheapest(steps, guess, costs)

    def for_multipliers(self, u: Terms) -> list[SosProgram]:
        """One for each step. No margin of 1 is to be had, so each widens its own as far as it goes."""
        return [_alone(step, u, Fraction(1), 1) for step in self._steps_of(u)]

    def for_polynomial(self, before: Terms, answers: list[SdpSolution], costs: Floats) -> SosProgram:
        """With the multipliers of those answers. u >= -1 fixes its scale."""
        steps = []
        for step, answer in zip(self._steps, answers, strict=True):
            own, inside, *others = step.blocks
            multiplier = terms_of(sum_of_squares(answer.factors[0][1], inside.basis, step.claim.size))
            steps.append(self._with_multiplier(replace(step, blocks=(own, *others)), multiplier, before))
        return self._cheapest(steps, {(0,) * self._states: Fraction(-1)}, costs)

    def coefficients(self, answer: SdpSolution) -> Floats:
        """Of u over the monomials, from an answer to a program in which it is unknown."""
        return answer.coefficients

    def polynomial(self, coefficients: Floats) -> Polynomial:
        return Polynomial.rounded(self.monomials, coefficients, self.scaling)

    def for_proof(self, u: Terms) -> list[SosProgram | None]:
        """For each of the checker's claims that needs one, in its order. Half of the margin is left for rounding."""
        return [_alone(one, u, self.margin / 2, _PROOF_PRICE) for one in (*self._steps_of(u), *self._fences)]

    def _cheapest(self, steps: list[Constraint], floor: Terms, costs: Floats) -> SosProgram:
        safe = self._fences[0].claim
        negated = {monomial: -value for monomial, value in floor.items()}
        above = SosClaim("floor", self._states, safe.composites, negated, safe.premises[-self._states :])
        constraints = (*steps, *self._fences, constrain(above, self.degree, None))
        return SosProgram(
            tuple(homogeneous(self._any_u)),
            tuple(map(Fraction, costs)),
            tuple(replace(constraint, margin=self.margin) for constraint in constraints),
            math.ceil(_MARGIN_PRICE / self.margin),
        )

    def _steps_of(self, u: Terms) -> list[Constraint]:
        """With u <= 0 as the first premise."""
        listed = []
        for step in self._steps:
            own, inside, *others = step.blocks
            inside = inside._replace(factor=where_negative(u, step.claim.size))
            listed.append(replace(step, blocks=(own, inside, *others)))
        return listed

    def _with_multiplier(self, step: Constraint, multiplier: Terms, near: Terms) -> Constraint:
        """With s known, s u is one more composite. u is expected to be `near` that polynomial."""
        claim = step.claim
        units = [tuple(int(other == axis) for other in range(claim.size)) for axis in range(self._states)]
        here = Composite(multiplier, tuple({monomial: Fraction(1)} for monomial in (*units, (0,) * claim.size)))
        claim = claim._replace(composites=(*claim.composites, here), premises=_premises(step))
        return replace(step, claim=claim, like=terms_of(composed(step.claim, homogeneous(near))))


def _alone(constraint: Constraint, u: Terms, margin: Fraction, price: int) -> SosProgram:
    """With u known, it is part of the claim's constant."""
    claim = constraint.claim
    constant = terms_of(to_flint(claim.constant, claim.size) + composed(claim, homogeneous(u)))
    known = SosClaim(claim.name, claim.size, (), constant, _premises(constraint))
    return SosProgram((), (), (Constraint(known, constraint.blocks, margin, True, constant),), price)


def _premises(constraint: Constraint) -> tuple[Terms, ...]:
    return tuple(block.factor for block in constraint.blocks[1:])
