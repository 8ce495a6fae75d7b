"""A linear model from numpy matrices, by way of its text."""

import math
from collections.abc import Sequence
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsps.compiler.front.driver import compile_model
from dsps.compiler.front.overrides import value_text
from dsps.compiler.model.definition import Model
from dsps.dsl.syntax.statements import KEYWORDS
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

Bounds = ArrayLike | tuple[ArrayLike, ArrayLike]


def from_matrices(
    A: ArrayLike,
    B: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    safe: Bounds | None = None,
    control: Bounds | None = None,
    disturbance: Bounds | None = None,
    states: Sequence[str] | None = None,
    period: float | Fraction | None = None,
    feedback: ArrayLike | None = None,
) -> Model:
    """x' = A x + B u + E w. Several matrices for A (and for B) mean arbitrary switching; E defaults to I.

    With `period`, that is the rate of x, sampled with u and w held. `feedback` is K in u = K x. Each set is
    `(low, high)`, with a number or one value for each variable, or `(H, h)` for H x <= h; an end may be infinite.
    A number means the decimal that it prints as.
    """
    if feedback is not None and B is not None and control is None:
        control = (-math.inf, math.inf)
    dynamics = _stack(A, "A")
    size = dynamics.shape[1]
    if dynamics.shape[2] != size:
        raise InputError(f"A must be square, not {size} by {dynamics.shape[2]}")
    if (B is None) != (control is None and feedback is None) or (E is not None and disturbance is None):
        raise InputError("B goes together with `control` or `feedback`, and E needs `disturbance`")
    gains = np.zeros((1, size, 0)) if B is None else _stack(B, "B", size)
    pushes = np.zeros((1, size, 0)) if disturbance is None else _stack(np.eye(size) if E is None else E, "E", size)
    count = max(len(dynamics), len(gains), len(pushes))
    if {len(dynamics), len(gains), len(pushes)} - {1, count}:
        raise InputError("A, B and E must each be one matrix, or one for each mode")
    names = list(states or _numbered("x", size))
    if len(names) != size or not all(isinstance(name, str) and name.isidentifier() for name in names):
        raise InputError(f"`states` must be {size} names")
    inputs, noises = _numbered("u", gains.shape[2]), _numbered("w", pushes.shape[2])
    lines = [f"state {', '.join(names)}"]
    for keyword, own, bounds in (("control", inputs, control), ("disturbance", noises, disturbance)):
        lines += [f"{keyword} {', '.join(own)} where {_set_text(bounds, own, keyword)}"] if own else []
    if safe is not None:
        lines.append(f"safe {_set_text(safe, names, 'safe')}")
    if period is not None:
        lines.append(f"period {_period_text(period)}")
    if feedback is not None:
        lines += _feedback_lines(feedback, inputs, names)
    targets = [f"{name}'" if period is None else f"der({name})" for name in names]
    for mode in range(count):
        rows = np.hstack([stack[mode % len(stack)] for stack in (dynamics, gains, pushes)])
        sums = (_sum_text(row, [*names, *inputs, *noises]) for row in rows)
        updates = [f"{target} = {text}" for target, text in zip(targets, sums, strict=True)]
        lines += updates if count == 1 else [f"mode m{mode + 1} {{", *updates, "}"]
    return compile_model("\n".join(lines) + "\n", filename="<matrices>")


def from_statespace(system: Any, *, period: float | Fraction | None = None, **keywords: Any) -> Model:
    """As `from_matrices`, for a `StateSpace` of python-control or scipy.signal. Its inputs are the controls."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("`system` must be a StateSpace; convert it with `control.ss` or with its own `to_ss`")
    if not system.dt and period is None:
        raise InputError("the system is continuous, so it needs `period`, the time between samples")
    if system.dt and system.dt is not True and period is not None and not math.isclose(period, system.dt):
        raise InputError(f"the system is sampled already, at {system.dt:g}; leave out `period`")
    labels = getattr(system, "state_labels", None)
    if labels and all(label.isidentifier() and label.upper() not in KEYWORDS for label in labels):
        keywords.setdefault("states", labels)
    is_driven = np.any(system.B) or any(keywords.get(name) is not None for name in ("control", "feedback"))
    return from_matrices(system.A, system.B if is_driven else None, period=None if system.dt else period, **keywords)


def _period_text(period: Any) -> str:
    if not isinstance(period, Real) or isinstance(period, bool) or not 0 < float(period) < math.inf:
        raise InputError("`period` must be a number above 0")
    return value_text(period)


def _feedback_lines(feedback: ArrayLike, inputs: Sequence[str], names: Sequence[str]) -> list[str]:
    gain = np.atleast_2d(_numbers(feedback, "`feedback`"))
    if gain.shape != (len(inputs), len(names)):
        raise InputError(f"`feedback` must be {len(inputs)} by {len(names)}, not the shape {gain.shape}")
    return [f"feedback {name} = {_sum_text(row, names)}" for name, row in zip(inputs, gain, strict=True)]


def _numbers(values: Any, name: str, may_be_infinite: bool = False) -> Floats:
    try:
        array = np.asarray(values, dtype=None if np.iscomplexobj(values) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype != float or not array.size or not (np.isfinite(array) | (may_be_infinite & np.isinf(array))).all():
        raise InputError(f"{name} must hold real, finite numbers")
    return array


def _stack(values: ArrayLike, name: str, rows: int | None = None) -> Floats:
    array = _numbers(values, name)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 3 or rows not in (None, array.shape[-2]):
        raise InputError(
            f"{name} must be a matrix with a row for each state, or a list of such, not the shape {array.shape}"
        )
    return array.reshape(-1, *array.shape[-2:])


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}{index + 1}" for index in range(count)]


def _sum_text(row: Floats, names: Sequence[str]) -> str:
    terms = (f"{value!r}*{name}" for value, name in zip(row.tolist(), names, strict=True) if value)
    return " + ".join(terms).replace("+ -", "- ") or "0"


def _set_text(bounds: Any, names: Sequence[str], role: str) -> str:
    shape = f"`{role}` must be (low, high) or (H, h), for {len(names)} variables"
    try:
        first, second = bounds
    except (TypeError, ValueError):
        raise InputError(shape) from None
    first, second = _numbers(first, f"`{role}`", True), _numbers(second, f"`{role}`", True)
    if len(names) == 1 and first.shape == (1, 1) and second.size == 1:
        raise InputError(f"`{role}` could be (low, high) or (H, h); write (low, high) as numbers, either of them inf")
    second = second.ravel()
    infinity = "Inf" if "inf" in names else "inf"

    def text(end: float) -> str:
        return repr(end).replace("inf", infinity)

    if first.ndim == 2 and first.shape == (len(second), len(names)):
        return " and\n    ".join(
            f"{_sum_text(row, names)} <= {text(end)}"
            for row, end in zip(_numbers(first, "H"), second.tolist(), strict=True)
        )
    if {first.size, second.size} - {1, len(names)}:
        raise InputError(shape)
    low, high = (np.broadcast_to(ends.ravel(), len(names)).tolist() for ends in (first, second))
    return " and\n    ".join(f"{name} in [{text(a)}, {text(b)}]" for name, a, b in zip(names, low, high, strict=True))
