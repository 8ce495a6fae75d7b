"""Planned sets without their measuring, and what to hold them against."""

from fractions import Fraction
from functools import cache

import numpy as np
import scipy.sparse as sparse
import sympy
from scipy.optimize import linprog

from dsps.compiler.algebra.enclosed import ball_of
from dsps.runtime.checkers.points import Points
from dsps.runtime.methods.polytope.planned.design import best_tube
from dsps.runtime.methods.polytope.planned.laws import laws_of
from dsps.runtime.methods.polytope.planned.resting import plant_at_rest
from dsps.runtime.methods.polytope.planned.result import result_of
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


def noiseless_reach(drift, drive, direction, force=0.5, steps=60):
    """The largest multiple of the direction that some inputs keep in the unit cube for so many steps, by HiGHS."""
    size, controls = drive.shape
    moves = sparse.kron(sparse.eye(steps, k=-1), drift * (np.abs(drift) > 1e-12)) - sparse.eye(steps * size)
    start = np.r_[drift @ direction, np.zeros((steps - 1) * size)][:, None]
    rows = sparse.hstack([start, moves, sparse.kron(sparse.eye(steps), drive * (np.abs(drive) > 1e-12))])
    bounds = [(0, 1 / np.abs(direction).max())] + [(-1, 1)] * (steps * size) + [(-force, force)] * (steps * controls)
    cost = -np.eye(1, len(bounds))[0]
    return linprog(cost, A_eq=rows, b_eq=np.zeros(steps * size), bounds=bounds, method="highs-ipm").x[0]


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
