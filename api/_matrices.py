"""A linear model from numpy matrices, by way of its text."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsps._bounds import numbers, set_text, sum_text
from dsps.compiler.front.driver import compile_model
from dsps.compiler.front.overrides import value_text
from dsps.compiler.model.definition import Model
from dsps.dsl.diagnostics import Span
from dsps.dsl.syntax.statements import KEYWORDS
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

Bounds = Mapping[str, ArrayLike] | ArrayLike | tuple[ArrayLike, ArrayLike]


def from_matrices(
    A: ArrayLike,
    B: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    safe: Bounds | None = None,
    control: Bounds | None = None,
    disturbance: Bounds | None = None,
    states: Sequence[str] | NDArray[Any] | None = None,
    period: float | Fraction | None = None,
    feedback: ArrayLike | None = None,
) -> Model:
    """x' = A x + B u + E w. Several matrices for A (and for B) mean arbitrary switching; E defaults to I.

    With `period`, that is the rate of x, sampled with u and w held. `feedback` is K in u = K x. Each set is
    `dict(low=, high=)`, with a number or one value for each variable, or `dict(H=, h=)` for H x <= h; an end may be
    infinite. `(low, high)`, `(H, h)` and a pair for each variable do too, with a warning where two of these fit.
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
    names = _state_names(states, size)
    inputs, noises = _numbered("u", gains.shape[2], names), _numbered("w", pushes.shape[2], names)
    lines, doubts = [f"state {', '.join(names)}"], []
    for role, own, bounds in (
        ("control", inputs, control),
        ("disturbance", noises, disturbance),
        ("safe", names, safe),
    ):
        if bounds is not None:
            condition, doubt = set_text(bounds, own, role, "Inf" if "inf" in names else "inf")
            lines.append(f"safe {condition}" if role == "safe" else f"{role} {', '.join(own)} where {condition}")
            doubts += [(role, doubt)] if doubt else []
    if period is not None:
        lines.append(f"period {_period_text(period)}")
    if feedback is not None:
        gain = np.atleast_2d(numbers(feedback, "`feedback`"))
        if gain.shape != (len(inputs), size):
            raise InputError(f"`feedback` must be {len(inputs)} by {size}, not the shape {gain.shape}")
        lines += [f"feedback {name} = {sum_text(row, names)}" for name, row in zip(inputs, gain, strict=True)]
        if [_is_stable(dynamics + sign * gains @ gain, period is not None) for sign in (1, -1)] == [False, True]:
            doubts.append(
                ("feedback", "`feedback` is read as u = K x, which is unstable; for a K of u = -K x, pass -K")
            )
    targets = [f"{name}'" if period is None else f"der({name})" for name in names]
    for mode in range(count):
        rows = np.hstack([stack[mode % len(stack)] for stack in (dynamics, gains, pushes)])
        sums = (sum_text(row, [*names, *inputs, *noises]) for row in rows)
        updates = [f"{target} = {text}" for target, text in zip(targets, sums, strict=True)]
        lines += updates if count == 1 else [f"mode m{mode + 1} {{", *updates, "}"]
    return _warned(compile_model("\n".join(lines) + "\n", filename="<matrices>"), doubts)


def from_statespace(system: Any, *, period: float | Fraction | None = None, **keywords: Any) -> Model:
    """As `from_matrices`, for a `StateSpace` of python-control or scipy.signal.

    Its inputs are the controls, given `control` or `feedback`; the disturbances, given `E=system.B`; and otherwise 0.
    """
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise InputError("`system` must be a StateSpace; convert it with `control.ss` or with its own `to_ss`")
    doubts = []
    if system.dt is None and not any(kind.__module__.startswith("scipy.") for kind in type(system).__mro__):
        cause, fix = "the system's timebase is unspecified (dt=None)", "give it dt=0 if it is continuous, or dt=True"
        if period is None:
            raise InputError(f"{cause}; {fix} if A is one step")
        doubts.append(("period", f"{cause}, so A is read as a rate, to be sampled; {fix} if A is one step"))
    if not system.dt and period is None:
        raise InputError("the system is continuous, so it needs `period`, the time between samples")
    if system.dt and system.dt is not True and period is not None and not math.isclose(period, system.dt):
        raise InputError(f"the system is sampled already, at {system.dt:g}; leave out `period`")
    labels = getattr(system, "state_labels", None)
    if labels and all(map(_is_name, labels)):
        keywords.setdefault("states", labels)
    is_driven = any(keywords.get(name) is not None for name in ("control", "feedback"))
    if not is_driven and np.any(system.B):
        pushes = keywords.get("E")
        if pushes is None or not np.array_equal(_stack(pushes, "E"), _stack(system.B, "B")):
            noise = (
                " and the disturbance adds to each state"
                if pushes is None and keywords.get("disturbance") is not None
                else ""
            )
            fix = "pass `control` to choose them, or `E=system.B` with `disturbance` to bound them"
            doubts.append(("state", f"the system's inputs are held at 0{noise}; {fix}"))
    model = from_matrices(system.A, system.B if is_driven else None, period=None if system.dt else period, **keywords)
    return _warned(model, doubts)


def _warned(model: Model, doubts: Sequence[tuple[str, str]]) -> Model:
    """Each doubt is said at once, and kept for the results, at the line that starts with its word."""
    found = []
    for word, sentence in doubts:
        warnings.warn(sentence, stacklevel=3)
        start = f"\n{model.source.text}".index(f"\n{word} ")
        found.append(model.source.diagnose(Span(start, start + len(word)), sentence, None, "warning"))
    return replace(model, warnings=(*model.warnings, *found))


def _is_stable(matrices: Floats, are_rates: bool) -> bool:
    poles = np.linalg.eigvals(np.nan_to_num(matrices))
    return bool((poles.real < 0 if are_rates else np.abs(poles) < 1).all())


def _is_name(name: object) -> bool:
    return isinstance(name, str) and name.isidentifier() and name.upper() not in KEYWORDS


def _state_names(states: Any, size: int) -> list[str]:
    given = [] if states is None else list(states) if np.iterable(states) else [states]
    names = [states] if isinstance(states, str) and states and size == 1 else given or _numbered("x", size)
    if len(names) != size or not all(map(_is_name, names)) or len(set(names)) < size:
        raise InputError(f"`states` must be {size} names, all different, and none a keyword")
    return list(map(str, names))


def _period_text(period: Any) -> str:
    if not isinstance(period, Real) or isinstance(period, bool) or not 0 < float(period) < math.inf:
        raise InputError("`period` must be a number above 0")
    return value_text(period)


def _stack(values: ArrayLike, name: str, rows: int | None = None) -> Floats:
    array = numbers(values, name)
    array = array.reshape(-1, 1) if array.ndim < 2 else array
    if array.ndim > 3 or rows not in (None, array.shape[-2]):
        raise InputError(
            f"{name} must be a matrix with a row for each state, or a list of such, not the shape {array.shape}"
        )
    return array.reshape(-1, *array.shape[-2:])


def _numbered(letter: str, count: int, taken: Sequence[str] = ()) -> list[str]:
    names = [f"{letter}{index + 1}" for index in range(count)]
    return names if set(names).isdisjoint(taken) else _numbered(f"{letter}_", count, taken)
