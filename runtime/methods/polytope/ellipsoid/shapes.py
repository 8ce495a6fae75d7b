"""Proposes ellipsoids in rationals. The checker decides.

Along the modes of a step that do not shrink, invariance is an equation, with no room for a solver's error. It is linear
in the shape, so its solutions are found exactly, and a semidefinite program only chooses among them.
"""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np
import scipy.linalg

from dsps.compiler.algebra.scaling import scaling_near
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine.form import BallMatrix, affine_form_of, matrix_of
from dsps.runtime.checkers.convex.ellipsoid import (
    ExactEllipsoid,
    about_centre,
    column,
    mean_push,
    rates_of,
    rational,
    square_part,
)
from dsps.runtime.checkers.convex.plant import quadric_of
from dsps.runtime.methods.polytope.ellipsoid.applicability import ON_CIRCLE, eigenvalues
from dsps.runtime.support.arrays import Floats, as_doubles

_MARGIN = 1e-7  # of the shape, where a step shrinks it: above the solver's tolerance
_NOISE_SHARES = (0.03, 0.3, 0.6, 0.9)  # of the slowest mode's shrinking, that is left to the noise
_SIMPLE = 10**6  # the largest denominator of a ratio that a user may have meant
_WIDEST = 1e6  # times the scale, where the safe set has no bound


class _AffineMap(NamedTuple):
    """A step, or a flow's rates, over (x, 1) and with the noise's mean."""

    matrix: Any
    is_flow: bool
    is_exact: bool
    noise: tuple[BallMatrix, ...] = ()

    def loss(self, shape: Any, matrix: Any, rate: Any = 1) -> Any:
        """Semidefinite if the motion keeps the shape. For flint's matrices, with `*`."""
        moved = matrix * shape
        return -moved - moved.transpose() if self.is_flow else shape * rate**2 - moved * matrix.transpose()


def proposals(model: Model) -> Iterator[ExactEllipsoid]:
    """Each is still to be scaled to the safe set."""
    motions = list(_motions(model))
    middle, radii = (list(map(rational, part)) for part in scaling_near(model.safe.limits))
    centre, size = _equilibrium(motions, column(middle)), len(radii)
    scale = flint.fmpq_mat([[radius * int(i == j) for j in range(size)] for i, radius in enumerate(radii)])
    slack = 1 - np.abs(eigenvalues(model)).max()
    is_noisy = any(any(part.middle.entries()) for motion in motions for part in motion.noise)
    for share in _NOISE_SHARES if is_noisy and slack > 0 else (0.0,):
        if (shape := _largest(model, motions, centre, scale, 1 - share * slack)) is not None:
            yield ExactEllipsoid(centre, scale * shape * scale)
    step = square_part(affine_form_of(model).modes[0].steps[0].matrix.middle)
    for units in (scale**0, scale):
        for shape in _plain_shapes(as_doubles(units.inv() * step * units)):
            yield ExactEllipsoid(centre, units * shape * units)


def _motions(model: Model) -> Iterator[_AffineMap]:
    for mode, affine in zip(model.modes, affine_form_of(model).modes, strict=True):
        if (rates := rates_of(model, mode)) is not None:
            yield _AffineMap(rates, True, True)
            continue
        for matrix, noise in affine.steps:
            middle = flint.fmpq_mat(matrix.middle)
            for axis, push in (pair for part in noise for pair in enumerate(mean_push(part).entries())):
                middle[axis, middle.ncols() - 1] += push
            yield _AffineMap(middle, False, not any(matrix.radius.entries()), noise)


def _equilibrium(motions: list[_AffineMap], middle: Any) -> Any:
    """The state that all the motions leave at rest, or else the first; the nearest to the middle, if there are many."""
    size, rows = middle.nrows(), []
    for motion in motions:
        change = flint.fmpq_mat(motion.matrix)
        for axis in range(0 if motion.is_flow else size):
            change[axis, axis] -= 1
        rows += change.tolist()
    for echelon, rank in (flint.fmpq_mat(chosen).rref() for chosen in (rows, rows[:size])):
        if rank and any(echelon.tolist()[rank - 1][:-1]):
            equations = flint.fmpq_mat(echelon.tolist()[:rank])
            slopes, misses = square_part(equations), equations * column([*middle.entries(), 1])
            rest = middle - slopes.transpose() * (slopes * slopes.transpose()).solve(misses)
            return rest if all(motion.is_exact for motion in motions) else _simplest(as_doubles(rest))
    return middle


def _simplest(values: Floats) -> Any:
    """Simple ratios, where they are as near as rounding."""

    def simple(value: float) -> Any:
        near = Fraction(value).limit_denominator(_SIMPLE)
        return rational(near if abs(near - value) <= ON_CIRCLE * np.abs(values).max() else value)

    return flint.fmpq_mat([list(map(simple, row)) for row in values.tolist()])


def _plain_shapes(matrix: Floats) -> Iterator[Any]:
    """For a step that turns by an enclosed angle, or that shrinks too slowly for the solver."""
    vectors = np.linalg.eig(matrix)[1]
    shapes = [(vectors @ vectors.conj().T).real]
    with warnings.catch_warnings(), suppress(np.linalg.LinAlgError):
        warnings.simplefilter("ignore")  # that it is ill conditioned
        shapes.append(scipy.linalg.solve_discrete_lyapunov(matrix, np.eye(len(matrix))))
    for shape in shapes:
        if np.isfinite(shape).all() and shape[0, 0] > 0:
            yield _simplest((shape + shape.T) / (2 * shape[0, 0]))


