"""Values for a model's params from a data file, and what to say of those that it sets and leaves."""

import difflib
import os
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dsps._data_files import DataEntry, entries_of
from dsps.dsl.diagnostics import printable
from dsps.runtime.support.errors import InputError

_MOST_LISTED = 20
_LIKENESS = 0.66  # as of `A` and `Ad`


class ParamData(NamedTuple):
    arrays: dict[str, NDArray[Any]]
    account: str  # which params it sets, and which it does not
    left: list[str]  # the params that keep the model's value
    doubts: dict[str, str]  # by param


def read_data(path: str | os.PathLike[str], params: Sequence[str], overridden: Collection[str] = ()) -> ParamData:
    """The arrays that have a param's name. A struct's field counts where no variable has that name."""
    arrays, sources, doubts = {}, {}, {}
    with entries_of(path) as entries:
        for param in params:
            namesakes = sorted((entry for entry in entries if entry.name == param), key=lambda entry: len(entry.path))
            values = {entry.label: _value(entry) for entry in namesakes}
            usable = [(label, value) for label, value in values.items() if value is not None]
            rivals = [label for label, value in usable if not np.array_equal(value, usable[0][1])]
            if usable and (param in values or not rivals):
                sources[param], arrays[param] = usable[0]
            if rivals:
                outcome = f"`{param}` is taken" if param in arrays else "none is taken"
                doubts[param] = f"its {_listed([usable[0][0], *rivals])} differ, and {outcome}"
            elif values and not usable:
                doubts[param] = f"its {_listed(list(values))} is no real matrix within the limits"
    filename = os.fspath(path)
    if not arrays:
        held, wanted = (", ".join(names[:_MOST_LISTED]) or "none" for names in ([e.label for e in entries], params))
        causes = [f"it has {held}, and the params are {wanted}", *doubts.values()]
        if any(entry.is_object for entry in entries):
            causes.append("an object is not read, so save its matrices, as from `[A, B] = ssdata(sys)`")
        raise InputError(f"{filename} names no param of the model: {'; '.join(causes)}")
    left = [param for param in params if param not in arrays and param not in overridden]
    spare = {_folded(entry.name): entry.label for entry in reversed(entries) if entry.name not in params}
    for param in (param for param in params if sources.get(param) != param):
        for close in difflib.get_close_matches(_folded(param), spare, 1, 1 if param in sources else _LIKENESS):
            doubts.setdefault(param, f"it has `{spare[close]}`, which may be meant for `{param}`")
    taken = [label for param, label in sources.items() if param not in overridden]
    account = f"{filename} sets {_listed(taken) or 'only params that are overridden'}"
    if left:
        account += f", and does not set {_listed(left)}"
    return ParamData(
        arrays, account, left, {param: doubt for param, doubt in doubts.items() if param not in overridden}
    )


def _value(entry: DataEntry) -> NDArray[Any] | None:
    """A variable with a param's name must do for it. A field may be a namesake by chance."""
    with suppress(*([InputError] if len(entry.path) > 1 else [])):
        array = entry.read()
        if array.dtype.kind not in "biuf" or np.isnan(array).any():
            raise InputError(f"`{entry.label}` must hold real numbers")
        return array
    return None


def _folded(name: str) -> str:
    return name.casefold().replace("_", "")


def _listed(names: Sequence[str]) -> str:
    return printable(", ".join(f"`{name}`" for name in names))
