"""Array types, and the checks on numbers that come from a user or a file."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsps.runtime.support.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[Any]  # of any whole type

SMALLEST_DOUBLE = math.ulp(0.0)  # twice the error of a rounding that underflows


def nearest_double(top: int, bottom: int) -> float:
    """Of a ratio with a positive bottom. One that does not fit is infinite; it is never cut to size."""
    try:
        return top / bottom
    except OverflowError:
        return math.inf if top > 0 else -math.inf


def doubles(values: Iterable[Fraction]) -> Floats:
    return np.array([nearest_double(*value.as_integer_ratio()) for value in values], dtype=float)


def as_doubles(matrix: Any) -> Floats:
    """Of one of flint's rational matrices."""
    entries = [nearest_double(int(entry.p), int(entry.q)) if entry else 0.0 for entry in matrix.entries()]
    return np.array(entries).reshape(matrix.nrows(), matrix.ncols())


def as_rows(values: ArrayLike, names: Sequence[str], what: str = "points") -> Floats:
    """A (k, len(names)) array. A flat list is one row, or one value a row if there is one name."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        rows = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be an array of real numbers") from None
    shape = rows.shape
    if rows.ndim < 2 and (len(names) == 1 or rows.size in (0, len(names))):
        rows = rows.reshape(-1, len(names))
    if rows.ndim != 2 or rows.shape[1] != len(names):
        raise InputError(f"{what} must have one column for each of {', '.join(names)}, not the shape {shape}")
    return rows


def require_array(array: Any, name: str, shape: Sequence[int | None], kind: str = "f") -> None:
    """For arrays read from a file. None in `shape` allows any length."""
    fits = isinstance(array, np.ndarray) and array.ndim == len(shape) and array.dtype.kind == kind
    if not fits or any(wanted not in (None, length) for wanted, length in zip(shape, array.shape, strict=True)):
        raise ValueError(f"`{name}` does not fit the model")
    if kind == "f" and (array.dtype != np.float64 or not np.isfinite(array).all()):
        raise ValueError(f"`{name}` holds a value that is not a finite double")


def require_type(value: Any, name: str, *kinds: type) -> None:
    """For plain values read from a file. True and False are not numbers."""
    if not isinstance(value, kinds) or (isinstance(value, bool) and bool not in kinds):
        raise ValueError(f"`{name}` holds a value of the wrong kind")


def require_count(value: Any, name: str) -> None:
    require_type(value, name, int)
    if value < 0:
        raise ValueError(f"`{name}` is negative")


def require_scaling(centre: Sequence[Fraction], radius: Sequence[Fraction], size: int, reach: int = 1) -> None:
    """For a saved scaling: each radius is a positive double, and `reach` radii from the centre is still a double."""
    if len(centre) != size or len(radius) != size:
        raise ValueError("the scaling does not fit the model")
    farthest = doubles(abs(c) + reach * r for c, r in zip(centre, radius, strict=True))
    if not (doubles(radius) > 0).all() or not np.isfinite(farthest).all():
        raise ValueError("the scaling has a radius that is not positive, or is beyond the doubles")
