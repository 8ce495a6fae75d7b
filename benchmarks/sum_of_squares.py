"""The sampled solver against those that cvxpy drives, on the same programs; and the shares that are proved."""

import multiprocessing

from common import alone, example, row, solved, table, timed
from support.models import KNOWN

from dsps.compiler.targets.sos.program import Formulation
from dsps.runtime.methods.sos.backends import choose_backend
from dsps.runtime.support.budget import Budget

PATIENCE = 30  # seconds
PAPER = {"form": "paper", "multiplier_degree": 10, "safe_multiplier_degree": 10}


def solve_program(name, degree, solver):
    backend, program = choose_backend(solver), Formulation(example(name), PAPER).program(degree)
    backend.solve(Formulation(example("sign_flip"), {}).program(2), Budget())  # imports are not the solver's time
    answer, seconds = timed(lambda: backend.solve(program, Budget()))
    return f"{seconds:.2f}", f"{answer.objective:.4f}"


if __name__ == "__main__":
    table("the paper's program", "solver", "s", "objective")
    for name, degree in (("predator_prey", 10), ("switched_quadratic", 8)):
        for solver in ("sampled", "clarabel", "scs"):
            try:
                cells = alone(solve_program, name, degree, solver, patience=PATIENCE + 4)[0]
            except multiprocessing.TimeoutError:
                cells = f"over {PATIENCE}", ""
            row(f"{name}, degree {degree}", solver, *cells)

    table("model", "degree", "guarantee", "invariant itself", "share of the maximal set", "s")
    degrees = {
        "predator_prey": 10,
        "noisy_predator_prey": 8,
        "switched_quadratic": 8,
        "tube_mpc": None,
        "seven_state": 4,
    }
    for name, degree in degrees.items():
        found = solved(name, "sos", {"degree": degree, "solver": "sampled"})
        share = f"{found['volume'] / KNOWN[name][0]:.1%}" if found["volume"] else "empty"
        row(name, found["settings"]["degree"], found["guarantee"], found["invariant"], share, f"{found['seconds']:.1f}")