def _null_space(matrix: Any) -> list[list[Any]]:
    echelon, rank = matrix.rref()
    rows = {next(place for place, value in enumerate(row) if value): row for row in echelon.tolist()[:rank]}
    places = range(matrix.ncols())
    return [[-rows[p][free] if p in rows else int(p == free) for p in places] for free in places if free not in rows]


def _undamped_basis(motion: _AffineMap, matrix: Any) -> list[list[Any]]:
    """A basis of the directions along which the motion never shrinks. It is rational, if the motion is stable."""
    size, basis = matrix.nrows(), []
    for factor, _ in matrix.charpoly().factor()[1] if motion.is_exact else ():
        # Roots on the circle come with their inverses, and roots on the imaginary axis with their negatives.
        terms = factor.coeffs()
        mirrored = [term * (-1) ** power for power, term in enumerate(terms)] if motion.is_flow else terms[::-1]
        if terms in (mirrored, [-term for term in mirrored]):
            value = flint.fmpq_mat(size, size)
            for term in reversed(terms):
                value = value * matrix + matrix**0 * term
            basis += _null_space(value.transpose())
    return basis


def _solutions(motions: list[_AffineMap], matrices: list[Any], lasting: list[list[list[Any]]]) -> list[Any]:
    """A basis of the symmetric shapes that lose nothing along the lasting directions."""
    size, units = matrices[0].nrows(), []
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        units.append(unit := flint.fmpq_mat(size, size))
        unit[i, j] = unit[j, i] = 1
    equations = [
        [
            entry
            for motion, matrix, directions in zip(motions, matrices, lasting, strict=True)
            if directions
            for entry in (flint.fmpq_mat(directions) * motion.loss(unit, matrix)).entries()
        ]
        for unit in units
    ]
    if not equations[0]:
        return units
    return [_combined(units, weights) for weights in _null_space(flint.fmpq_mat(equations).transpose())]


def _combined(shapes: list[Any], weights: list[Any]) -> Any:
    return sum((shape * weight for shape, weight in zip(shapes, weights, strict=True) if weight), shapes[0] * 0)


def _largest(model: Model, motions: list[_AffineMap], centre: Any, scale: Any, rate: float) -> Any | None:
    """The shape of greatest volume, in scaled units, that the steps shrink to `rate` of its size."""
    import cvxpy

    size, matrices = scale.nrows(), [scale.inv() * square_part(motion.matrix) * scale for motion in motions]
    lasting = [_undamped_basis(*pair) for pair in zip(motions, matrices, strict=True)]
    if not (basis := _solutions(motions, matrices, lasting)):
        return None
    basis = [shape / max(map(abs, shape.entries())) for shape in basis]
    weights = cvxpy.Variable(len(basis))

    def linear(parts: list[Floats]) -> Any:
        matrix = cvxpy.reshape(np.array(parts).reshape(len(parts), -1).T @ weights, parts[0].shape, order="C")
        return (matrix + matrix.T) / 2

    shapes = list(map(as_doubles, basis))
    shape = linear(shapes)
    limits = [shape << _WIDEST**2 * np.eye(size)] if not model.safe.has_box or model.safe.window else []
    for seen in _constraint_matrices(model, centre, scale):
        limits.append(linear([seen @ part @ seen.T for part in shapes]) << np.eye(len(seen)))
    for motion, matrix, directions in zip(motions, matrices, lasting, strict=True):
        rest = scipy.linalg.null_space(as_doubles(flint.fmpq_mat(directions))) if directions else np.eye(size)
        if rest.size:
            losses = np.array([rest.T @ as_doubles(motion.loss(part, matrix, rational(rate))) @ rest for part in basis])
            losses /= np.abs(losses).max() or 1.0
            limits.append(linear(list(losses)) >> _MARGIN * cvxpy.trace(shape) * np.eye(rest.shape[1]))
        limits += [shape >> np.outer(push, push) for push in _noise_points(motion, scale, rate)]
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(shape)), limits)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the answer may be inaccurate
            problem.solve(cvxpy.CLARABEL)
    except cvxpy.SolverError:
        return None
    return None if weights.value is None else _combined(basis, list(map(rational, weights.value.tolist())))


def _constraint_matrices(model: Model, centre: Any, scale: Any) -> Iterator[Floats]:
    """Matrices W over the scaled distance z from the centre. The safe set is about where each |W z| <= 1."""
    units, at = as_doubles(scale), as_doubles(centre)[:, 0]
    for row, ends, middle in zip(units, model.safe.limits, at, strict=True):
        if (room := min(middle - ends[0], ends[1] - middle)) > 0 and np.isfinite(room):
            yield row[None] / room
    for constraint in model.safe.constraints:
        if not (quadric := quadric_of(constraint.expr, model.safe.symbols)):
            continue
        moved = as_doubles(about_centre(matrix_of(quadric).middle, centre))
        if (depth := -moved[-1, -1]) > 0:
            slopes = moved[-1, :-1] @ units / depth
            values, vectors = np.linalg.eigh(units @ moved[:-1, :-1] @ units / depth)
            yield np.vstack([2 * slopes, (vectors * np.sqrt(values.clip(0))).T[values > 0]])


def _noise_points(motion: _AffineMap, scale: Any, rate: float) -> Iterator[Floats]:
    """Points that the ellipsoid must hold, so that the noise takes no more than the room that `rate` leaves."""
    parts = [as_doubles(scale.inv() * part.middle).T for part in motion.noise]
    parts = [part - part.mean(axis=0) for part in parts]
    lengths = [np.linalg.norm(part, axis=1).max() for part in parts]
    for part, length in zip(parts, lengths, strict=True):
        if length and rate < 1:
            yield from part * sum(lengths) / (length * (1 - rate)) * (1 + np.sqrt(_MARGIN))
