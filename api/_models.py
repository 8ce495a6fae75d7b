"""Models from files and from text."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace

from dsps.compiler.front.driver import compile_model
from dsps.compiler.front.overrides import ParamValue
from dsps.compiler.model.definition import Model
from dsps.dsl import limits, parse
from dsps.dsl.diagnostics import Diagnostic, ModelError, Source, Span
from dsps.dsl.source import decode

Params = Mapping[str, ParamValue]
PathLike = str | os.PathLike[str]


def load(path: PathLike, params: Params | None = None, *, data: PathLike | None = None) -> Model:
    """The model in a file. Raises ModelError, InputError or OSError.

    `params` override its `param` values, and so does each array of that name in `data`, a `.mat` or `.npz` file.
    The model's `notes` then say which the file set, or its `warnings` do if it left any.
    """
    with open(path, "rb") as stream:
        content = stream.read(limits.FILE_BYTES + 1)
    try:
        if len(content) > limits.FILE_BYTES:
            raise ValueError(f"the file is larger than the limit of {limits.FILE_BYTES:,} bytes")
        text, is_guess = decode(content)
    except ValueError as refusal:
        fix = "a saved result is for `verify`, `query`, `plot` and `export`" if content.startswith(b"PK") else None
        raise ModelError([Source("", os.fspath(path)).diagnose(Span(), str(refusal), fix)]) from None
    doubts = _encoding_warnings(Source(text, os.fspath(path))) if is_guess else ()
    try:
        model = loads(text, params, filename=os.fspath(path), data=data)
    except ModelError as error:
        raise ModelError([*doubts, *error.diagnostics]) from None
    return replace(model, warnings=(*doubts, *model.warnings))


def _encoding_warnings(source: Source) -> tuple[Diagnostic, ...]:
    """Only a letter outside the comments can be changed by a wrong guess."""
    if not (found := re.search(r"^[^#\n]*?([^\W\x00-\x7f²³¹]|\ufffd)", source.text, flags=re.MULTILINE)):
        return ()
    message, fix = (
        "the file is not UTF-8, so it is read as Windows-1252",
        "if this letter looks wrong, save it as UTF-8",
    )
    return (source.diagnose(Span(*found.span(1)), message, fix, "warning"),)


def loads(text: str, params: Params | None = None, *, filename: str = "<text>", data: PathLike | None = None) -> Model:
    """As `load`, for the model in a text; `filename` names it in messages."""
    if data is None:
        return compile_model(text, params, filename)
    from dsps._data import read_data

    spans = {param.name.text: param.name.span for param in parse(text, filename).params}
    found = read_data(data, list(spans), params or ())
    model = compile_model(text, {**found.arrays, **(params or {})}, filename)
    if not found.left and not found.doubts:
        return replace(model, notes=(f"{found.account}.",))
    span, doubts = spans[[*found.doubts, *found.left][0]], "; ".join(found.doubts.values())
    warning = model.source.diagnose(span, found.account, doubts or None, "warning")
    if doubts:
        warnings.warn(warning.sentence, stacklevel=2)
    return replace(model, warnings=(warning, *model.warnings))
