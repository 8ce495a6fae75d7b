"""Planned sets without their measuring, and what to hold them against."""

from fractions import Fraction
from functools import cache

import clarabel
import numpy as np
import scipy.sparse as sparse
import sympy

from dsps.compiler.algebra.enclosed import ball_of
from dsps.runtime.checkers.points import Points
from dsps.runtime.methods.polytope.planned.design import best_tube
from dsps.runtime.methods.polytope.planned.feedback import laws_of
from dsps.runtime.methods.polytope.planned.result import result_of
from dsps.runtime.methods.polytope.planned.scaling import plant_at_rest
from dsps.runtime.support.budget import Budget


@cache
def planned(model):
    plant = plant_at_rest(model)
    return result_of(model, best_tube(plant, laws_of(plant, Budget()), Budget())[0])


def border(holds, start, end, halvings=32):
    """The last point of the segment that a convex set holds."""
    low, high = 0.0, 1.0
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(start + middle * (end - start))[0] else (low, middle)
    return start + low * (end - start)


def _banded(matrix):
    return sparse.csr_matrix(matrix * (np.abs(matrix) > 1e-12))


def noiseless_reach(drift, drive, direction, force=0.5, steps=60):
    """The largest multiple of the direction that some inputs keep in the unit cube for so many steps."""
    size, controls = drive.shape
    moves = sparse.kron(sparse.eye(steps, k=-1), _banded(drift), "csr") - sparse.eye(steps * size)
    start = np.r_[drift @ direction, np.zeros((steps - 1) * size)][:, None]
    rows = sparse.hstack([start, moves, sparse.kron(sparse.eye(steps), _banded(drive), "csr")])
    ends = np.r_[1 / np.abs(direction).max(), np.ones(steps * size), np.full(steps * controls, force)]
    unit, settings = sparse.eye(len(ends)), clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(steps * size), clarabel.NonnegativeConeT(2 * len(ends))]
    rows, limits = sparse.vstack([rows, unit, -unit], "csc"), np.r_[np.zeros(steps * size), ends, ends]
    no_squares, cost = sparse.csc_matrix(unit.shape), -np.eye(1, len(ends))[0]
    found = clarabel.DefaultSolver(no_squares, cost, rows, limits, cones, settings).solve()
    assert found.status == clarabel.SolverStatus.Solved
    return found.x[0]


@cache
def exact_step(model):
    """The one mode's matrix over the states, controls, disturbances and 1. An enclosed entry is good to 24 digits."""
    rows = []
    for update in model.modes[0].updates:
        update = sympy.expand(update)
        terms = [*(update.coeff(symbol) for symbol in model.symbols), update.subs(dict.fromkeys(model.symbols, 0))]
        rows.append([ball_of(term).middle for term in terms])
    return np.array(rows)


def is_member(region, values):
    return bool(Points.of_fractions([list(map(Fraction, values))], len(values)).membership(region).possibly[0])
