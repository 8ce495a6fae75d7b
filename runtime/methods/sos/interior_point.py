"""A primal-dual interior-point method on the sampled form of a program (Löfberg and Parrilo, 2004).

Each polynomial identity is stated at interpolation points. Every constraint matrix then has rank one, and
the Schur complement is an elementwise square of a small product. The steps are Nesterov and Todd's, with
Mehrotra's corrector. Nothing here has to be right for a proof to be: the exact check decides.
"""

from collections.abc import Generator, Iterator
from contextlib import closing, nullcontext, suppress
from functools import cache

import numpy as np
import scipy.linalg
from threadpoolctl import ThreadpoolController

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.sos.program import Constraint, SosProgram
from dsps.runtime.checkers.sos.evaluation import basis_values, terms_values
from dsps.runtime.methods.sos.points import MOST_CHOSEN, interpolation_points
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.thread_pool import ThreadPool, core_count
from dsps.runtime.support.worker_process import WorkerProcess

_TRACE_PRICE = 1e-6  # keeps the Gram matrices small, and so the Schur complement well conditioned
_GAP_WEIGHT = 1e-2  # a gap costs a little volume, but a residual costs the proof
_MOST_STEPS = 80
_ROUNDS, _STEEP_ROUNDS = 2, 5  # of solving for a direction; an identity of very uneven size loses more to rounding
_MENDED = 1e-7
_PATIENCE = 6
_ROWS_AT_ONCE = 96
_THREADED_EQUATIONS = 1000
_MOST_UNPOLLED_WORK = 1e10  # a step of about half a second; longer ones run in a process that can be stopped


def memory_needed(program: SosProgram) -> float:
    sizes = [(len(c.equations), sum(len(block.basis) for block in c.blocks)) for c in program.constraints]
    held = sum(count * (count + 3 * ranks + 4 * len(program.monomials)) for count, ranks in sizes)
    chosen = max(len(c.equations) if c.like else min(len(c.equations), MOST_CHOSEN) for c in program.constraints)
    return 8.0 * (held + 8 * chosen**2)


def step_seconds(program: SosProgram) -> float:
    """Of counted work."""
    sizes = [len(block.basis) for constraint in program.constraints for block in constraint.blocks]
    return 5e-4 * len(sizes) + 2.5e-9 * sum(size**3 for size in sizes) + 3e-11 * program.work


def solve(program: SosProgram, budget: Budget, tolerance: float = 1e-7) -> SdpSolution:
    is_long = program.work > _MOST_UNPOLLED_WORK
    best, since, seconds = None, 0, step_seconds(program)
    with closing(WorkerProcess().items(_answers, (program,), budget) if is_long else _answers(program)) as answers:
        for answer in answers:
            spend(seconds)
            best, since = (answer, 0) if best is None or answer.error < best.error else (best, since + 1)
            share = np.log(max(best.error, tolerance)) / np.log(tolerance)
            budget.report(f"interior point, error {best.error:.0e}", share)
            if best.error < tolerance or (since >= _PATIENCE and best.error < 1e-2) or budget.stop_reason:
                break
    if best is None or not np.isfinite(best.error):
        budget.require_time("the semi-definite solver had an answer")
        raise SolveError("the semi-definite solver broke down; lower `degree`, or try --solver clarabel")
    return best


def _answers(program: SosProgram) -> Generator[SdpSolution, None, None]:
    with (
        _blas().limit(limits=1),  # numpy and scipy each bring a BLAS, whose threads would wait for each other
        ThreadPool() as workers,
        np.errstate(all="ignore"),
        suppress(np.linalg.LinAlgError),  # precision has run out, and the best point so far stands
    ):
        yield from _InteriorPoint(program).answers(workers)


class _Cone:
    """One Gram matrix X and its dual Z, kept as X = G diag(spectrum) G' and G' Z G = diag(spectrum)."""

    def __init__(self, values: Floats, weights: Floats) -> None:
        self.values, self.weights = values, weights
        self.scaling, self.spectrum = np.eye(values.shape[1]), np.ones(values.shape[1])
        self.scaled = values

    def sample(self, matrix: Floats) -> Floats:
        return np.asarray(self.weights * np.einsum("ij,ij->i", self.scaled @ matrix, self.scaled))

    def gather(self, duals: Floats) -> Floats:
        return self.scaled.T @ (self.scaled * (self.weights * duals)[:, None])

    def longest_step(self, direction: Floats) -> float:
        root = np.sqrt(self.spectrum)
        return float(1 / max(-np.linalg.eigvalsh(direction / root / root[:, None])[0], 1e-12))

    def move(self, primal: Floats, dual: Floats) -> None:
        left, right = (np.linalg.cholesky(np.diag(self.spectrum) + change) for change in (primal, dual))
        _, self.spectrum, turn = np.linalg.svd(right.T @ left)
        self.scaling = self.scaling @ left @ turn.T / np.sqrt(self.spectrum)
        self.scaled = self.values @ self.scaling


