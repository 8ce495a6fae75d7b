"""A set that is given as arrays, in any of the forms of `from_matrices`, as a condition of the language."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError

_KEYS = ("low", "high", "H", "h")


class SetText(NamedTuple):
    condition: str
    doubt: str | None  # which reading was taken, if two fit


def numbers(values: Any, name: str, may_be_infinite: bool = False) -> Floats:
    try:
        array = np.asarray(values, dtype=None if np.iscomplexobj(values) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.dtype != float or not array.size or not (np.isfinite(array) | (may_be_infinite & np.isinf(array))).all():
        raise InputError(f"{name} must hold real, finite numbers")
    return array


def sum_text(row: Floats, names: Sequence[str]) -> str:
    terms = (f"{value!r}*{name}" for value, name in zip(row.tolist(), names, strict=True) if value)
    return " + ".join(terms).replace("+ -", "- ") or "0"


def set_text(bounds: Any, names: Sequence[str], role: str, infinity: str) -> SetText:
    parts, doubt = _by_key(bounds, names, role)
    if not parts or parts.keys() - set(_KEYS) or ("H" in parts) != ("h" in parts):
        raise InputError(f"the keys of `{role}` are `low` and `high`, or `H` with `h`")

    def text(end: float) -> str:
        return repr(end).replace("inf", infinity)

    lines = []
    if "low" in parts or "high" in parts:
        ends = [numbers(parts.get(key, end), f"`{role}`", True) for key, end in (("low", -np.inf), ("high", np.inf))]
        if any(end.size not in (1, len(names)) for end in ends):
            raise _misshapen(names, role)
        low, high = (np.broadcast_to(end.ravel(), len(names)).tolist() for end in ends)
        lines += [f"{name} in [{text(a)}, {text(b)}]" for name, a, b in zip(names, low, high, strict=True)]
    if "H" in parts:
        rows, offsets = np.atleast_2d(numbers(parts["H"], "H")), numbers(parts["h"], f"`{role}`", True).ravel()
        if rows.shape != (len(offsets), len(names)):
            raise InputError(f"H of `{role}` must be {len(offsets)} by {len(names)}, not the shape {rows.shape}")
        lines += [f"{sum_text(row, names)} <= {text(end)}" for row, end in zip(rows, offsets.tolist(), strict=True)]
    return SetText(" and\n    ".join(lines), doubt)


def _misshapen(names: Sequence[str], role: str) -> InputError:
    return InputError(f"`{role}` must be (low, high) or (H, h), for {len(names)} variables, or a pair for each")


def _by_key(bounds: Any, names: Sequence[str], role: str) -> tuple[Mapping[str, Any], str | None]:
    if isinstance(bounds, Mapping):
        return bounds, None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not hasattr(bounds, "A"):  # scipy's Bounds
        return {"low": bounds.lb, "high": bounds.ub}, None
    try:
        items = list(bounds)
        is_pairs = len(items) == len(names) and all(np.shape(item) == (2,) for item in items)
    except (TypeError, ValueError):
        raise _misshapen(names, role) from None
    if is_pairs:
        closed = [(-math.inf if low is None else low, math.inf if high is None else high) for low, high in items]
        table, doubt = numbers(closed, f"`{role}`", True), None
        if len(items) == 2 and not any(end is None for item in items for end in item):
            table, doubt = _of_two_variables(table, bounds, names, role)
        return {"low": table[:, 0], "high": table[:, 1]}, doubt
    if len(items) != 2:
        raise _misshapen(names, role)
    first, second = (numbers(item, f"`{role}`", True) for item in items)
    if len(names) == 1 and first.shape == (1, 1) and second.size == 1:
        raise InputError(
            f"`{role}` could be (low, high) or (H, h); write dict(low=..., high=...) or dict(H=..., h=...)"
        )
    if first.shape != (second.size, len(names)):
        return {"low": first, "high": second}, None
    doubt = f"`{role}` is read as (H, h) with one row, not as (low, high); write dict(H=..., h=...) to leave no doubt"
    return {"H": first, "h": second}, doubt if second.size == 1 and (first <= second).all() else None


def _of_two_variables(pairs: Floats, given: Any, names: Sequence[str], role: str) -> tuple[Floats, str | None]:
    """Two by two numbers are a pair for each variable, or (low, high). Returns a row of ends for each variable."""
    ends = pairs.T
    with np.errstate(invalid="ignore"):
        pair_widths, end_widths = (table[:, 1] - table[:, 0] for table in (pairs, ends))
    if (pairs == ends).all() or not (pair_widths >= 0).all() or not pair_widths.any():
        return ends, None
    if not (end_widths >= 0).all():
        return pairs, None
    has_tuples = all(isinstance(item, tuple) for item in given)
    may_be_flat = role != "safe" and isinstance(given, tuple) and not has_tuples and end_widths.any()
    is_wider = np.count_nonzero(pair_widths) > np.count_nonzero(end_widths)
    is_as_in_scipy = isinstance(given, list) and has_tuples and _holds_origin(pairs) and not _holds_origin(ends)
    taken, other = (pairs, ends) if (is_wider and not may_be_flat) or is_as_in_scipy else (ends, pairs)
    form = "a pair for each variable" if taken is pairs else "(low, high)"
    first, second = (" and ".join(map("{} in {}".format, names, table.tolist())) for table in (taken, other))
    fix = "write dict(low={}, high={}) to leave no doubt".format(*taken.T.tolist())
    return taken, f"`{role}` is read as {form}, so {first}, and not as {second}; {fix}"


def _holds_origin(table: Floats) -> bool:
    return bool(((table[:, 0] <= 0) & (table[:, 1] >= 0)).all())
