"""The polynomial of a result, in the user's variables and units, and rigorous bounds on it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from dsps.compiler.algebra.polynomials import Monomial, Terms, degree
from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.intervals import arithmetic
from dsps.compiler.intervals.arithmetic import Interval
from dsps.compiler.intervals.roundoff import EPSILON, UNDERFLOW
from dsps.compiler.targets.sos.bases import in_order, up_to
from dsps.runtime.checkers.sos.evaluation import basis_values
from dsps.runtime.support.arrays import Floats, doubles


@dataclass(frozen=True)
class Polynomial:
    """`terms` are in x - centre, and are short decimals: what is printed is exactly what is proved."""

    terms: Terms
    scaling: Scaling

    @classmethod
    def rounded(cls, monomials: Sequence[Monomial], scaled: Floats, scaling: Scaling) -> "Polynomial":
        """From coefficients over the scaled states. What is only the solver's noise is dropped."""
        terms = {}
        for monomial, value in zip(monomials, scaled.tolist(), strict=True):
            if abs(value) > 1e-11:
                exact = Fraction(value) / _size_of(monomial, scaling)
                step = Fraction(10) ** (len(str(abs(exact.numerator))) - len(str(exact.denominator)) - 14)
                terms[monomial] = round(exact / step) * step
        return cls(terms, scaling)

    @cached_property
    def scaled(self) -> Terms:
        return {monomial: value * _size_of(monomial, self.scaling) for monomial, value in self.terms.items()}

    def raised_by(self, amount: float) -> "Polynomial":
        constant = (0,) * len(self.scaling.centre)
        raised = Fraction(f"{float(self.terms.get(constant, 0)) + amount:.14e}")
        return Polynomial({**self.terms, constant: raised}, self.scaling)

    def values(self, points: Floats) -> Floats:
        """Approximate. `bounds` is rigorous."""
        centre, radius = np.array(self.scaling, dtype=float)
        monomials, coefficients = self._dense
        with np.errstate(all="ignore"):
            parts = np.split((points - centre) / radius, range(self._batch, len(points), self._batch))
            return np.concatenate([basis_values(part, monomials) @ coefficients for part in parts])

    def value_at(self, point: Iterable[Fraction]) -> Fraction:
        shifted = [x - centre for x, centre in zip(point, self.scaling.centre, strict=True)]
        terms = (math.prod(map(pow, shifted, monomial), start=value) for monomial, value in self.terms.items())
        return sum(terms, Fraction(0))

    def bounds(self, low: Floats, high: Floats) -> Interval:
        """Over each box, from the Taylor expansion at its middle, with room for every rounding."""
        cuts = range(self._batch, len(low), self._batch)
        with np.errstate(all="ignore"):
            parts = [self._bounds(*ends) for ends in zip(np.split(low, cuts), np.split(high, cuts), strict=True)]
        return Interval(*map(np.concatenate, zip(*parts, strict=True)))

    def _bounds(self, low: Floats, high: Floats) -> Interval:
        sides = [
            arithmetic.multiply(
                arithmetic.around(1 / radius), arithmetic.add(Interval(a, b), arithmetic.around(-centre))
            )
            for a, b, centre, radius in zip(low.T, high.T, *self.scaling, strict=True)
        ]
        start, end = (np.column_stack(ends) for ends in zip(*sides, strict=True))
        middle = start / 2 + end / 2
        reach = np.nextafter(np.maximum(end - middle, middle - start), np.inf) + 1e-20
        monomials, coefficients = self._dense
        taylor = basis_values(middle, monomials) @ self._shift
        spread = (np.abs(taylor) * basis_values(reach, monomials))[:, 1:].sum(axis=1)
        # Any term above passes through fewer than this many roundings, and all terms sum to at most `size`.
        roundings = 2 * len(monomials) + 4 * (degree(self.terms) + len(sides)) + 16
        size = basis_values(np.abs(middle) + reach, monomials) @ np.abs(coefficients)
        spread += size * roundings * EPSILON
        # What one product loses to underflow is then multiplied by a coefficient, a binomial and the other powers.
        growth = (2 * np.maximum(np.abs(middle) + reach, 1).max(axis=1)) ** degree(self.terms)
        spread += UNDERFLOW * roundings * (np.abs(coefficients).sum() + len(monomials)) * growth
        fits = np.isfinite(taylor[:, 0]) & np.isfinite(spread)
        return Interval(np.where(fits, taylor[:, 0] - spread, -np.inf), np.where(fits, taylor[:, 0] + spread, np.inf))

    @cached_property
    def _dense(self) -> tuple[tuple[Monomial, ...], Floats]:
        monomials = in_order(up_to(len(self.scaling.centre), degree(self.terms), limit=50_000))
        return monomials, doubles(self.scaled.get(monomial, Fraction(0)) for monomial in monomials)

    @cached_property
    def _shift(self) -> Floats:
        """The coefficient of middle^a * offset^b, at [a, b]."""
        monomials, coefficients = self._dense
        places = {monomial: place for place, monomial in enumerate(monomials)}
        shift = np.zeros((len(monomials),) * 2)
        for monomial, value in zip(monomials, coefficients, strict=True):
            for part in np.ndindex(*(exponent + 1 for exponent in monomial)):
                rest = tuple(a - b for a, b in zip(monomial, part, strict=True))
                shift[places[rest], places[part]] = value * math.prod(map(math.comb, monomial, part))
        return shift

    @property
    def _batch(self) -> int:
        return max(2**16 // len(self._dense[0]), 1)


def _size_of(monomial: Monomial, scaling: Scaling) -> Fraction:
    return math.prod(
        (radius**exponent for radius, exponent in zip(scaling.radius, monomial, strict=True)), start=Fraction(1)
    )
