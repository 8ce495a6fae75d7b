"""Programs for a mode whose rests fill a line or a plane. Some lie on any set's border, so no margin exists.

If the mode is affine and conserves forms w while forms y decay, then u = Q(w) + P(y) never rises when P(y) falls.
That is built into u exactly, whatever the solver's rounding.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.enclosed import expand_enclosed
from dsps.compiler.algebra.functions import to_rational
from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.compiler.algebra.scaling import Scaling, short_above
from dsps.compiler.model.cases import Case, cases_of
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, variables_of
from dsps.compiler.targets.sos.claims import Chart, Composite, SosClaim
from dsps.compiler.targets.sos.program import Constraint, SosProgram, constrain
from dsps.runtime.checkers.sos.exact import terms_of, to_flint
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.sos.local.programs import LocalPrograms
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.support.arrays import Floats

_MOST_DISTURBANCES = 5  # the exact check takes three cases for each
_CANDIDATES = 1024
_DECIMALS = 10


class SplitCoordinates(NamedTuple):
    """Rows of whole numbers: a slope for each state, then a constant. Together they are coordinates."""

    mode: Mode
    conserved: sympy.Matrix
    decaying: sympy.Matrix  # these vanish at the rests


def holdings(model: Model) -> Iterator[SplitCoordinates]:
    size = len(model.states)
    for mode in model.modes:
        moves = [_moves(case, model.safe.symbols) for case in cases_of(model) if case.mode is mode]
        if not moves or None in moves:
            continue
        matrices = [matrix for listed in moves for matrix in listed or ()] or [sympy.zeros(size, size + 1)]
        kept = [vector.T.row_join(sympy.zeros(1)) for vector in sympy.Matrix.hstack(*matrices).T.nullspace()]
        conserved, decaying = _whole(kept, size), _whole(sympy.Matrix.vstack(*matrices).rowspace(), size)
        both = conserved.col_join(decaying)
        if kept and both.rows == size and both[:, :size].det():
            yield SplitCoordinates(mode, conserved, decaying)


def central_rest(holding: SplitCoordinates, dynamics: Dynamics) -> Floats | None:
    """Of the safe rests at which that mode fires, one near their middle."""
    rows = np.array(holding.conserved.col_join(holding.decaying), dtype=float)
    forms = dynamics.safe_points(_CANDIDATES) @ rows[:, :-1].T
    forms[:, holding.conserved.rows :] = -rows[holding.conserved.rows :, -1]
    rests = np.linalg.solve(rows[:, :-1], forms.T).T
    fires = dynamics.firing(list(rests.T))[1][dynamics.model.modes.index(holding.mode)]
    if not len(rests := rests[dynamics.is_safe(rests) & dynamics.in_window(rests) & fires]):
        return None
    return np.asarray(rests[np.linalg.norm((rests - rests.mean(axis=0)) / dynamics.widths, axis=1).argmin()])


def _moves(case: Case, states: Sequence[Expr]) -> list[sympy.Matrix] | None:
    """f(x, d) - x, as a matrix on (x, 1) for each monomial in d. None unless it is exactly so, and affine in each d."""
    size, inputs = len(states), [variable.symbol for variable in variables_of(case.disturbances)]
    matrices: dict[Monomial, sympy.Matrix] = {}
    for row, (state, update) in enumerate(zip(states, case.updates, strict=True)):
        middle, radius = expand_enclosed(update - state, (*states, *inputs))
        if any(radius.values()) or any(max((sum(m[:size]), *m[size:])) > 1 for m in middle):
            return None
        for monomial, value in middle.items():
            matrix = matrices.setdefault(monomial[size:], sympy.zeros(size, size + 1))
            matrix[row, (*monomial[:size], 1).index(1)] = to_rational(value)
    return list(matrices.values()) if len(inputs) <= _MOST_DISTURBANCES else None


def _whole(rows: list[sympy.Matrix], size: int) -> sympy.Matrix:
    """So that u has short decimals."""
    return sympy.Matrix.vstack(sympy.zeros(0, size + 1), *(row * sympy.lcm([v.q for v in row]) for row in rows))


class SubspacePrograms(LocalPrograms):
    """The solver's unknowns are the coefficients of Q and P."""

    def __init__(self, model: Model, scaling: Scaling, margin: Fraction, holding: SplitCoordinates) -> None:
        super().__init__(model, scaling, 2, None, margin)
        self._symbols, kept, size = model.safe.symbols, holding.conserved.rows, len(model.states)
        self._forms = _forms(holding, self._symbols, scaling)
        groups = ([*range(kept), size], range(kept, size))
        self._pairs = [pair for group in groups for pair in itertools.combinations_with_replacement(group, 2)]
        self._chart = Chart(self._symbols, scaling)
        products = (self._chart.terms(self._forms[a] * self._forms[b]) for a, b in self._pairs)
        self._span = np.array([[float(terms.get(m, 0)) for m in self.monomials] for terms in products])
        self._is_held = [case.mode is holding.mode for case in cases_of(model)]
        self._decays = [self._decay(case, kept) for case in cases_of(model) if case.mode is holding.mode]
        self._steps = [step for step, is_held in zip(self._steps, self._is_held, strict=True) if not is_held]

    def coefficients(self, answer: SdpSolution) -> Floats:
        return np.asarray(answer.coefficients @ self._span)

    def polynomial(self, coefficients: Floats) -> Polynomial:
        unknowns = (Fraction(f"{value:.{_DECIMALS}f}") for value in np.linalg.lstsq(self._span.T, coefficients)[0])
        parts = zip(unknowns, self._pairs, strict=True)
        u = sympy.Add(*(to_rational(value) * self._forms[a] * self._forms[b] for value, (a, b) in parts))
        shifted = Chart(self._symbols, Scaling(self.scaling.centre, (Fraction(1),) * len(self._symbols)))
        return Polynomial(shifted.terms(u), self.scaling)

    def for_proof(self, u: Terms) -> list[SosProgram | None]:
        others = iter(super().for_proof(u))
        return [*(None if is_held else next(others) for is_held in self._is_held), *others]

    def _cheapest(self, steps: list[Constraint], floor: Terms, costs: Floats) -> SosProgram:
        program = super()._cheapest([*steps, *self._decays], floor, costs)
        rows = [self._chart.terms(form) for form in self._forms]
        return SosProgram(
            tuple(tuple(pair.count(axis) for axis in range(len(rows))) for pair in self._pairs),
            tuple(map(Fraction, self._span @ costs)),
            tuple(replace(one, claim=_over_forms(one.claim, rows)) for one in program.constraints),
            program.price,
        )

    def _decay(self, case: Case, kept: int) -> Constraint:
        """u - u(f) >= margin |y|^2. It is a form in y alone, so adding 1 + |w|^2 only gives the solver room."""
        chart, one = Chart(self._symbols, self.scaling, case.disturbances), sympy.Integer(1)
        here, there = (chart.u_at(sign, self.scaling, at) for sign, at in ((1, self._symbols), (-1, case.updates)))
        composites = tuple(Composite(part.weight, (*part.arguments, chart.terms(one))) for part in (here, there))
        squares = [form**2 for form in self._forms[:-1]]
        constant = chart.terms(one + sum(squares[:kept]) - to_rational(self.margin) * sum(squares[kept:]))
        return constrain(
            SosClaim("decay", len(chart.symbols), composites, constant, chart.premises(case.disturbances)), 2, None
        )


