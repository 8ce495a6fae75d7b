"""A linear model from numpy matrices, by way of its text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dsps.compiler.front.driver import compile_model
from dsps.compiler.model.definition import Model
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

Bounds = ArrayLike | tuple[ArrayLike, ArrayLike]


def from_matrices(
    A: ArrayLike,
    B: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    safe: Bounds,
    control: Bounds | None = None,
    disturbance: Bounds | None = None,
    states: Sequence[str] | None = None,
) -> Model:
    """x' = A x + B u + E w. Several matrices for A (and for B) mean arbitrary switching; E defaults to I.

    Each set is `(low, high)`, with a number or one value for each variable, or `(H, h)` for H x <= h.
    A number means the decimal that it prints as.
    """
    dynamics = _stack(A, "A")
    size = dynamics.shape[1]
    if dynamics.shape[2] != size:
        raise InputError(f"A must be square, not {size} by {dynamics.shape[2]}")
    if (B is None) != (control is None) or (E is not None and disturbance is None):
        raise InputError("B and `control` go together, and E needs `disturbance`")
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
    lines.append(f"safe {_set_text(safe, names, 'safe')}")
    for mode in range(count):
        rows = np.hstack([stack[mode % len(stack)] for stack in (dynamics, gains, pushes)])
        updates = [
            f"{name}' = {_sum_text(row, [*names, *inputs, *noises])}" for name, row in zip(names, rows, strict=True)
        ]
        lines += updates if count == 1 else [f"mode m{mode + 1} {{", *updates, "}"]
    return compile_model("\n".join(lines) + "\n", filename="<matrices>")


def _numbers(values: Any, name: str) -> Floats:
    try:
        array = np.asarray(values, dtype=None if np.iscomplexobj(values) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype != float or not array.size or not np.isfinite(array).all():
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
    first, second = _numbers(first, f"`{role}`"), _numbers(second, f"`{role}`").ravel()
    if first.ndim == 2 and first.shape == (len(second), len(names)):
        return " and\n    ".join(
            f"{_sum_text(row, names)} <= {end!r}" for row, end in zip(first, second.tolist(), strict=True)
        )
    if {first.size, second.size} - {1, len(names)}:
        raise InputError(shape)
    low, high = (np.broadcast_to(ends.ravel(), len(names)).tolist() for ends in (first, second))
    return " and\n    ".join(f"{name} in [{a!r}, {b!r}]" for name, a, b in zip(names, low, high, strict=True))
