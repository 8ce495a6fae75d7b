"""Which models an ellipsoid may suit."""

import numpy as np

from dsps.compiler.algebra.conditions import ALWAYS
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine.form import affine_form_of
from dsps.runtime.support.arrays import Floats, as_doubles, doubles

ON_CIRCLE = 1e-9  # a polytope about a slower spiral would need more facets than the search allows
_LONGEST_PERIOD, _BACK_AT_START = 240, 1e-7
_MOST_STATES, _MOST_STEPS = 16, 32  # for which the semidefinite program and the exact check take seconds


def may_have_ellipsoid(model: Model) -> bool:
    """Of an affine model."""
    if model.controls or len(model.states) > _MOST_STATES or any(mode.guard != ALWAYS for mode in model.modes):
        return False
    return sum(len(mode.steps) for mode in affine_form_of(model).modes) <= _MOST_STEPS and (
        np.abs(eigenvalues(model)).max() <= 1 + ON_CIRCLE
    )


def turns_forever(model: Model) -> bool:
    """Whether a step turns states that the safe set limits, so that no polytope or union of boxes can be proved.

    That takes an angle that never comes back, or one that is only enclosed.
    """
    if not may_have_ellipsoid(model):
        return False
    for step in (step for mode in affine_form_of(model).modes for step in mode.steps):
        matrix, radius = (as_doubles(part)[:, :-1] for part in step.matrix)
        values, vectors = np.linalg.eig(matrix)
        for value, vector in zip(values, vectors.T, strict=True):
            if abs(value) >= 1 - ON_CIRCLE and value.imag > _BACK_AT_START and _is_limited(model, vector):
                turns = np.exp(1j * np.angle(value) * np.arange(1, _LONGEST_PERIOD + 1))
                if np.abs(turns - 1).min() > _BACK_AT_START or radius[np.ix_(vector != 0, vector != 0)].any():
                    return True
    return False


def _is_limited(model: Model, vector: Floats) -> bool:
    moved = {symbol for symbol, entry in zip(model.safe.symbols, vector, strict=True) if entry}
    for constraint, plane in affine_form_of(model).safe.items():
        if plane:
            terms = doubles(ball.middle for ball in plane[:-1]) * vector
            if abs(terms.sum()) > ON_CIRCLE * np.abs(terms).sum():
                return True
        elif moved & constraint.expr.free_symbols:
            return True
    return False


def eigenvalues(model: Model) -> Floats:
    """Of every step. They are complex."""
    matrices = [as_doubles(step.matrix.middle)[:, :-1] for mode in affine_form_of(model).modes for step in mode.steps]
    if not np.isfinite(matrices).all():
        return np.array([np.inf])
    return np.asarray(np.linalg.eigvals(np.array(matrices)).ravel())