def _forms(holding: SplitCoordinates, states: Sequence[Expr], scaling: Scaling) -> list[Expr]:
    """w and y, each of a size near 1 on the box, and then 1."""
    forms = []
    for index, (*slopes, constant) in enumerate(holding.conserved.col_join(holding.decaying).tolist()):
        if index < holding.conserved.rows:
            constant = -sum(slope * to_rational(centre) for slope, centre in zip(slopes, scaling.centre, strict=True))
        size = max(abs(int(slope)) * radius for slope, radius in zip(slopes, scaling.radius, strict=True))
        form = sum(slope * state for slope, state in zip(slopes, states, strict=True)) + constant
        forms.append(form * to_rational(short_above(1 / size, 1)))
    return [*forms, sympy.Integer(1)]


def _over_forms(claim: SosClaim, rows: list[Terms]) -> SosClaim:
    """With u as a polynomial in the forms. A composite's last argument stands for the 1 in each."""
    composites = []
    for weight, arguments, _ in claim.composites:
        given = [to_flint(argument, claim.size) for argument in arguments]
        forms = (to_flint({(*m, 1 - sum(m)): value for m, value in row.items()}, len(given)) for row in rows)
        composites.append(Composite(weight, tuple(terms_of(form.compose(*given)) for form in forms)))
    return claim._replace(composites=tuple(composites))
