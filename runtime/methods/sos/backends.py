"""The semi-definite solvers, behind one interface."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dsps.compiler.targets.sos.program import SosProgram
from dsps.runtime.methods.sos import cvxpy_backend, interior_point
from dsps.runtime.methods.sos.solution import SdpSolution
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.worker_process import WorkerProcess


class Backend(NamedTuple):
    name: str
    solve: Callable[[SosProgram, Budget], SdpSolution]
    memory_needed: Callable[[SosProgram], float]  # bytes
    notice: str | None = None


def choose_backend(name: str | None) -> Backend:
    """With no name: MOSEK if it is licensed, and otherwise `sampled`."""
    notice = None
    if name in (None, "mosek"):
        obstacle = cvxpy_backend.mosek_obstacle()
        if name and obstacle:
            raise InputError(f"MOSEK {obstacle}; it needs the extra `mosek` and a licence, or leave `solver` out")
        if obstacle == "has no licence":
            notice = "MOSEK is installed but has no licence, so the default solver is used."
        name = "sampled" if obstacle else "mosek"
    if name == "sampled":
        return Backend(name, interior_point.solve, interior_point.memory_needed, notice)
    solve = partial(cvxpy_backend.solve, solver=name, process=WorkerProcess())
    return Backend(name, solve, partial(cvxpy_backend.memory_needed, solver=name))
