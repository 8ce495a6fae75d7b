"""The result file: an `.npz` with no pickle. docs/formats.md describes it."""

import json
import math
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dsps.dsl.syntax.parser import first_edition_spelled_out
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike, replacing

FORMAT_VERSION = 3
_EDITION = 2  # of the language. It rises when a text that was accepted is read in another way
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, AttributeError, OverflowError)


class Saved(NamedTuple):
    model_text: str
    header: dict[str, Any]
    fields: dict[str, Any]


def json_ready(value: Any) -> Any:
    """As lists and dicts, with null for each number that is not finite, since JSON has none."""
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else json_ready(value.tolist())
    if isinstance(value, Mapping):
        return {key: json_ready(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(json_ready, value))
    return None if _is_beyond_json(value) else value


def _is_beyond_json(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def write_archive(path: PathLike, model_text: str, header: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
    arrays = {
        name: np.asarray(value)
        for name, value in fields.items()
        if isinstance(value, np.ndarray) or _is_beyond_json(value)
    }
    plain = {name: value for name, value in fields.items() if name not in arrays}
    described = json.dumps(json_ready({**header, "edition": _EDITION, "fields": plain})).encode()
    entries = {
        "format_version": np.array(FORMAT_VERSION),
        "model_text": np.array(model_text),
        "header": np.array(described),
        **arrays,
    }
    # As `np.savez_compressed`, but at the fastest level: several times as quick on a large grid.
    with (
        replacing(path) as stream,
        zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, array in entries.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: PathLike) -> Saved:
    with open(path, "rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                version = int(archive["format_version"])
                arrays = dict(archive) if 1 <= version <= FORMAT_VERSION else {}
            if arrays:
                del arrays["format_version"]
                header, text = json.loads(arrays.pop("header").item()), str(arrays.pop("model_text"))
                if version == 1:  # its language had no `lqr`
                    header["gains"] = []
                entries = {name: array if array.ndim else array.item() for name, array in arrays.items()}
                saved = Saved(text, header, {**header.pop("fields"), **entries})
                return saved if "edition" in header else _as_it_was_read(saved)
        except _DAMAGE:
            raise InputError(f"{path} is not a dsps result, or it is damaged; `dsps run --out` writes one") from None
    raise InputError(f"{path} has format version {version}, and this dsps reads up to {FORMAT_VERSION}; upgrade dsps")


def _as_it_was_read(saved: Saved) -> Saved:
    """A result stays with the model that it was found for, whatever its text would mean today."""
    text, params = saved.model_text, saved.header["params"]
    spelled = first_edition_spelled_out(text)
    spelled_params = {name: first_edition_spelled_out(value) for name, value in params.items()}
    lines = enumerate(zip(text.split("\n"), spelled.split("\n"), strict=True), 1)
    places = [f"line {number}" for number, (old, new) in lines if old != new][:1]
    places += [f"the param `{name}`" for name in params if params[name] != spelled_params[name]]
    if not places:
        return saved
    sentence = (
        f"An earlier dsps read the brackets of {' and '.join(places)} in another way. This result is for that reading, "
        "which its model's text now spells out, and may not be for the model that was meant; run the model again."
    )
    warnings.warn(sentence, stacklevel=4)
    fields = {**saved.fields, "warnings": [sentence, *saved.fields["warnings"]]}
    return Saved(spelled, {**saved.header, "params": spelled_params}, fields)
