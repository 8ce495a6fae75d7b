"""A result's set in the formats that other tools read."""

import csv
import io
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dsps.runtime.results.result import Result, SetTable
from dsps.runtime.results.storage import json_ready
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike, replacing
from dsps.runtime.support.tables.cells import encoding_for

_SHADOW_FORMATS = (".csv", ".json", ".mat")


def export(result: Result, path: PathLike, *, axes: Sequence[str] | None = None) -> None:
    """With `axes`, the set's shadow on those states, as `result.projection` gives it."""
    suffix = Path(path).suffix.lower()
    if axes is not None:
        if suffix not in _SHADOW_FORMATS:
            raise InputError(f"a shadow is written as {', '.join(_SHADOW_FORMATS)}, not as `{Path(path).name}`")
        with replacing(path) as stream:
            write_projection(result, axes, suffix, stream)
        return
    if suffix not in _WRITERS:
        raise InputError(f"cannot export to `{Path(path).name}`; end the name with one of {', '.join(_WRITERS)}")
    with replacing(path) as stream:
        _WRITERS[suffix](result, stream)


def write_projection(result: Result, axes: Sequence[str], suffix: str, stream: BinaryIO) -> None:
    (normals, offsets), names = result.projection(axes), [axes] if isinstance(axes, str) else list(axes)
    if suffix == ".csv":
        _write_csv(SetTable([*names, "b"], np.column_stack([normals, offsets])), stream)
        return
    about = {
        key: value for key, value in result._summary().items() if key in ("method", "guarantee", "fits", "warnings")
    }
    data = {**about, "states": names, "rounded": result._rounding, "A": normals, "b": offsets}
    (_write_json if suffix == ".json" else _write_mat)(data, stream)


def _write_csv(table: SetTable, stream: BinaryIO) -> None:
    """A name starts with a letter or `_`, so no cell can be taken for a formula."""
    header, rows = table
    text = io.TextIOWrapper(stream, encoding_for("".join(header)), newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for first in range(0, len(rows), 2**16):
        part = rows[first : first + 2**16]
        writer.writerows(part.tolist() if isinstance(part, np.ndarray) else part)
    text.detach()


def _everything(result: Result) -> dict[str, Any]:
    return {**result._summary(), "controls": list(result.model.control_names), **result._data()}


def _write_json(data: Mapping[str, Any], stream: BinaryIO) -> None:
    stream.write(json.dumps(json_ready(data)).encode() + b"\n")


def _write_mat(data: Mapping[str, Any], stream: BinaryIO) -> None:
    import scipy.io

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return json.dumps(json_ready(value))
        if isinstance(value, list) and (not value or np.array(value).dtype.kind == "U"):
            return np.array(value, dtype=object)  # a cell array; a character matrix would pad its rows
        if np.asarray(value).dtype.kind in "iu":
            return np.asarray(value, dtype=float)  # MATLAB rounds whatever it computes with an integer
        return value

    values = {name: plain(value) for name, value in data.items() if value is not None}
    scipy.io.savemat(stream, values, do_compression=True, oned_as="column")


def _write_c(result: Result, stream: BinaryIO) -> None:
    result._require_controls()
    stream.write(result._c_source().encode("ascii"))


def _write_text(result: Result, stream: BinaryIO) -> None:
    if (inequality := result.to_dict().get("inequality")) is None:
        raise InputError("only a result of `sos` is written as text; use .csv, .json or .mat")
    stream.write(f"{inequality}\n".encode())


_WRITERS: dict[str, Callable[[Result, BinaryIO], None]] = {
    ".csv": lambda result, stream: _write_csv(result._table(), stream),
    ".json": lambda result, stream: _write_json(_everything(result), stream),
    ".mat": lambda result, stream: _write_mat(_everything(result), stream),
    ".c": _write_c,
    ".txt": _write_text,
}
