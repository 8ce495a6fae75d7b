"""A funnel's filter in C: the kernels that Python runs, translated, with the result's tables."""

from dsps.compiler.intervals.roundoff import LIBRARY_PLACES
from dsps.runtime.checkers.modulo import circle_table
from dsps.runtime.numerics.affine.forms import load_constants
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.numerics.funnel.safety_filter import choose_input
from dsps.runtime.results.c_code import c_controller
from dsps.runtime.results.c_source.translation import Translation
from dsps.runtime.results.result import Result

_PROMISE = """\
dsps_control gives a backup controller's input. dsps_filter gives the nearest to `wanted` that a short
search proves. After either input the plant can be kept safe forever. Each call proves that anew, by
following all trajectories from the next state into a terminal set, so its time depends on the state.
A later call may still fail to find its own proof, so give your code a path for a refusal."""
_NOTES = """\
The proof assumes IEEE doubles that round to nearest, a correctly rounded sqrt, and that the maths
library's other functions are right to {places} units in the last place. Every call returns 0 if it finds
another rounding mode, or that the compiler has reordered a sum. It cannot see a rough maths library,
or every liberty that a compiler may take.

The functions are not reentrant: they share a static working space of at most {size} bytes.
No result depends on an earlier call. To give each thread its own space, compile as C11 with
-DDSPS_STORAGE='static _Thread_local'."""


def c_filter(result: Result, funnel: Funnel) -> str:
    """The funnel must have a core and controls."""
    constants = funnel.program, funnel.targets, funnel.course
    kernels = Translation(funnel.working_space(), constants)
    kernels.add(load_constants)
    kernels.add(choose_input)
    tables, defines, sources = {}, {"DSPS_WORK_BYTES": kernels.work_bytes}, ["funnel/controller.c"]
    if len(circles := circle_table(funnel.model)):
        tables["circles"], defines["DSPS_CIRCLES"] = circles, len(circles)
        sources.insert(0, "pave/modulo.c")
    notes = _NOTES.format(places=LIBRARY_PLACES, size=kernels.work_bytes)
    return c_controller(result, "dsps.runtime.methods", tables, defines, sources, kernels.text(), _PROMISE, notes)
