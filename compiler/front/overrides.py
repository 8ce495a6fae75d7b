"""Values given for a model's params from outside: as text, which a saved result keeps, and then as matrices."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from numbers import Rational, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsps.compiler.front.lowering import Lowering
from dsps.compiler.front.matrices import Array, require_shape
from dsps.compiler.model.refusals import Refused, Skipped
from dsps.dsl import tree
from dsps.dsl.checker import Checker
from dsps.dsl.diagnostics import ModelError, Report, Source, Span, did_you_mean
from dsps.dsl.scopes import CONSTANT
from dsps.dsl.source import tidy
from dsps.dsl.syntax.parser import parse_fragment

ParamValue = int | float | str | Fraction | Sequence[Any] | NDArray[Any]


def override_texts(program: tree.Program, params: Mapping[str, ParamValue]) -> dict[str, str]:
    """Raises ModelError."""
    defaults = {param.name.text: param.value for param in program.params}
    texts = {}
    for name, value in params.items():
        try:
            texts[name] = value_text(value, as_row=_is_row(defaults.get(name)))
        except Refused as refusal:
            raise ModelError([Source("", f"<param {name}>").diagnose(Span(), refusal.message, refusal.fix)]) from None
    return texts


def override_values(program: tree.Program, texts: Mapping[str, str], whole: Report) -> dict[str, Array]:
    """Warns in the program's report. If that has errors, a param may be missing only since it was not read.

    Raises ModelError.
    """
    known, values = [param.name.text for param in program.params], {}
    for name, text in texts.items():
        report = Report(Source(tidy(text), f"<param {name}>"))
        if name not in known and not whole.errors:
            report.error(Span(0, len(text)), f"the model has no param `{name}`", param_advice(name, known))
        node = parse_fragment(report)
        Checker(tree.Program(), report).check_value(node, {}, CONSTANT._replace(fix=None))
        with suppress(Skipped):
            values[name] = Lowering(report).array(node)
        report.raise_errors()
        whole.warnings += report.warnings
    return values


def param_advice(unknown: str, known: Sequence[str]) -> str:
    return did_you_mean(unknown, known) or ("its params are " + ", ".join(known) if known else "it has none")


def value_text(value: Any, as_row: bool = False) -> str:
    """A float means the decimal that it prints as: 0.6 is 3/5. A flat list is a column. Raises Refused."""
    if hasattr(value, "toarray"):  # scipy's sparse matrices
        require_shape(value.shape[0], value.shape[-1])
        value = value.toarray()
    if not isinstance(value, list | tuple | range) and not (hasattr(value, "__array__") and not np.isscalar(value)):
        return _number_text(value)
    entries = np.asarray(value, dtype=object)
    if entries.ndim > 2 or not entries.size or not all(isinstance(entry, Real | str) for entry in entries.flat):
        raise Refused("this is not a real number, a vector or a matrix")
    rows = entries if entries.ndim == 2 else entries.reshape((1, -1) if as_row else (-1, 1))
    require_shape(*rows.shape)
    return "[" + "; ".join(", ".join(map(_number_text, row)) for row in rows.tolist()) + "]"


def _number_text(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, Rational):
        return repr(float(value))
    return str(int(value) if isinstance(value, bool | np.bool_) else value)


def _is_row(default: tree.Node | None) -> bool:
    match default:
        case tree.Matrix(operands=(tree.Matrix() as only,)):
            return _is_row(only)
        case tree.Matrix(operands=entries, row_lengths=(length,)):
            return length > 1 and not any(isinstance(entry, tree.Matrix) for entry in entries)
        case tree.Call(function=function, operands=(tree.Number(value=1), _)):
            return function.text.lower() in ("zeros", "ones")
    return False
