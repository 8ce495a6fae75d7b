"""States from a CSV file, as people and spreadsheets save one."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dsps.dsl.source import decode
from dsps.runtime.arrays import Floats
from dsps.runtime.errors import InputError

_DELIMITERS = (";", "\t", ",", "|", " ")
_MOST_TITLE_ROWS = 100
_NUMBER = re.compile(r"[-+]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{other} '’][0-9]{{3}})+(?:[{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]  # its line, and its cells


class _Cell(NamedTuple):
    line: int
    name: str
    text: str


def read_points(data: bytes, names: Sequence[str], filename: str) -> tuple[Floats, list[str]]:
    """The points (k, n), and any warnings. Columns are matched by header; other columns are passed over."""
    try:
        text = decode(data).text
        columns, rows, warnings = _layout(text, names)
        cells = [
            _Cell(line, name, row[place] if place < len(row) else "")
            for line, row in rows
            for name, place in zip(names, columns, strict=True)
        ]
        return np.array(_numbers(cells), dtype=float).reshape(-1, len(names)), warnings
    except (ValueError, csv.Error) as refusal:
        raise InputError(f"{filename}: {refusal}") from None


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip(" \t\n\xa0\u202f\u200b\ufeff\x1a") for cell in row]
        if any(cells) and not cells[0].lower().startswith("sep="):
            yield reader.line_num, cells


def _layout(text: str, names: Sequence[str]) -> tuple[list[int], list[Row], list[str]]:
    head = "\n".join(text.split("\n", _MOST_TITLE_ROWS)[:_MOST_TITLE_ROWS])
    for delimiter in _DELIMITERS:
        for line, header in _rows(head, delimiter):
            if (columns := _columns(header, names, line)) is not None:
                rows = [
                    row
                    for row in _rows(text, delimiter)
                    if row[0] > line and row[1] != header and not _is_remark(row[1])
                ]
                for number, cells in rows:
                    if any(cells[len(header) :]):
                        raise ValueError(
                            f"line {number} has more cells than the header; with decimal commas, part the "
                            "cells with `;`"
                        )
                return columns, rows, []
    for delimiter in _DELIMITERS:
        rows = [row for row in _rows(text, delimiter) if not _is_remark(row[1])]
        if rows and all(
            len(cells) == len(names) and all(_NUMBER.fullmatch(_plain(cell)) for cell in cells) for _, cells in rows
        ):
            if len(names) == 1 and "," in text:  # one number with a decimal comma, or two numbers?
                break
            return (
                list(range(len(names))),
                rows,
                [f"The file has no header, so its columns are read as {', '.join(names)}."],
            )
    raise ValueError(f"no header row names every state; it needs the columns {', '.join(names)}")


def _is_remark(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(_NUMBER.fullmatch(cell) for cell in cells[1:])


def _columns(header: list[str], names: Sequence[str], line: int) -> list[int] | None:
    """By the exact name, or else in any letter case."""
    columns, titles = [], [cell.lstrip("# ") for cell in header]
    for name in names:
        places = [place for place, title in enumerate(titles) if title == name]
        places = places or [
            place for place, title in enumerate(titles) if _folded(title) == _folded(name) and title not in names
        ]
        if not places:
            return None
        columns.append(places)
    for name, places in zip(names, columns, strict=True):
        if len(places) > 1 or columns.count(places) > 1:
            raise ValueError(f"line {line}: it is not clear which column is `{name}`")
    return [place for (place,) in columns]


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _plain(text: str) -> str:
    return re.sub("[−–]", "-", unicodedata.normalize("NFKC", text)).removeprefix("'")


def _numbers(cells: list[_Cell]) -> list[float]:
    """One decimal mark holds for the whole file. `1,234` alone does not say which."""
    texts = [cell.text if cell.text.isascii() and "'" not in cell.text else _plain(cell.text) for cell in cells]
    marks: dict[str, _Cell] = {}
    for cell, text in zip(cells, texts, strict=True):
        for mark in ".,":
            if (
                mark not in marks
                and mark in text
                and _reads_with(mark, text)
                and not _reads_with(".,".replace(mark, ""), text)
            ):
                marks[mark] = cell
    if len(marks) == 2:
        first, second = sorted(marks.values())
        raise ValueError(
            f"line {second.line}: `{second.text}` has another decimal mark than `{first.text}` on line "
            f"{first.line}; use one"
        )
    mark = next(iter(marks), ".")
    values = []
    for cell, text in zip(cells, texts, strict=True):
        if not _reads_with(mark, text):
            raise ValueError(
                f"line {cell.line}: `{cell.name}` is "
                + (f"`{cell.text[:40]}`, which is not a number" if text else "empty")
            )
        if not marks and "," in text:
            raise ValueError(
                f"line {cell.line}: `{cell.text}` may be a decimal or thousands; write it with a decimal point"
            )
        digits = (
            text
            if _NUMBER.fullmatch(text) and ".,".replace(mark, "") not in text
            else re.sub(rf"[^-+0-9{mark}]", "", text)
        )
        values.append(float(digits.replace(",", ".")))
        if not math.isfinite(values[-1]):
            raise ValueError(f"line {cell.line}: `{cell.text[:40]}` is too large")
    return values


def _reads_with(mark: str, text: str) -> bool:
    return bool((_NUMBER.fullmatch(text) and ".,".replace(mark, "") not in text) or _GROUPED[mark].fullmatch(text))
