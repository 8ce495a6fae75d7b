"""What every semi-definite solver returns."""

from typing import NamedTuple

from dsps.runtime.support.arrays import Floats


class Answer(NamedTuple):
    coefficients: Floats  # of u, for the program's monomials
    shortfall: float
    factors: list[list[Floats]]  # for each constraint and block, L: the Gram matrix over Chebyshev polynomials is L L'
    objective: float
    error: float  # the solver's own view of how far the answer is from feasible and optimal
