"""Reads a saved core, which is plain JSON data. Damaged data raises ValueError."""

from collections.abc import Hashable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np

from dsps.compiler.algebra.functions import to_fraction
from dsps.runtime.checkers.cores.forms import Form, Range
from dsps.runtime.checkers.cores.system import CoreLayout, Slabs
from dsps.runtime.support.arrays import Floats, require_array, require_count, require_type

_MOST_EXPONENT = 500  # of a scale, so that its inverse is a double too
_MOST_TURNS = 2**53  # up to which whole numbers are doubles


class PolytopeCore(NamedTuple):
    """{x : A x <= b}"""

    A: Floats
    b: Floats
    rest: Floats


class EllipsoidCore(NamedTuple):
    """{x : |matrix (x - centre)| <= 1}"""

    centre: Floats
    matrix: Floats

    @property
    def rest(self) -> Floats:
        return self.centre


def shape_of(saved: dict[str, Any], states: int) -> PolytopeCore | EllipsoidCore:
    """The very set that `check_core` proves."""
    require_type(saved, "core", dict)
    rest = numbers(saved.get("rest"), "rest", (states,))
    if saved.get("kind") == "ellipsoid":
        return EllipsoidCore(rest, numbers(saved.get("matrix"), "matrix", (states, states)))
    if saved.get("kind") != "polytope":
        raise ValueError("a core is of an unknown `kind`")
    normals = numbers(saved.get("A"), "A", (None, states))
    return PolytopeCore(normals, numbers(saved.get("b"), "b", (len(normals),)), rest)


def numbers(value: Any, name: str, shape: Sequence[int | None]) -> Floats:
    require_type(value, name, list)
    cells = np.array(value, dtype=object)
    if not set(map(type, cells.ravel())) <= {int, float}:
        raise ValueError(f"`{name}` is not a table of numbers")
    try:
        array = cells.astype(float)
    except OverflowError:
        raise ValueError(f"`{name}` holds a value that is not a finite double") from None
    require_array(array, name, shape)
    return array


def listed(saved: Any, name: str) -> list[Any]:
    require_type(saved, name, dict)
    require_type(saved.get(name), name, list)
    return list(saved[name])


def axes_of(saved: dict[str, Any], name: str, states: int) -> list[int]:
    """Distinct states. None, if the name is missing."""
    axes = list(_counts(saved, name)) if name in saved else []
    if len(set(axes)) < len(axes) or max(axes, default=0) >= states:
        raise ValueError(f"`{name}` does not fit the model")
    return axes


def exact_inverse(matrix: Floats) -> list[list[Fraction]]:
    entries = [flint.fmpq(*value.as_integer_ratio()) for value in matrix.ravel().tolist()]
    try:
        inverse = flint.fmpq_mat(len(matrix), len(matrix), entries).inv()
    except ZeroDivisionError:
        raise ValueError("a core's edges do not span its states") from None
    return [list(map(to_fraction, row)) for row in inverse.tolist()]


def layout_of(saved: dict[str, Any], states: int) -> CoreLayout:
    rest, scale = (numbers(listed(saved, name), name, (states,)) for name in ("rest", "scale"))
    fractions, exponents = np.frexp(scale)
    if (fractions != 0.5).any() or (np.abs(exponents) > _MOST_EXPONENT).any():
        raise ValueError("`scale` must hold powers of two")
    slabs = tuple(
        Slabs(numbers(listed(part, "normal"), "normal", (states,)), numbers(listed(part, "levels"), "levels", (None,)))
        for part in listed(saved, "slabs")
    )
    return CoreLayout(rest, scale, _counts(saved, "modes"), slabs, _counts(saved, "sectors"))


def _counts(saved: dict[str, Any], name: str) -> tuple[int, ...]:
    for count in listed(saved, name):
        require_count(count, name)
    return tuple(saved[name])


class SavedChoices:
    """Gives the saved answers in order."""

    def __init__(self, saved: dict[str, Any], number: int) -> None:
        choices = listed(saved, "choices")
        if number >= len(choices):
            raise ValueError("`choices` does not fit the model")
        names = ("ranges", "paces", "sides", "turns")
        self._ranges, self._paces, self._sides, self._turns = (iter(listed(choices[number], name)) for name in names)

    def range(self, key: Hashable, form: Form) -> Range:
        low, high = numbers(next(self._ranges, None), "ranges", (2,)).tolist()
        return low, high

    def pace(self, key: Hashable, form: Form) -> float:
        return float(numbers([next(self._paces, None)], "paces", (1,))[0])

    def side(self, key: Hashable, form: Form) -> int:
        return _whole(next(self._sides, None), "sides", 1)

    def turns(self, likely: int) -> int:
        return _whole(next(self._turns, None), "turns", _MOST_TURNS)


def _whole(value: Any, name: str, most: int) -> int:
    if type(value) is not int or abs(value) > most:
        raise ValueError(f"`{name}` does not fit the model")
    return value
