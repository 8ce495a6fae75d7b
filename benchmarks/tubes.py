"""Maximal and minimal robust invariant sets, beside ampyc's (the extra `benchmarks`), which are not proved."""

import contextlib
import io
import logging
import multiprocessing
import sys
from functools import partial
from importlib.util import find_spec
from types import SimpleNamespace

import control
import numpy as np
from common import alone, row, table, timed

import dsps

GAP = 0.01
PATIENCE = 13  # seconds for one call of ampyc's, with its imports


def closed(A, B, Q, R):
    A, B = np.array(A, dtype=float), np.array(B, dtype=float)
    return A - B @ control.dlqr(A, B, Q, R)[0]


def chain(masses):
    """Unit masses on springs, with a force on every other one, sampled at 0.3 and under LQR."""
    springs, zeros = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1), np.zeros((masses, masses))
    rates = np.block([[zeros, np.eye(masses)], [-springs, -0.1 * springs]])
    forces = np.vstack([zeros, np.eye(masses)])[:, ::2]
    sampled = control.ss(rates, forces, np.eye(2 * masses), 0).sample(0.3)
    return closed(sampled.A, sampled.B, np.eye(2 * masses), np.eye(forces.shape[1]))


# The closed loop, and the bound on each state's noise.
PLANTS = {
    "double integrator": (closed([[1, 1], [0, 1]], [[0.5], [1]], np.eye(2), 0.01), 0.1),
    "tube": (closed([[1, 0.2, -1], [0, 1, -0.2], [0, 0, 0.6]], [[0], [0], [0.6]], np.diag([1, 1, 0.1]), 0.1), 5),
    **{f"chain of {2 * masses} states": (chain(masses), 0.002) for masses in (2, 3, 10)},
}


def theirs(name, accuracy):
    """The facets and seconds of the maximal set in the unit box, or with an accuracy, of the minimal set."""
    sys.modules["mosek"] = None  # ampyc leaves the solver to cvxpy, which picks MOSEK even with no licence
    logging.disable(logging.WARNING)  # that GLPK is missing
    from ampyc.utils import Polytope, compute_mrpi, eps_min_RPI

    matrix, noise = PLANTS[name]
    sides, none = np.vstack([np.eye(len(matrix)), -np.eye(len(matrix))]), np.zeros((len(matrix), 1))
    safe, pushes = (Polytope(sides, np.full(len(sides), size)) for size in (1.0, float(noise)))
    system = SimpleNamespace(A=matrix, B=none, W=pushes)
    with contextlib.redirect_stdout(io.StringIO()):
        if accuracy is None:
            found, seconds = timed(lambda: compute_mrpi(safe, matrix, pushes, max_iter=500))
        else:
            found, seconds = timed(lambda: eps_min_RPI(system, none.T, accuracy, s_max=500)[0])
    return len(found.b), seconds


def beside(name, ours, accuracy=None):
    if not find_spec("ampyc"):
        return "", "not installed", ""
    try:
        facets, seconds = alone(theirs, name, accuracy, patience=PATIENCE)[0]
    except multiprocessing.TimeoutError:
        return "", f"stopped at {PATIENCE}", ""
    return facets, f"{seconds:.2f}", f"{seconds / ours:.1f}"


def model(name, **keywords):
    matrix, noise = PLANTS[name]
    return dsps.from_matrices(matrix, disturbance=(-noise, noise), **keywords)


if __name__ == "__main__":
    for warm_up in (dsps.minimal, dsps.solve):
        warm_up(model("double integrator", safe=(-2, 2)))

    table("maximal set", "facets", "dsps, s", "compute_mrpi's facets", "its s", "ratio")
    for name in ("double integrator", "chain of 4 states"):
        result, seconds = timed(partial(dsps.solve, model(name, safe=(-1, 1)), "polytope"))
        row(name, result.facets, f"{seconds:.3f}", *beside(name, seconds))

    table("minimal set, to 1%", "images", "facets", "dsps, s", "eps_min_RPI's facets", "its s", "ratio")
    for name, (matrix, _) in PLANTS.items():
        result, seconds = timed(partial(dsps.minimal, model(name), GAP))
        # Its accuracy is absolute; 1% of the widest state asks less of it than the gap does. It lists vertices.
        peer = beside(name, seconds, GAP * result.bounds.max()) if len(matrix) <= 4 else ("", "not tried", "")
        row(name, result.terms, result.facets or "not listed", f"{seconds:.3f}", *peer)
