"""The semi-definite solvers, behind one interface."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from dsps.compiler.targets.sos.program import Program
from dsps.runtime.methods.sos import general, sampled
from dsps.runtime.methods.sos.answer import Answer
from dsps.runtime.support.apart import Apart
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import InputError


class Backend(NamedTuple):
    name: str
    solve: Callable[[Program, Budget], Answer]
    memory_needed: Callable[[Program], float]  # bytes
    notice: str | None = None


def choose_backend(name: str | None) -> Backend:
    """With no name: MOSEK if it is licensed, and otherwise `sampled`."""
    notice = None
    if name in (None, "mosek"):
        obstacle = general.mosek_obstacle()
        if name and obstacle:
            raise InputError(f"MOSEK {obstacle}; it needs the extra `mosek` and a licence, or leave `solver` out")
        if obstacle == "has no licence":
            notice = "MOSEK is installed but has no licence, so the default solver is used."
        name = "sampled" if obstacle else "mosek"
    if name == "sampled":
        return Backend(name, sampled.solve, sampled.memory_needed, notice)
    solve = partial(general.solve, solver=name, apart=Apart())
    return Backend(name, solve, partial(general.memory_needed, solver=name))
