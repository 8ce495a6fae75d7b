"""A result's set in the formats that other tools read."""

import csv
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dsps.runtime.results.result import Result
from dsps.runtime.results.storage import json_ready
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike, replacing


def export(result: Result, path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in _WRITERS:
        raise InputError(f"cannot export to `{Path(path).name}`; end the name with one of {', '.join(_WRITERS)}")
    with replacing(path) as stream:
        _WRITERS[suffix](result, stream)


def _write_csv(result: Result, stream: BinaryIO) -> None:
    """A name starts with a letter or `_`, so no cell can be taken for a formula."""
    header, rows = result._table()
    # Spreadsheets need the mark to read other letters than ASCII.
    text = io.TextIOWrapper(stream, "utf-8" if "".join(header).isascii() else "utf-8-sig", newline="")
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for first in range(0, len(rows), 2**16):
        part = rows[first : first + 2**16]
        writer.writerows(part.tolist() if isinstance(part, np.ndarray) else part)
    text.detach()


def _everything(result: Result) -> dict[str, Any]:
    return {**result._summary(), "controls": list(result.model.control_names), **result._data()}


def _write_json(result: Result, stream: BinaryIO) -> None:
    stream.write(json.dumps(json_ready(_everything(result))).encode() + b"\n")


def _write_mat(result: Result, stream: BinaryIO) -> None:
    import scipy.io

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return json.dumps(json_ready(value))
        if isinstance(value, list) and (not value or np.array(value).dtype.kind == "U"):
            return np.array(value, dtype=object)  # a cell array; a character matrix would pad its rows
        return value

    values = {name: plain(value) for name, value in _everything(result).items() if value is not None}
    scipy.io.savemat(stream, values, do_compression=True, oned_as="column")


def _write_c(result: Result, stream: BinaryIO) -> None:
    result._require_controls()
    stream.write(result._c_source().encode("ascii"))


def _write_text(result: Result, stream: BinaryIO) -> None:
    if (inequality := result.to_dict().get("inequality")) is None:
        raise InputError("only a result of `sos` is written as text; use .csv, .json or .mat")
    stream.write(f"{inequality}\n".encode())


_WRITERS: dict[str, Callable[[Result, BinaryIO], None]] = {
    ".csv": _write_csv,
    ".json": _write_json,
    ".mat": _write_mat,
    ".c": _write_c,
    ".txt": _write_text,
}
