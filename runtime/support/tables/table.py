"""Finds the header, the states' columns and the rows in a table, as people and spreadsheets save one."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dsps.runtime.support.tables import markdown
from dsps.runtime.support.tables.decimals import is_number

_DELIMITERS = (";", "\t", ",", "|", " ")
_MOST_TITLE_ROWS = 100
_PADDING = " \t\n\xa0\u202f\u200b\ufeff\x1a"
# `m/s`, `[rad]`, `°C`, `1/s`, `(1)` or `-`; but nothing that starts as a number does.
_UNIT = re.compile(
    r"(?:in )?(?:[(\[](?:1|[^\W\d].{0,20}|[-–%°].{0,3}|1/.{1,18})[)\]]|(?:1/|[^\W\d]|[°%]).{0,20})|[-–—]"
)
_MISSING = re.compile(r"nan|inf|infinity|n/?a|null|none|true|false")
_TITLE_WITH_UNIT = re.compile(r"(.+?)\s*([(\[][^()\[\]]+[)\]])")
_ENTRY = re.compile(r"(.+)\[(\d+)\]")

Row = tuple[int, list[str]]  # its line, and its cells


class TextTable(NamedTuple):
    header: list[str]
    columns: list[int]  # each state's place
    rows: list[Row]
    warnings: list[str]

    def column(self, place: int) -> list[str]:
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]


def read_table(text: str, names: Sequence[str]) -> TextTable:
    """Raises ValueError, or csv.Error."""
    text, warnings = markdown.unfenced(text)
    table = _with_header(text, names, False) or _with_header(text, names, True) or _with_no_header(text, names)
    if table is None:
        raise ValueError(f"no header row names every state; it needs the columns {', '.join(names)}")
    return table._replace(warnings=[*warnings, *table.warnings])


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip(_PADDING) for cell in row]
        if any(cells) and not cells[0].lower().startswith("sep="):
            yield reader.line_num, cells


def _readings(text: str) -> Iterator[tuple[Iterator[Row], Iterator[Row]]]:
    """For each way to part the cells: the rows that may be the header, and all rows."""
    head = "\n".join(text.split("\n", _MOST_TITLE_ROWS)[:_MOST_TITLE_ROWS])
    if markdown.has_table(head):
        yield iter(markdown.table_rows(head)), (row for row in markdown.table_rows(text) if any(row[1]))
    for delimiter in _DELIMITERS:
        yield _rows(head, delimiter), _rows(text, delimiter)


def _with_header(text: str, names: Sequence[str], may_have_units: bool) -> TextTable | None:
    for candidates, everything in _readings(text):
        for line, header in candidates:
            titles = [_without_unit(title, names) for title in header] if may_have_units else header
            if (columns := _columns(titles, names, line)) is None:
                continue
            rows = [row for row in everything if row[0] > line and row[1] != header and not _is_remark(row[1])]
            _require_width(rows, len(header))
            warnings = [_on_units(line, [header[place] for place in columns])] if may_have_units else []
            return _without_row_of_units(TextTable(header, columns, rows, warnings))
    return None


def _with_no_header(text: str, names: Sequence[str]) -> TextTable | None:
    if len(names) == 1 and "," in text:  # one number with a decimal comma, or two numbers?
        return None
    for delimiter in _DELIMITERS:
        rows = [row for row in _rows(text, delimiter) if not _is_remark(row[1])]
        if rows and all(len(cells) == len(names) and all(map(is_number, cells)) for _, cells in rows):
            warning = f"The file has no header, so its columns are read as {', '.join(names)}."
            return TextTable(list(names), list(range(len(names))), rows, [warning])
    return None


def _require_width(rows: list[Row], width: int) -> None:
    for line, cells in rows:
        if any(cells[width:]):
            raise ValueError(
                f"line {line} has more cells than the header; with decimal commas, part the cells with `;`"
            )


def _without_unit(title: str, names: Sequence[str]) -> str:
    found = _TITLE_WITH_UNIT.fullmatch(title)
    return found[1] if found and title not in names and _is_unit(found[2]) and found[2][1:-1] != "1" else title


def _without_row_of_units(table: TextTable) -> TextTable:
    if len(table.rows) < 2:
        return table
    line, cells = table.rows[0]
    units = [cells[place] for place in table.columns if place < len(cells) and cells[place]]
    if not units or not all(map(_is_unit, units)):
        return table
    return table._replace(rows=table.rows[1:], warnings=[*table.warnings, _on_units(line, units)])


def _is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text)) and not _MISSING.fullmatch(text.lower())


def _on_units(line: int, units: list[str]) -> str:
    return f"Line {line} is read as giving units ({', '.join(units)}). Nothing is converted: they must be the model's."


def _is_remark(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not any(map(is_number, cells[1:]))


def _columns(header: list[str], names: Sequence[str], line: int) -> list[int] | None:
    """By the exact name, or else in any letter case; `x1`, `x_1` and `x(1)` also stand for `x[1]`."""
    columns, titles = [], [cell.lstrip("# ") for cell in header]
    for name in names:
        places = [place for place, title in enumerate(titles) if title == name]
        free = [(place, title) for place, title in enumerate(titles) if title not in names]
        places = places or [place for place, title in free if _folded(title) == _folded(name)]
        places = places or [place for place, title in free if title in _spellings(name)]
        places = places or [place for place, title in free if _folded(title) in _spellings(_folded(name))]
        if not places:
            return None
        columns.append(places)
    for name, places in zip(names, columns, strict=True):
        if len(places) > 1 or columns.count(places) > 1:
            raise ValueError(f"line {line}: it is not clear which column is `{name}`")
    return [place for (place,) in columns]


def _spellings(name: str) -> list[str]:
    entry = _ENTRY.fullmatch(name)
    return [form.format(*entry.groups()) for form in ("{}{}", "{}_{}", "{}({})")] if entry else []


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()
