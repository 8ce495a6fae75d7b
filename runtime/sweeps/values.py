"""The params to sweep, and their values as exact numbers."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from fractions import Fraction
from typing import Any

from dsps.compiler.front.matrices import shape_text
from dsps.compiler.front.overrides import override_values, param_advice, value_text
from dsps.compiler.front.reader import Reader
from dsps.compiler.model.definition import Model
from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report
from dsps.dsl.source import tidy
from dsps.dsl.syntax.parser import parse_program
from dsps.runtime.support.errors import InputError

Case = tuple[Fraction, ...]  # a value for each param that is swept

_MOST_CASES = 100_000
_NUMBER = re.compile(r"[-+]?(?:(?:\d{1,99}\.?\d{0,99}|\.\d{1,99})(?:[eE][-+]?\d{1,3})?|\d{1,99}/0{0,9}[1-9]\d{0,99})")
_LINSPACE = re.compile(r"\s*(?:np\.)?linspace\(([^,]*),([^,]*),([^,]*)\)\s*")
_LARGEST = 10**limits.DECIMAL_EXPONENT
_RANGE = "a range is FIRST:LAST:COUNT, and 2:5:4 is four values from 2 to 5"


def read_values(model: Model, over: Mapping[str, Any]) -> dict[str, list[Fraction]]:
    if not isinstance(over, Mapping) or not over:
        raise InputError('`over` must give the values of a param or more, such as {"a": [0.1, 0.2], "b": "2:5:4"}')
    named = {tidy(str(name)): given for name, given in over.items()}
    _require_number_params(model, named)
    values = {}
    for name, given in named.items():
        if isinstance(given, str) and (spread := _LINSPACE.fullmatch(given)):
            given = ":".join(spread.groups())
        try:
            values[name] = _distinct(_range(given) if isinstance(given, str) and ":" in given else _listed(given))
        except InputError as refusal:
            raise InputError(f"cannot sweep `{name}`: {refusal}") from None
    if (count := math.prod(map(len, values.values()))) > _MOST_CASES:
        raise InputError(f"that is {count:,} cases, and the limit is {_MOST_CASES:,}")
    return values


def doubts_on_ranges(over: Mapping[str, Any]) -> Iterator[str]:
    """Of each range that would do as MATLAB's start:step:end. `read_values` has accepted them."""
    for name, given in over.items():
        if not isinstance(given, str) or ":" not in given:
            continue
        first, second, third = numbers = list(map(_number, given.split(":")))
        steps = (third - first) / second if second else Fraction(0)
        if steps >= 1 and (steps.denominator == 1 or 0 < second < first):
            start, end, count = map(exact_text, numbers)
            yield (
                f"`{name}={given.strip()}` is read as {count} values from {start} to {end}, not as MATLAB's steps of "
                f"{end} up to {count}. To leave no doubt, write `linspace({start}, {end}, {count})`, or for the steps "
                f"`linspace({start}, {exact_text(first + int(steps) * second)}, {int(steps) + 1})`."
            )


def short_text(value: Fraction | float) -> str:
    """Of the nearest double."""
    return repr(float(value)).removesuffix(".0")


def exact_text(value: Fraction) -> str:
    return short_text(value) if Fraction(short_text(value)) == value else str(value)


def _require_number_params(model: Model, names: Iterable[str]) -> None:
    program = parse_program(report := Report(model.source))
    written, overrides = {p.name.text: p.value for p in program.params}, override_values(program, model.params, report)
    lowering = Reader(program, report, overrides, ()).lowering
    for name in names:
        if name not in written:
            raise InputError(f"the model has no param `{name}`; {_advice(program, name)}")
        if (value := overrides[name] if name in overrides else lowering.array(written[name])).size > 1:
            raise InputError(f"cannot sweep `{name}`, which is {shape_text(value)}; {_in_terms_of_a_number(name)}")


def _advice(program: tree.Program, name: str) -> str:
    known = [param.name.text for param in program.params]
    if (whole := re.split(r"[\[(]", name)[0]) in known:
        return _in_terms_of_a_number(whole)
    if name in (let.name.text for let in program.lets):
        return "it is a `let`, so write `param` in its place"
    return param_advice(name, known)


def _in_terms_of_a_number(name: str) -> str:
    return f"write `{name}` with a param that is one number, as a factor or an entry, and sweep that"


def _range(text: str) -> list[Fraction]:
    if len(parts := text.split(":")) != 3:
        raise InputError(f"`{text[:40]}` has {len(parts)} parts; {_RANGE}")
    first, last, count = map(_number, parts)
    if count == 1 and first == last:
        return [first]
    if count.denominator != 1 or not 2 <= count <= _MOST_CASES:
        raise InputError(f"the count `{parts[2].strip()}` is no whole number from 2 to {_MOST_CASES:,}; {_RANGE}")
    return [first + (last - first) * step / (count - 1) for step in range(int(count))]


def _listed(given: Any) -> list[Fraction]:
    if isinstance(given, str):
        given = given.strip().strip("[]{}").replace(",", " ").split()
    is_one = not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    values = []
    for entry in [str(given)] if is_one else given:
        if isinstance(entry, Iterable) and not isinstance(entry, str):
            raise InputError("each value must be one number")
        values.append(_number(value_text(entry)))
        if len(values) > _MOST_CASES:
            raise InputError(f"it has more than {_MOST_CASES:,} values")
    return values


def _number(text: str) -> Fraction:
    if not _NUMBER.fullmatch(digits := text.strip().replace("−", "-")):
        raise InputError(f"`{text.strip()[:40]}` is not a number such as 0.25, 1e-3 or 1/3")
    if (value := Fraction(digits)) and not Fraction(1, _LARGEST) <= abs(value) <= _LARGEST:
        raise InputError(f"`{digits[:40]}` is beyond 1e±{limits.DECIMAL_EXPONENT}")
    return value


def _distinct(values: list[Fraction]) -> list[Fraction]:
    """As doubles, which is how a table and a picture show them."""
    seen = set()
    for text in map(short_text, values):
        if text in seen:
            raise InputError(f"the value {text} comes twice")
        seen.add(text)
    if not values:
        raise InputError("it has no values")
    return values
