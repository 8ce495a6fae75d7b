"""Numbers and arrays as C."""

import textwrap
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NOT_FINITE = {"inf": "INFINITY", "-inf": "-INFINITY", "nan": "NAN"}


def item_type(values: NDArray[Any]) -> str:
    if values.dtype.kind == "f":
        return "double"
    largest = np.abs(values.astype(np.int64)).max(initial=0)
    return "signed char" if largest < 2**7 else "short" if largest < 2**15 else "long"


def dimensions(shape: tuple[int, ...]) -> str:
    """C has no empty array."""
    return "".join(f"[{max(length, 1)}]" for length in shape)


def table(name: str, values: NDArray[Any]) -> str:
    filled = values if values.size else np.zeros([max(length, 1) for length in values.shape], values.dtype)
    body = textwrap.indent(_items(filled), "    ")
    return f"static const {item_type(values)} {name}{dimensions(values.shape)} = {{\n{body},\n}};\n"


def exact_double(value: float) -> str:
    """In hexadecimal, which every compiler reads exactly."""
    digits, _, exponent = (text := value.hex()).partition("p")
    return _NOT_FINITE.get(text) or f"{digits.rstrip('0').rstrip('.')}p{exponent}"


def _items(values: NDArray[Any]) -> str:
    if values.ndim > 1:
        return ",\n".join("{" + _items(row).replace("\n", "\n ") + "}" for row in values)
    is_whole = values.dtype.kind != "f"
    items = [str(int(value)) if is_whole else exact_double(value) for value in values.tolist()]
    per_line = 12 if is_whole else 4
    return ",\n".join(", ".join(items[first : first + per_line]) for first in range(0, len(items), per_line))
