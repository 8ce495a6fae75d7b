"""The sampled solver against those that cvxpy drives, on the same programs; and the shares that are proved."""

import multiprocessing
import os

from common import alone, example, row, table, timed
from support.models import KNOWN, plant

import dsps
from dsps.compiler.targets.sos.program import Formulation
from dsps.runtime.methods.sos.backends import choose_backend
from dsps.runtime.support.budget import Budget

PATIENCE = 30  # seconds
PAPER = {"form": "paper", "multiplier_degree": 10, "safe_multiplier_degree": 10}
DEGREES = {"predator_prey": 10, "noisy_predator_prey": 8, "switched_quadratic": 8, "tube_mpc": None}
SEVEN_STATE_VOLUME = 2.7  # by simulation
MAPS = {
    "two disturbances": """
        state x, y; safe x, y in [-1, 1]; disturbance d, e in [-0.01, 0.01]
        x' = -0.6*x + 0.2*y + 2.5*y^2 + d; y' = 0.3*x + 0.5*y - 2*x^2 + x*y + e
    """,
    "a large disturbance": """
        state x, y; safe x, y in [-3, 3]; disturbance d in [-0.08, 0.08]
        x' = 0.5*x - 0.4*y + 0.9*y^2 + d; y' = 0.4*x + 0.3*y - 0.8*x*y + 0.5*x^2
    """,
    "awkward units, off the origin": """
        state P, T; safe P in [90000, 120000] and T in [0.0039, 0.0042]
        let x = (P - 101325)/2500; let y = (T - 0.004)/0.00002
        P' = 101325 + 2500*(0.3*x - 0.8*y + 0.9*x*y); T' = 0.004 + 0.00002*(0.7*x + 0.4*y - 0.8*x^2)
    """,
    "two rests": "state x, y; safe x, y in [-4, 4]; x' = 1.25*x - 0.5*x*y; y' = 0.3*y + 0.5*x^2",
    "a closed curve, no stable rest": "state x, y; safe x, y in [-1, 2]; x' = y; y' = 2.1*y*(1 - x)",
}
LARGER = [
    """
    state a, b, c, e; safe a, b, c, e in [-2, 2]
    a' = 0.6*a + 0.3*b + b*c; b' = -0.4*a + 0.7*b + e^2; c' = 0.5*c + a^2 - 0.5*b*e; e' = -0.6*e + 0.2*c + a*b
    """,
    """
    state a, b, c, e, g; safe a, b, c, e, g in [-3, 3]
    a' = a + 0.1*b; b' = b + 0.1*(-a - 0.8*b + a^2 + 0.5*c)
    c' = c + 0.1*e; e' = e + 0.1*(-2*c - e + a*c + g); g' = g + 0.1*(-g + b*e)
    """,
    """
    state a, b, c, e, g, h; safe a, b, c, e, g, h in [-2, 2]
    a' = 0.6*a + 0.3*b + b*c; b' = -0.4*a + 0.7*b + e^2; c' = 0.5*c + a^2 - 0.5*b*h
    e' = -0.6*e + 0.2*c + a*g; g' = 0.8*g - 0.3*h + c*e; h' = 0.3*g + 0.5*h - a*b
    """,
]


def by_sos(model, **settings):
    """The result, and its CPU seconds with those of the solver's own process."""
    before = sum(os.times()[:4])
    result = dsps.solve(model, "sos", solver="sampled", **settings)
    return result, sum(os.times()[:4]) - before


def solve_program(name, degree, solver):
    backend, program = choose_backend(solver), Formulation(example(name), PAPER).program(degree)
    backend.solve(Formulation(example("sign_flip"), {}).program(2), Budget())  # imports are not the solver's time
    answer, seconds = timed(lambda: backend.solve(program, Budget()))
    return f"{seconds:.2f}", f"{answer.objective:.4f}"


def solvers():
    table("the paper's program", "solver", "s", "objective")
    for name, degree in (("predator_prey", 10), ("switched_quadratic", 8)):
        for solver in ("sampled", "clarabel", "scs"):
            try:
                cells = alone(solve_program, name, degree, solver, patience=PATIENCE + 4)[0]
            except multiprocessing.TimeoutError:
                cells = f"over {PATIENCE}", ""
            row(f"{name}, degree {degree}", solver, *cells)


def examples():
    table("model", "degree", "guarantee", "invariant itself", "share of the maximal set", "CPU s")
    for name in (*DEGREES, "seven_state"):
        result, seconds = by_sos(example(name), degree=DEGREES.get(name))
        share = result.volume / (KNOWN[name][0] if name in DEGREES else SEVEN_STATE_VOLUME)
        row(name, result.settings["degree"], result.guarantee, result.invariant, f"{share:.1%}", f"{seconds:.1f}")


def small_sets():
    table("model", "outer bound / safe set", "degree", "invariant itself", "share of the outer bound", "CPU s")
    models = {name: plant(name) for name in ("narrow_basin", "turning_map")}
    for name, model in (models | {name: dsps.loads(text) for name, text in MAPS.items()}).items():
        outer = dsps.solve(model, "pave", gap=5e-4, time_limit=5).outer_volume
        result, seconds = by_sos(model)
        degree, share = result.settings["degree"], f"{result.volume / outer:.0%}"
        row(name, f"{outer / result.safe_volume:.0%}", degree, result.invariant, share, f"{seconds:.0f}")


def more_states():
    table("states", "degree", "invariant itself", "volume", "by funnel", "share", "CPU s")
    for model in map(dsps.loads, LARGER):
        (result, seconds), funnel = by_sos(model), dsps.solve(model, "funnel", time_limit=30)
        volumes = (f"{found.volume:.3g} ± {found.volume_error:.1g}" for found in (result, funnel))
        share = f"{result.volume / funnel.volume:.0%}"
        row(len(model.states), result.settings["degree"], result.invariant, *volumes, share, f"{seconds:.0f}")


if __name__ == "__main__":
    solvers()
    examples()
    small_sets()
    more_states()
