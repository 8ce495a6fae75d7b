"""Joins a funnel's tables and the parts of the C code that its model needs."""

from typing import Any

from numpy.typing import NDArray

from dsps.runtime.checkers.modulo import circle_table
from dsps.runtime.methods.funnel.c_filter.storage import form_rows, work_bytes
from dsps.runtime.numerics.funnel import program as layout
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.numerics.funnel.targets import IS_ELLIPSOID
from dsps.runtime.results.c_code import c_controller
from dsps.runtime.results.result import Result

_NOTES = """\
Each call proves its input anew, by following all runs from the next state into a core. So its time
depends on the state, and the input is the nearest that a short search proves.

The proof assumes IEEE doubles that round to nearest, a correctly rounded sqrt, and that sin, cos,
exp, log, tanh, cosh and atan are right to 16 units in the last place. It allows 64 for each of
them together with the few operations that follow it.

The functions are not reentrant: they share a static working space of at most {size} bytes.
No result depends on an earlier call. To give each thread its own space, compile as C11 with
-DDSPS_STORAGE='static _Thread_local'."""
_PARTS = ("forms", "operations", "merging", "flowing", "members", "targets", "following", "filtering")


def c_filter(result: Result, funnel: Funnel) -> str:
    """The funnel must have a core and controls."""
    program, tables = funnel.program, _tables(funnel)
    sizes = _sizes(funnel, int(tables["form_rows"].max()) + 1)
    sources = [f"funnel/c_filter/{part}.c" for part in _PARTS if part != "flowing" or len(program.flows)]
    if len(program.flows):
        tables |= {"flows": program.flows, "flow_symbols": program.rows, "period": program.period}
        sizes["ORDER"] = layout.ORDER
    if len(circles := circle_table(funnel.model)):
        tables |= {"circles": circles, "wraps": program.wraps}
        sizes["CIRCLES"], sources = len(circles), ["pave/modulo.c", *sources]
    tables["offsets"] = funnel.targets.offsets
    defines = {f"DSPS_{name}": value for name, value in sizes.items()}
    notes = _NOTES.format(size=sizes["WORK_BYTES"])
    return c_controller(result, "dsps.runtime.methods", tables, defines, sources, uses_libm=True, notes=notes)


def _tables(funnel: Funnel) -> dict[str, NDArray[Any]]:
    program, targets, choices = funnel.program, funnel.targets, funnel.choices
    first_range = layout.FIRST_STATE + program.sizes[layout.STATES]
    return {
        "code": program.code,
        "sources": program.sources,
        "weights": program.weights,
        "segments": program.segments,
        "outputs": program.outputs,
        "centres": program.centres,
        "form_rows": form_rows(program),
        "modes": program.modes,
        "noises": program.noises,
        "noise_ranges": funnel.course.ranges[program.noises - first_range],
        "bounds": program.bounds,
        "cores": targets.cores,
        "normals": targets.normals,
        "origins": targets.origins,
        "metric": targets.metric,
        "limits": choices.limits,
        "saturations": choices.saturations.reshape(-1, 2),
        "values": choices.values,
    }


def _sizes(funnel: Funnel, rows: int) -> dict[str, int]:
    program, cores = funnel.program, funnel.targets.cores
    ellipsoids = int(cores[:, IS_ELLIPSOID].sum())
    return {
        "WORK_BYTES": work_bytes(program, rows),
        "STEPS": funnel.course.steps,
        "LAWS": int(program.sizes[layout.LAWS]),
        "MODES": len(program.modes),
        "POLYTOPES": len(cores) - ellipsoids,
        "ELLIPSOIDS": ellipsoids,
        "VALUES": funnel.choices.values.shape[1],
        "REGISTERS": len(program.centres),
        "FIRST_STATE": layout.FIRST_STATE,
        "FIRST_NEXT": int(program.sizes[layout.FIRST_NEXT]),
        "FORM_ROWS": rows,
        "BALL": int(program.sizes[layout.BALL]),
        "KEPT": int(program.sizes[layout.KEPT]),
        "ROOM": int(program.sizes[layout.ROOM]),
        "COLUMNS": int(program.sizes[layout.COLUMNS]),
        "MEMBERS": int(program.sizes[layout.MEMBERS]),
    }
