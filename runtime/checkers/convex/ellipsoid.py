"""Checks in exact arithmetic that the ellipsoid (x - centre)' inverse(shape) (x - centre) <= 1 is safe and invariant.

Nothing here needs room to spare, so a set that a step only turns can be proved.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import flint
import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality
from dsps.compiler.algebra.enclosed import Ball
from dsps.compiler.algebra.functions import Enclosed
from dsps.compiler.algebra.linear import from_flint
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode
from dsps.compiler.targets.affine.form import AffineUpdate, BallMatrix, affine_form_of, matrix_of
from dsps.compiler.targets.affine.sets import is_exact, plane_of
from dsps.runtime.checkers.convex.facets import both_ways
from dsps.runtime.checkers.convex.plant import quadric_of
from dsps.runtime.checkers.convex.safety import SafeSet, spread_directions
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats, as_doubles

_ROOT_BITS = 80
_THIRDS = 80  # steps of a search by thirds, which reach the last place of a double
_MOST_SYMBOLIC_STATES = 8


@dataclass(frozen=True)
class ExactEllipsoid:
    """Of flint's rational matrices."""

    centre: Any
    shape: Any

    @cached_property
    def inverse(self) -> Any:
        return self.shape.inv()

    @cached_property
    def farthest(self) -> Any:
        """A column that bounds the sizes of (x, 1)."""
        sizes = [abs(c) + root_above(self.shape[axis, axis]) for axis, c in enumerate(self.centre.entries())]
        return column([*sizes, 1])

    @cached_property
    def factor(self) -> Floats:
        """About the matrix that takes the unit ball to the ellipsoid."""
        return np.asarray(np.linalg.cholesky(as_doubles(self.shape)), dtype=float)

    def is_proper(self) -> bool:
        """Positive definite, and doubles see that too."""
        if not (self.shape == self.shape.transpose() and is_semidefinite(self.shape) and self.shape.det()):
            return False
        try:
            return bool(np.isfinite(self.factor).all())
        except np.linalg.LinAlgError:
            return False

    def square(self, push: Any) -> Any:
        return (push.transpose() * self.inverse * push)[0, 0]

    def support(self, directions: Floats) -> Floats:
        rows = (column([rational(value) for value in row]).transpose() for row in directions.tolist())
        ends = ((row * self.centre)[0, 0] + root_above((row * self.shape * row.transpose())[0, 0]) for row in rows)
        return np.array([round_up(Fraction(int(end.p), int(end.q))) for end in ends])


def rational(value: Fraction | float) -> Any:
    return flint.fmpq(*value.as_integer_ratio())


def column(entries: Sequence[Any]) -> Any:
    return flint.fmpq_mat(len(entries), 1, list(entries))


def square_part(matrix: Any) -> Any:
    """Without the last column, which holds the constants."""
    return flint.fmpq_mat([row[:-1] for row in matrix.tolist()])


def root_above(square: Any) -> Any:
    """Exact for the square of a ratio."""
    whole = int(square.p) * int(square.q) << 2 * _ROOT_BITS
    return flint.fmpq(math.isqrt(whole - 1) + 1 if whole else 0, int(square.q) << _ROOT_BITS)


def is_semidefinite(symmetric: Any) -> bool:
    """Its eigenvalues are real, and det(t I + M) has no positive root just if no coefficient is negative."""
    return all(value >= 0 for value in (-symmetric).charpoly().coeffs())


def check_ellipsoid(model: Model, ellipsoid: ExactEllipsoid) -> None:
    if not ellipsoid.is_proper():
        raise NotProved("the ellipsoid's matrix is not positive definite")
    if not is_safe(model, ellipsoid):
        raise NotProved("the ellipsoid is not shown to lie in the safe set")
    for mode, affine in zip(model.modes, affine_form_of(model).modes, strict=True):
        if not (
            all(_step_keeps(step, ellipsoid) for step in affine.steps)
            or _flow_keeps(rates_of(model, mode), ellipsoid)
            or _only_turns(model, mode, ellipsoid)
        ):
            raise NotProved(f"mode `{mode.name}` is not shown to keep the ellipsoid")


def is_safe(model: Model, ellipsoid: ExactEllipsoid) -> bool:
    planes = affine_form_of(model).safe
    return all(_is_behind(plane, ellipsoid) for plane in planes.values() if plane) and all(
        _meets(model, constraint, ellipsoid) for constraint, plane in planes.items() if not plane
    )


def rates_of(model: Model, mode: Mode) -> Any | None:
    """The matrix of der(x) over (x, 1), if a step is the exact flow of that, with rational entries and no input."""
    symbols = model.safe.symbols
    rows = [row for rate in _flow_of(model, mode) if (row := plane_of(rate, symbols)) and is_exact(row)]
    return matrix_of(rows).middle if len(rows) == len(symbols) else None


def _flow_of(model: Model, mode: Mode) -> tuple[Expr, ...]:
    """Each state's rate, if a step is their exact flow and no input is held. Otherwise nothing."""
    plant, symbols = model.plant, model.safe.symbols
    if plant.sampling is None or plant.sampling.by_euler or len(plant.modes) != len(model.modes):
        return ()
    written = plant.modes[model.modes.index(mode)]
    if len(written.flowing) < len(symbols) or any(rate.free_symbols - set(symbols) for rate in written.updates):
        return ()
    return written.updates


