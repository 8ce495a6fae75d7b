"""Programs through cvxpy, by matching the coefficients of monomials."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from fractions import Fraction
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse
from numpy.polynomial import chebyshev

from dsps.compiler.algebra.polynomials import Monomial
from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.sos.program import Constraint, GramBlock, SosProgram
from dsps.runtime.checkers.sos.exact import composed
from dsps.runtime.methods.sos.interior_point import step_seconds
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.worker_process import WorkerProcess

_TIME_OPTION = {"clarabel": "time_limit", "scs": "time_limit_secs"}
_OPTIONS: dict[str, dict[str, Any]] = {"scs": {"eps_abs": 1e-7, "eps_rel": 1e-7}}
_USUAL_STEPS = 30  # these solvers count no work, so a solve counts as so many steps of `sampled`
_GRACE_SECONDS = 0.5  # for a solver that keeps its own time limit to hand over what it has


def mosek_obstacle() -> str | None:
    """Why MOSEK cannot be used, if it cannot. cvxpy lists it as installed even with no licence."""
    if find_spec("mosek") is None:
        return "is not installed"
    import mosek

    try:
        with mosek.Env() as environment:
            environment.checkoutlicense(mosek.feature.pts)
    except mosek.Error:
        return "has no licence"
    return None


def memory_needed(program: SosProgram, solver: str) -> float:
    entries = [len(block.basis) ** 2 / 2 for constraint in program.constraints for block in constraint.blocks]
    if solver == "clarabel":  # it holds a dense matrix over each cone's entries
        return 50.0 * sum(count**2 for count in entries)
    return 2000.0 * sum(entries) + 24.0 * sum(len(c.equations) for c in program.constraints) ** 2 * (solver == "mosek")


def solve(program: SosProgram, budget: Budget, solver: str, process: WorkerProcess) -> SdpSolution:
    """In another process, since neither cvxpy's set-up nor a solver's factorisation can be stopped from within."""
    budget.report(f"solving with {solver}")
    try:
        answers = list(
            process.items(_answers, (program, solver, time.time() + budget.clock_left), budget, _GRACE_SECONDS)
        )
    except SolveError:
        budget.require_time(f"{solver} had an answer")
        raise
    if not answers:
        budget.require_time(f"{solver} had an answer")
    spend(_USUAL_STEPS * step_seconds(program))
    return answers[0]


def _answers(program: SosProgram, solver: str, deadline: float) -> Iterator[SdpSolution]:
    import cvxpy

    unknowns, shortfall = cvxpy.Variable(len(program.monomials) or 1), cvxpy.Variable(nonneg=True)
    grams = [[cvxpy.Variable((len(block.basis),) * 2, PSD=True) for block in c.blocks] for c in program.constraints]
    equalities = []
    for constraint, matrices in zip(program.constraints, grams, strict=True):
        rows = {monomial: row for row, monomial in enumerate(constraint.equations)}
        squares = sum(
            _gram_map(block, rows) @ cvxpy.vec(gram, order="F")
            for block, gram in zip(constraint.blocks, matrices, strict=True)
        )
        one = _column({constraint.equations[0]: 1}, rows)
        constant = _column(constraint.claim.constant, rows) + one * (
            shortfall * float(constraint.may_fall_short) - float(constraint.margin)
        )
        equalities.append(squares == _linear_map(constraint, program, rows) @ unknowns + constant)
    objective = np.array(program.objective or [0], dtype=float) @ unknowns + (program.price or 1) * shortfall
    problem, options = cvxpy.Problem(cvxpy.Minimize(objective), equalities), dict(_OPTIONS.get(solver, {}))
    if math.isfinite(seconds := max(deadline - time.time(), 0.01)):
        options |= (
            {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}
            if solver == "mosek"
            else {_TIME_OPTION[solver]: seconds}
        )
    try:
        with warnings.catch_warnings(action="ignore"):  # "inaccurate": the exact check will judge that
            problem.solve(solver=solver.upper(), **options)
    except Exception as failure:  # MOSEK raises errors of its own, not cvxpy's
        raise SolveError(f"{solver} failed ({failure}); lower `degree`, or try --solver sampled") from None
    if problem.status not in cvxpy.settings.SOLUTION_PRESENT:
        raise SolveError(
            f"{solver} ended with the status `{problem.status}`; try another `degree`, or --solver sampled"
        )
    factors = [
        [_chebyshev_factor(gram.value, block) for gram, block in zip(matrices, constraint.blocks, strict=True)]
        for matrices, constraint in zip(grams, program.constraints, strict=True)
    ]
    error = max(float(np.max(equality.violation())) for equality in equalities)
    yield SdpSolution(
        unknowns.value[: len(program.monomials)], float(shortfall.value), factors, float(problem.value), error
    )


def _column(terms: Mapping[Monomial, Any], rows: Mapping[Monomial, int]) -> Floats:
    column = np.zeros(len(rows))
    for monomial, value in terms.items():
        column[rows[tuple(map(int, monomial))]] = int(value.numerator) / int(value.denominator)
    return column


def _linear_map(constraint: Constraint, program: SosProgram, rows: Mapping[Monomial, int]) -> Any:
    images = (composed(constraint.claim, {monomial: Fraction(1)}).to_dict() for monomial in program.monomials)
    return scipy.sparse.csc_array(np.column_stack([_column(image, rows) for image in images] or [np.zeros(len(rows))]))


def _gram_map(block: GramBlock, rows: Mapping[Monomial, int]) -> Any:
    basis = np.array(block.basis)
    products = (basis[:, None] + basis).reshape(len(basis) ** 2, -1)
    matrix = scipy.sparse.csc_array((len(rows), len(products)))
    for shift, value in block.factor.items():
        places = [rows[monomial] for monomial in map(tuple, (products + shift).tolist())]
        matrix += scipy.sparse.csc_array(
            (np.full(len(places), float(value)), (places, range(len(places)))), matrix.shape
        )
    return matrix


def _chebyshev_factor(gram: Floats, block: GramBlock) -> Floats:
    spectrum, vectors = np.linalg.eigh(gram)
    basis = np.array(block.basis)
    size = basis.max() + 1
    powers = np.array([np.resize(np.r_[chebyshev.poly2cheb(row), np.zeros(size)], size) for row in np.eye(size)])
    change = powers[basis[:, None], basis].prod(axis=2)  # each monomial in Chebyshev polynomials
    return np.asarray(change.T @ vectors * np.sqrt(np.maximum(spectrum, 0)))
