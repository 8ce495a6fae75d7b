"""A controller as one C99 file: a method's tables and its `controller.c`, behind two functions."""

import textwrap
from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsps.runtime.results.result import Result
from dsps.runtime.support.errors import InputError

_HEAD = """\
/* A safety controller made by dsps ({method}). C99; it needs {library} and allocates nothing.
 *
 *   state: {states}
 *   input: {controls}
 *
 * dsps_control gives an input that keeps the state in the proved set. dsps_filter gives the certified
 * input nearest to `wanted`. Each returns 1 if it wrote `input`. It returns 0, and writes nothing, for
 * a state outside the set or a value that is not finite. Do not compile with -ffast-math.{notes}
 */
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
_NOT_FINITE = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}


def c_controller(
    result: Result,
    package: str,
    tables: Mapping[str, NDArray[Any]],
    defines: Mapping[str, int],
    sources: Sequence[str] = ("controller.c",),
    *,
    uses_libm: bool = False,
    notes: str = "",
) -> str:
    """Only with `uses_libm` may a table hold infinities or NaN. `notes` go on from the head's comment."""
    for name, values in tables.items():
        if not uses_libm and not np.isfinite(values).all():
            raise InputError(f"the controller cannot be written as C: its table `{name}` goes beyond the doubles")
    controls = result.model.control_names
    sizes = {"DSPS_STATES": len(result.states), "DSPS_CONTROLS": len(controls), **defines}
    head = _HEAD.format(
        method=result.method,
        library="only libm (-lm)" if uses_libm else "no library",
        notes="".join(f"\n * {line}".rstrip() for line in ["", *notes.splitlines()]) if notes else "",
        includes="#include <math.h>\n\n" if uses_libm else "",
        states=_comment_text(result.states),
        controls=_comment_text(controls),
        defines="\n".join(f"#define {name} {value}" for name, value in sizes.items()),
    )
    body = "\n".join(files(package).joinpath(name).read_text(encoding="ascii") for name in sources)
    return "\n".join([head, *(_table(name, values) for name, values in tables.items()), body, _TAIL])


def _comment_text(names: Any) -> str:
    """A name holds no `*` or `/`, so it cannot end the comment. Other than ASCII is escaped."""
    return ", ".join(names).encode("ascii", "xmlcharrefreplace").decode()


def _table(name: str, values: NDArray[Any]) -> str:
    """Of one or two dimensions. C has no empty array, so an empty table gets a row of zeros."""
    values = values if values.size else np.zeros((1, *values.shape[1:]), values.dtype)
    if values.dtype.kind == "f":
        kind, items = "double", list(map(_double, values.ravel().tolist()))
    else:
        largest = np.abs(values).max()
        kind = "signed char" if largest < 2**7 else "short" if largest < 2**15 else "long"
        items = list(map(str, values.ravel().tolist()))
    per_line = 4 if kind == "double" else 12
    if values.ndim == 1:
        body = _listed(items, per_line, ",\n")
    else:
        rows = (items[first : first + values.shape[1]] for first in range(0, len(items), values.shape[1]))
        body = ",\n".join("{" + _listed(row, per_line, ",\n ") + "}" for row in rows)
    shape = "".join(f"[{length}]" for length in values.shape)
    return f"static const {kind} {name}{shape} = {{\n" + textwrap.indent(body, "    ") + ",\n};\n"


def _listed(items: list[str], per_line: int, line_end: str) -> str:
    return line_end.join(", ".join(items[first : first + per_line]) for first in range(0, len(items), per_line))


def _double(value: float) -> str:
    """In hexadecimal, which every compiler reads exactly."""
    text = value.hex()
    return _NOT_FINITE.get(text, text.replace("0000000000000p", "0p"))
