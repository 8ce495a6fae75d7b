"""Array types, and the check on arrays that come from a user."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dsps.runtime.errors import InputError

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Integers = NDArray[Any]  # of any whole type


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
