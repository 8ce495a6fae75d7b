"""A finding as a row of CSV, and back.

A row ends with a key that ties it to its model, settings and values, and holds a checksum. So a row is known for what
it is in any order or spelling, and one that was cut off, edited, or misread by a spreadsheet is not taken.
"""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from dsps.dsl.source import decode
from dsps.runtime.support.tables.cells import as_text
from dsps.runtime.support.tables.table import read_table
from dsps.runtime.sweeps.study import FIGURES, Finding, Study, digest
from dsps.runtime.sweeps.values import Case, short_text

_STUDY_DIGITS, _CASE_DIGITS, _CHECK_DIGITS = 8, 12, 6  # hexadecimal
_CHECKED_DIGITS = 7  # of a figure; a spreadsheet saves more than these


class Reading(NamedTuple):
    findings: dict[Case, Finding]
    rows: int
    is_of_this_study: bool


def header(study: Study) -> bytes:
    return _line([*study.titles, *Finding._fields, "file", "key"])


def row(study: Study, case: Case, finding: Finding, file: str | None) -> bytes:
    return _line([*map(short_text, case), *map(_cell, finding), file or "", _key(study, case, finding)])


def case_name(study: Study, case: Case) -> str:
    """It starts with a letter, so that no spreadsheet takes it for a number."""
    return f"s{study.fingerprint[:_STUDY_DIGITS]}-{digest(study.params(case))[:_CASE_DIGITS]}"


def read_rows(study: Study, data: bytes) -> Reading:
    """Raises ValueError, or csv.Error, if it is no sweep's table."""
    whole_lines = data[: data.rfind(b"\n") + 1] if _ends_within_a_letter(data) else data
    table = read_table(decode(whole_lines).text, [*Finding._fields, "key"])
    cases, findings = {case_name(study, case): case for case in study.cases}, {}
    rows = list(zip(*map(table.column, table.columns), strict=True))
    for *cells, key in rows:
        case, finding = cases.get(key.rpartition("-")[0]), _parsed(dict(zip(Finding._fields, cells, strict=True)))
        if case is not None and finding is not None and key == _key(study, case, finding):
            findings[case] = finding
    return Reading(findings, len(rows), any(study.fingerprint[:_STUDY_DIGITS] in cells[-1] for cells in rows))


def _ends_within_a_letter(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError as fault:
        return fault.end == len(data)
    return False


def _line(cells: Iterable[str]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(as_text, cells))
    return text.getvalue().encode()


def _cell(value: Any) -> str:
    return short_text(value) if isinstance(value, float) else value or ""


def _parsed(cells: Mapping[str, str]) -> Finding | None:
    fields: dict[str, Any] = {name: text.removeprefix("'") or None for name, text in cells.items()}
    try:
        fields.update({name: float(fields[name].replace(",", ".")) for name in FIGURES if fields[name]})
    except ValueError:
        return None
    return Finding(**fields)


def _key(study: Study, case: Case, finding: Finding) -> str:
    checksum = digest([study.fingerprint, study.params(case), _checked_cells(finding)])
    return f"{case_name(study, case)}-{checksum[:_CHECK_DIGITS]}"


def _checked_cells(finding: Finding) -> Sequence[str]:
    return [
        f"{value:.{_CHECKED_DIGITS}g}" if isinstance(value, float) else as_text(_cell(value)).lstrip("'")
        for value in finding
    ]
