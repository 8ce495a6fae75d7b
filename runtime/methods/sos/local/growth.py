"""The moves of the search: a first set within a guess, and a larger set from a given one."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.polynomials import Terms
from dsps.compiler.targets.sos.program import SosProgram
from dsps.runtime.checkers.sos.certificate import LocalCertificate
from dsps.runtime.checkers.sos.evaluation import basis_values
from dsps.runtime.checkers.sos.exact import terms_of, to_flint
from dsps.runtime.checkers.sos.polynomial import Polynomial
from dsps.runtime.methods.sos import interior_point
from dsps.runtime.methods.sos.local.fitting import Fitted
from dsps.runtime.methods.sos.local.point_clouds import FEW_MEMBERS, PointCloud, cloud_about, to_unit
from dsps.runtime.methods.sos.local.programs import LocalPrograms
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_POINTS = 2**14
_MOST_CLOUDS = 5
_MULTIPLIER_TOLERANCE = 1e-4  # loose, since a multiplier from the middle of its range leaves u room to move
_POLYNOMIAL_TOLERANCE, _PROOF_TOLERANCE = 0.1, 1e-3  # of the margin
_WORST_ERROR = 1e-2
_BAND = 0.1  # of u's depth: the states this near to the border make up the objective
_OUTER_WEIGHT = 0.5  # of those outside; with all of it, the objective would as soon flatten u to 0
_SHARES = np.linspace(1, 0.2, 5)  # of the way to the new u


class Stage(NamedTuple):
    """A set, with points spread evenly over it. If it `is_feasible`, the solver met its programs with their margin."""

    programs: LocalPrograms
    u: Polynomial
    members: Floats
    log_volume: float
    is_feasible: bool


def fenced(programs: LocalPrograms, guess: Fitted, budget: Budget) -> Fitted | None:
    """A guess that is negative far away would get multipliers that suit no true u. Raises SolveError."""
    costs = _values(programs, guess.members).mean(axis=0)
    u = programs.polynomial(_solved(programs, programs.fenced(guess.u.scaled, costs), budget)[0])
    return guess.within(u)


def first_stage(programs: LocalPrograms, guess: Fitted, rate: Fraction, budget: Budget) -> Stage | None:
    """Within the guess's set, which is over the same box. Raises SolveError."""
    costs = _values(programs, guess.members).mean(axis=0)
    u, is_feasible = _solved(programs, programs.under(guess.u.scaled, rate, costs), budget)
    return _stage(programs, u, cloud_about(guess.members, _POINTS), is_feasible)


def next_stage(programs: LocalPrograms, stage: Stage | Fitted, budget: Budget) -> Stage | None:
    """The best multipliers for the set, and for those the u that is lowest about its border. Raises SolveError."""
    cloud = cloud_about(stage.members, _POINTS)
    values = _values(programs, cloud.points)
    before = _coefficients(stage.u, programs)
    before /= np.abs((values @ before).min())
    terms: Terms = dict(zip(programs.monomials, map(Fraction, before), strict=True))
    answers = [
        interior_point.solve(program, budget, _MULTIPLIER_TOLERANCE) for program in programs.for_multipliers(terms)
    ]
    levels = values @ before
    weights = np.exp(-np.abs(levels) / _BAND) * np.where(levels > 0, _OUTER_WEIGHT, 1)
    costs = weights @ values / weights.sum()
    u, is_feasible = _solved(programs, programs.for_polynomial(terms, answers, costs), budget)
    if is_feasible and isinstance(stage, Stage) and stage.is_feasible and stage.programs is programs:
        # Both meet the same convex program, and so does all that lies between.
        mixes = (share * u + (1 - share) * before for share in _SHARES)
        u = max(mixes, key=lambda mix: np.count_nonzero(values @ mix <= 0))
    return _stage(programs, u, cloud, is_feasible)


def _solved(programs: LocalPrograms, program: SosProgram, budget: Budget) -> tuple[Floats, bool]:
    margin = float(programs.margin)
    answer = interior_point.solve(program, budget, _POLYNOMIAL_TOLERANCE * margin)
    return programs.coefficients(answer), answer.shortfall < margin / 4 and answer.error < _WORST_ERROR


def _values(programs: LocalPrograms, points: Floats) -> Floats:
    return basis_values(to_unit(points, programs.scaling), programs.monomials)


def _coefficients(u: Polynomial, programs: LocalPrograms) -> Floats:
    """Of the same polynomial, over the programs' box and monomials."""
    size = len(u.scaling.centre)
    origin, units = (0,) * size, map(tuple, np.eye(size, dtype=int).tolist())
    arguments = (
        to_flint({origin: (centre - old_centre) / old_radius, unit: radius / old_radius}, size)
        for unit, centre, radius, old_centre, old_radius in zip(units, *programs.scaling, *u.scaling, strict=True)
    )
    terms = terms_of(to_flint(u.scaled, size).compose(*arguments))
    return np.array([float(terms.get(monomial, 0)) for monomial in programs.monomials])


def _stage(programs: LocalPrograms, coefficients: Floats, cloud: PointCloud, is_feasible: bool) -> Stage | None:
    """Moves the cloud to where u is lowest until it meets the set, and then once more to fit it."""
    u, has_met = programs.polynomial(coefficients), False
    for _ in range(_MOST_CLOUDS):
        levels = u.values(cloud.points)
        members = cloud.points[levels <= 0]
        if has_met and len(members) >= FEW_MEMBERS:
            return Stage(programs, u, members, cloud.log_volume(len(members)), is_feasible)
        has_met = len(members) >= FEW_MEMBERS
        cloud = cloud_about(members if has_met else cloud.points[np.argsort(levels)[:FEW_MEMBERS]], _POINTS)
    return None


def certificate_of(stage: Stage, budget: Budget) -> LocalCertificate:
    """The solver's proposal, which the checker has yet to accept. Raises SolveError."""
    tolerance, programs = _PROOF_TOLERANCE * float(stage.programs.margin), stage.programs.for_proof(stage.u.scaled)
    return LocalCertificate(
        [interior_point.solve(one, budget, tolerance).squares(one)[0] if one else [] for one in programs]
    )