class _Identity:
    """At each point: the cones' samples - linear . unknowns = constant."""

    def __init__(self, cones: list[_Cone], linear: Floats, constant: Floats) -> None:
        self.cones, self.linear, self.constant = cones, linear, constant
        self.duals, self._schur = np.zeros(len(constant)), np.zeros((len(constant),) * 2)

    def factorise(self, workers: ThreadPool) -> None:
        count = len(self.constant)
        for jitter in (1e-15, 1e-13, 1e-11, 1e-9):
            workers.map(self._fill_schur, range(0, count, _ROWS_AT_ONCE))
            self._schur[np.diag_indices(count)] *= 1 + jitter
            with _blas().limit(limits=_factorising_threads()) if count > _THREADED_EQUATIONS else nullcontext():
                self._lower, failed = scipy.linalg.lapack.dpotrf(self._schur.T, lower=1, overwrite_a=1, clean=0)
            if not failed:
                self.reduced = self.half_solve(self.linear)
                return
        raise np.linalg.LinAlgError

    def _fill_schur(self, first: int) -> None:
        """Some rows of the upper triangle: few enough to stay in the cache."""
        rows = slice(first, first + _ROWS_AT_ONCE)
        target = self._schur[rows, first:]
        for index, cone in enumerate(self.cones):
            part = cone.scaled[rows] @ cone.scaled[first:].T
            part *= part
            if index:
                part *= cone.weights[rows, None]
                part *= cone.weights[first:]
                target += part
            else:  # the claim's own square, whose weights are 1
                target[:] = part

    def half_solve(self, right: Floats, transposed: bool = False) -> Floats:
        return np.asarray(
            scipy.linalg.solve_triangular(self._lower, right, trans=int(transposed), lower=True, check_finite=False)
        )


