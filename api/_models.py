"""Models from files and from text."""

import os
from collections.abc import Mapping

from dsps.compiler.driver import ParamValue, compile_model
from dsps.compiler.model import Model
from dsps.dsl import limits
from dsps.dsl.diagnostics import ModelError, Source, Span
from dsps.dsl.source import decode


def load(path: str | os.PathLike[str], params: Mapping[str, ParamValue] | None = None) -> Model:
    """The model in a file. `params` override its `param` values. Raises ModelError, or OSError."""
    with open(path, "rb") as stream:
        data = stream.read(limits.FILE_BYTES + 1)
    try:
        if len(data) > limits.FILE_BYTES:
            raise ValueError(f"the file is larger than the limit of {limits.FILE_BYTES:,} bytes")
        text = decode(data)
    except ValueError as refusal:
        fix = "a saved result is for `verify`, `query`, `plot` and `export`" if data.startswith(b"PK") else None
        raise ModelError([Source("", os.fspath(path)).diagnose(Span(), str(refusal), fix)]) from None
    return compile_model(text, params, os.fspath(path))


def loads(text: str, params: Mapping[str, ParamValue] | None = None, *, filename: str = "<text>") -> Model:
    """The model in a text; `filename` names it in messages. Raises ModelError."""
    return compile_model(text, params, filename)
