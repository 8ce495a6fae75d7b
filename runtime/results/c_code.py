"""A controller as one C99 file: a method's tables and its `controller.c`, behind two functions."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsps.runtime.results.c_source.tables import table
from dsps.runtime.results.result import Result
from dsps.runtime.support.errors import InputError

_HEAD = """\
/* A safety controller made by dsps ({method}). C99; it needs {library} and allocates nothing.
 *
 *   state: {states}
 *   input: {controls}
 *
{about}
 */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(__RECIPROCAL_MATH__) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "the proof does not hold with -Ofast, -ffast-math or any part of it"
#endif
{includes}{defines}

int dsps_control(const double state[DSPS_STATES], double input[DSPS_CONTROLS]);
int dsps_filter(const double state[DSPS_STATES], const double wanted[DSPS_CONTROLS], double input[DSPS_CONTROLS]);

/* The proof is for IEEE doubles; this fails to compile where `double` is shorter. */
typedef char dsps_needs_64_bit_doubles[sizeof(double) == 8 ? 1 : -1];
"""
_TAIL = """\
int dsps_control(const double state[DSPS_STATES], double input[DSPS_CONTROLS])
{
    return choose(state, 0, input);
}

int dsps_filter(const double state[DSPS_STATES], const double wanted[DSPS_CONTROLS], double input[DSPS_CONTROLS])
{
    double target[DSPS_CONTROLS]; /* a copy, so that `wanted` and `input` may be one array */
    int i;
    for (i = 0; i < DSPS_CONTROLS; i++) {
        target[i] = wanted[i];
        if (!(target[i] - target[i] == 0))
            return 0;
    }
    return choose(state, target, input);
}
"""
_INVARIANCE = """\
dsps_control gives an input that keeps the state in the proved set. dsps_filter gives the certified
input nearest to `wanted`."""
_USE = """\
Each returns 1 if it wrote `input`. It returns 0, and writes nothing, for a state outside the set or a
value that is not finite. Do not compile with -Ofast, -ffast-math or any part of it. The file refuses
what the compiler announces, which is not all: clang does not announce -funsafe-math-optimizations."""


def c_controller(
    result: Result,
    package: str,
    tables: Mapping[str, NDArray[Any]],
    defines: Mapping[str, int],
    sources: Sequence[str] = ("controller.c",),
    kernels: str = "",
    promise: str = _INVARIANCE,
    notes: str = "",
) -> str:
    """`kernels` are translated C, which needs libm. `promise` and `notes` go in the head's comment."""
    for name, values in tables.items():
        if not np.isfinite(values).all():
            raise InputError(f"the controller cannot be written as C: its table `{name}` goes beyond the doubles")
    controls = result.model.control_names
    sizes = {"DSPS_STATES": len(result.states), "DSPS_CONTROLS": len(controls), **defines}
    head = _HEAD.format(
        method=result.method,
        library="only libm (-lm)" if kernels else "no library",
        about="\n".join(f" * {line}".rstrip() for line in f"{promise}\n\n{_USE}\n\n{notes}".strip().splitlines()),
        includes="#include <math.h>\n\n" if kernels else "",
        states=_comment_text(result.states),
        controls=_comment_text(controls),
        defines="\n".join(f"#define {name} {value}" for name, value in sizes.items()),
    )
    body = "\n".join(files(package).joinpath(name).read_text(encoding="ascii") for name in sources)
    return "\n".join([head, *(table(name, values) for name, values in tables.items()), kernels + body, _TAIL])


def _comment_text(names: Any) -> str:
    """A name holds no `*` or `/`, so it cannot end the comment. Other than ASCII is escaped."""
    return ", ".join(names).encode("ascii", "xmlcharrefreplace").decode()