def _step_keeps(step: AffineUpdate, ellipsoid: ExactEllipsoid) -> bool:
    """In the ellipsoid's own norm, the matrix's norm and the lengths of all that is added come to at most 1."""
    drift = step.matrix.middle * column([*ellipsoid.centre.entries(), 1]) - ellipsoid.centre
    doubt, length = step.matrix.radius * ellipsoid.farthest, flint.fmpq(0)
    for part in step.noise:
        mean = mean_push(part)
        drift += mean
        doubt += column([max(row) for row in part.radius.tolist()])
        length += max(root_above(ellipsoid.square(column(push) - mean)) for push in part.middle.transpose().tolist())
    length += root_above(ellipsoid.square(drift))
    length += sum(error * root_above(ellipsoid.inverse[axis, axis]) for axis, error in enumerate(doubt.entries()))
    matrix, shape = square_part(step.matrix.middle), ellipsoid.shape
    return bool(length <= 1) and is_semidefinite(shape * (1 - length) ** 2 - matrix * shape * matrix.transpose())


def mean_push(part: BallMatrix) -> Any:
    return column([sum(row) / len(row) for row in part.middle.tolist()])


def _flow_keeps(rates: Any | None, ellipsoid: ExactEllipsoid) -> bool:
    """Lyapunov: the centre is at rest, and the ellipsoid's norm never grows along the flow."""
    if rates is None or any((rates * column([*ellipsoid.centre.entries(), 1])).entries()):
        return False
    growth = square_part(rates) * ellipsoid.shape
    return is_semidefinite(-growth - growth.transpose())


def _only_turns(model: Model, mode: Mode, ellipsoid: ExactEllipsoid) -> bool:
    """Whether a step or flow leaves the ellipsoid's norm as it is, by the algebra of sines, cosines and roots."""
    if len(model.states) > _MOST_SYMBOLIC_STATES:
        return False
    centre = sympy.Matrix(list(map(from_flint, ellipsoid.centre.entries())))
    form = sympy.Matrix([list(map(from_flint, row)) for row in ellipsoid.inverse.tolist()])
    before = sympy.Matrix(model.safe.symbols) - centre
    if rates := _flow_of(model, mode):
        change = (before.T * form * sympy.Matrix(rates))[0]
    elif any(update.has(Enclosed) for update in mode.updates):
        return False
    else:
        after = sympy.Matrix(mode.updates) - centre
        change = (after.T * form * after - before.T * form * before)[0]
    constants = {call: sympy.Dummy() for call in change.atoms(sympy.Function) if not call.free_symbols}
    change = sympy.expand(sympy.numer(sympy.together(change.xreplace(constants))))
    for call, symbol in constants.items():
        if (square := _square_of(call, constants)) is not None:
            change = sympy.expand(sympy.rem(change, symbol**2 - square, symbol))
    return bool(change == 0)


def _square_of(call: Expr, constants: dict[Expr, Expr]) -> Expr | None:
    word = getattr(call, "word", None)
    if word == "sqrt" and call.args[0].is_Rational:
        return call.args[0]
    twins = (s for other, s in constants.items() if getattr(other, "word", None) == "cos" and other.args == call.args)
    return next((1 - cosine**2 for cosine in twins), None) if word == "sin" else None


def _is_behind(plane: Sequence[Ball], ellipsoid: ExactEllipsoid) -> bool:
    middle, radius = matrix_of([plane])
    room = -(middle * column([*ellipsoid.centre.entries(), 1]) + radius * ellipsoid.farthest)[0, 0]
    normal = square_part(middle)
    return bool(room >= 0 and (normal * ellipsoid.shape * normal.transpose())[0, 0] <= room**2)


def _meets(model: Model, constraint: Inequality, ellipsoid: ExactEllipsoid) -> bool:
    if quadric := quadric_of(constraint.expr, model.safe.symbols):
        return _is_in_quadric(matrix_of(quadric), ellipsoid)

    def fence(axes: Sequence[int]) -> tuple[Floats, Floats]:
        normals = spread_directions(ellipsoid.factor, axes)
        return normals, ellipsoid.support(normals)

    high, negated_low = np.split(ellipsoid.support(both_ways(len(model.states))), 2)
    return SafeSet(model).holds_curved(constraint, -negated_low, high, fence)


def about_centre(quadric: Any, centre: Any) -> Any:
    """The same quadric, over (x - centre, 1)."""
    size = centre.nrows()
    shift = flint.fmpq_mat(size + 1, size + 1)
    for axis, value in enumerate([*centre.entries(), 1]):
        shift[axis, axis], shift[axis, size] = 1, value
    return shift.transpose() * quadric * shift


def _is_in_quadric(quadric: BallMatrix, ellipsoid: ExactEllipsoid) -> bool:
    """The S-procedure: for some weight >= 0, the quadric is nowhere above weight (norm^2 - 1). Doubles pick it."""
    size, moved = ellipsoid.centre.nrows(), about_centre(quadric.middle, ellipsoid.centre)
    moved[size, size] += (ellipsoid.farthest.transpose() * quadric.radius * ellipsoid.farthest)[0, 0]
    if (depth := -moved[size, size]) <= 0:
        return False
    unit = np.eye(size + 1)
    unit[:size, :size] = ellipsoid.factor
    rounded, signs = unit.T @ as_doubles(moved / depth) @ unit, np.diag([*[1.0] * size, -1.0])
    low, high = 0.0, 1.0
    for _ in range(_THIRDS):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        at_left, at_right = (np.linalg.eigvalsh(weight * signs - rounded)[0] for weight in (left, right))
        low, high = (left, high) if at_left < at_right else (low, right)
    border = flint.fmpq_mat([*([*row, 0] for row in ellipsoid.inverse.tolist()), [*[0] * size, -1]])
    return any(is_semidefinite(border * (depth * rational(weight)) - moved) for weight in (1.0, high))
