"""Cells as the exact decimals that were typed."""

import math
import re
import unicodedata
from decimal import Decimal, InvalidOperation
from fractions import Fraction
from typing import NamedTuple

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}
_OTHER_MARK = {".": ",", ",": "."}
_MOST_PLACES = 2000  # every double fits, written in full; 1e-999999999 would take gigabytes as a fraction


class Cell(NamedTuple):
    line: int
    name: str
    text: str


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(text)))


def read_decimals(cells: list[Cell]) -> tuple[list[Fraction], list[float]]:
    """Each cell's exact value, and its nearest double. Raises ValueError."""
    texts = [_plain(cell.text) for cell in cells]
    mark = _decimal_mark(cells, texts)
    exact, nearest = [], []
    for cell, text in zip(cells, texts, strict=True):
        digits = _digits(cell, text, mark)
        nearest.append(float(digits))
        exact.append(_exact(cell, digits, nearest[-1]))
    return exact, nearest


def _plain(text: str) -> str:
    if text.isascii() and "'" not in text:
        return text
    return re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).removeprefix("'")


def _decimal_mark(cells: list[Cell], texts: list[str]) -> str | None:
    """One holds for the whole file. `1,234` alone does not say which."""
    marks: dict[str, Cell] = {}
    for mark, other in _OTHER_MARK.items():
        for cell, text in zip(cells, texts, strict=True):
            if mark in text and _reads_with(mark, text) and not _reads_with(other, text):
                marks[mark] = cell
                break
    if len(marks) == 2:
        first, second = sorted(marks.values())
        raise ValueError(
            f"line {second.line}: `{second.text}` has another decimal mark than `{first.text}` on line "
            f"{first.line}; use one"
        )
    return next(iter(marks), None)


def _reads_with(mark: str, text: str) -> bool:
    return bool((_OTHER_MARK[mark] not in text and _NUMBER.fullmatch(text)) or _GROUPED[mark].fullmatch(text))


def _digits(cell: Cell, text: str, known_mark: str | None) -> str:
    """The number as Python writes one."""
    mark = known_mark or "."
    if _OTHER_MARK[mark] not in text and _NUMBER.fullmatch(text):
        return text.replace(",", ".")
    if not _GROUPED[mark].fullmatch(text):
        fault = f"`{cell.text[:40]}`, which is not a number" if text else "empty"
        raise ValueError(f"line {cell.line}: `{cell.name}` is {fault}")
    if not known_mark and "," in text:
        raise ValueError(
            f"line {cell.line}: `{cell.text}` may be a decimal or thousands; write it with a decimal point"
        )
    return re.sub(rf"[^-+0-9{mark}]", "", text).replace(",", ".")


def _exact(cell: Cell, digits: str, nearest: float) -> Fraction:
    if math.isinf(nearest):
        raise ValueError(f"line {cell.line}: `{cell.text[:40]}` is too large")
    try:
        value = Decimal(digits)
        if len(digits) <= _MOST_PLACES and (not value or value.adjusted() >= -_MOST_PLACES):
            return Fraction(*value.as_integer_ratio())
    except InvalidOperation:  # its exponent is beyond even a Decimal's
        pass
    raise ValueError(f"line {cell.line}: `{cell.text[:40]}` has more than {_MOST_PLACES:,} digits or decimal places")
