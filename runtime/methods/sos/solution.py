"""What every semi-definite solver returns."""

from typing import NamedTuple

from dsps.compiler.targets.sos.program import SosProgram
from dsps.runtime.checkers.sos.certificate import Squares
from dsps.runtime.support.arrays import Floats


class SdpSolution(NamedTuple):
    coefficients: Floats  # of u, for the program's monomials
    shortfall: float
    factors: list[list[Floats]]  # for each constraint and block, L: the Gram matrix over Chebyshev polynomials is L L'
    objective: float
    error: float  # the solver's own view of how far the answer is from feasible and optimal

    def squares(self, program: SosProgram) -> list[list[Squares]]:
        pairs = zip(program.constraints, self.factors, strict=True)
        return [list(map(Squares, (block.basis for block in each.blocks), factors)) for each, factors in pairs]