class _InteriorPoint:
    def __init__(self, program: SosProgram) -> None:
        self._count, self._price = (
            len(program.monomials),
            program.price or 1,
        )  # the last unknown is the shortfall's cost
        self._costs = np.array([*program.objective, *[1] * bool(program.price)], dtype=float)
        self._identities = [_sampled(constraint, program) for constraint in program.constraints]
        self._shown = len(self._identities)
        self._rounds = _STEEP_ROUNDS if any(constraint.like for constraint in program.constraints) else _ROUNDS
        if program.price:
            unit = np.eye(len(self._costs))[-1:]
            self._identities.append(_Identity([_Cone(np.ones((1, 1)), np.ones(1))], unit, np.zeros(1)))
        self._cones = [(identity, cone) for identity in self._identities for cone in identity.cones]
        self._unknowns = np.zeros(len(self._costs))

    def answers(self, workers: ThreadPool) -> Iterator[SdpSolution]:
        rank = sum(len(cone.spectrum) for _, cone in self._cones)
        for _ in range(_MOST_STEPS):
            primal = [
                i.constant
                + i.linear @ self._unknowns
                - sum(cone.weights * (cone.scaled**2 @ cone.spectrum) for cone in i.cones)
                for i in self._identities
            ]
            dual = [
                _TRACE_PRICE * c.scaling.T @ c.scaling - c.gather(i.duals) - np.diag(c.spectrum) for i, c in self._cones
            ]
            free = -self._costs - sum(i.linear.T @ i.duals for i in self._identities)
            gap = sum(cone.spectrum @ cone.spectrum for _, cone in self._cones)
            yield self._answer(
                float(max(*(np.abs(part).max() for part in primal), _GAP_WEIGHT * max(gap, np.abs(free).max())))
            )
            for identity in self._identities:
                identity.factorise(workers)
            self._border = np.linalg.qr(np.vstack([identity.reduced for identity in self._identities]), mode="r")
            aims = [-np.diag(cone.spectrum) for _, cone in self._cones]
            _, _, ups, downs = self._direction(primal, dual, free, aims, _ROUNDS)
            forward, back = (min(1.0, self._longest(changes)) for changes in (ups, downs))
            hoped = sum(
                np.vdot(np.diag(cone.spectrum) + forward * up, np.diag(cone.spectrum) + back * down)
                for (_, cone), up, down in zip(self._cones, ups, downs, strict=True)
            )
            centre = gap / rank * np.clip(hoped / gap, 1e-3, 1) ** max(1, 3 * min(forward, back) ** 2)
            aims = [
                (2 * np.diag(centre - cone.spectrum**2) - up @ down - down @ up)
                / np.add.outer(cone.spectrum, cone.spectrum)
                for (_, cone), up, down in zip(self._cones, ups, downs, strict=True)
            ]
            unknowns, duals, ups, downs = self._direction(primal, dual, free, aims, self._rounds)
            caution = 0.9 + 0.08 * min(forward, back)
            forward, back = (min(1.0, caution * self._longest(changes)) for changes in (ups, downs))
            self._unknowns += forward * unknowns
            for identity, change in zip(self._identities, duals, strict=True):
                identity.duals += back * change
            for (_, cone), up, down in zip(self._cones, ups, downs, strict=True):
                cone.move(forward * up, back * down)

    def _longest(self, changes: list[Floats]) -> float:
        return min(cone.longest_step(change) for (_, cone), change in zip(self._cones, changes, strict=True))

    def _direction(
        self, primal: list[Floats], dual: list[Floats], free: Floats, aims: list[Floats], rounds: int
    ) -> tuple[Floats, list[Floats], list[Floats], list[Floats]]:
        """Changes of the unknowns, the duals, each X and each Z. Later rounds mend the factor's rounding."""
        identities = self._identities
        unknowns, duals = np.zeros(len(free)), [np.zeros(len(i.duals)) for i in identities]
        ups = {cone: aim - residual for (_, cone), aim, residual in zip(self._cones, aims, dual, strict=True)}
        for done in range(rounds):
            residuals = [
                left + i.linear @ unknowns - sum(cone.sample(ups[cone]) for cone in i.cones)
                for i, left in zip(identities, primal, strict=True)
            ]
            if done >= _ROUNDS and max(np.abs(residual).max() for residual in residuals) < _MENDED:
                break
            halves = [i.half_solve(residual) for i, residual in zip(identities, residuals, strict=True)]
            missing = free - sum(
                i.linear.T @ d + i.reduced.T @ h for i, d, h in zip(identities, duals, halves, strict=True)
            )
            unknowns += (change := scipy.linalg.cho_solve((self._border, False), missing, check_finite=False))
            for identity, total, half in zip(identities, duals, halves, strict=True):
                total += (step := identity.half_solve(half + identity.reduced @ change, transposed=True))
                for cone in identity.cones:
                    ups[cone] = ups[cone] + cone.gather(step)
        return (unknowns, duals, list(ups.values()), [aim - up for aim, up in zip(aims, ups.values(), strict=True)])

    def _answer(self, error: float) -> SdpSolution:
        factors = [[c.scaling * np.sqrt(c.spectrum) for c in i.cones] for i in self._identities[: self._shown]]
        coefficients, shortfall = (
            self._unknowns[: self._count].copy(),
            float(self._unknowns[self._count :].sum()) / self._price,
        )
        return SdpSolution(coefficients, shortfall, factors, float(self._costs @ self._unknowns), error)


def _sampled(constraint: Constraint, program: SosProgram) -> _Identity:
    claim, points = constraint.claim, interpolation_points(constraint)
    linear = np.zeros((len(points), len(program.monomials) + bool(program.price)))
    for weight, arguments, _ in claim.composites:
        at = np.column_stack([terms_values(points, argument) for argument in arguments])
        linear[:, : len(program.monomials)] += terms_values(points, weight)[:, None] * basis_values(
            at, program.monomials
        )
    linear[:, len(program.monomials) :] = constraint.may_fall_short / (program.price or 1)
    cones = [
        _Cone(basis_values(points, basis, as_chebyshev=True), terms_values(points, factor))
        for factor, basis in constraint.blocks
    ]
    return _Identity(cones, linear, terms_values(points, claim.constant) - float(constraint.margin))


def _factorising_threads() -> int:
    """One core is left free. BLAS threads spin for one another, which is ten times slower if any has to wait."""
    return max(core_count() - 1, 1)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
