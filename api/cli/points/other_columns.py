"""The columns of a file of points that are not states: printed as text, or searched for a row that is no state."""

import re
from collections.abc import Sequence
from itertools import count

import numpy as np

from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.tables.decimals import is_number
from dsps.runtime.support.tables.table import TextTable

_SUMMARY = re.compile(
    r"(?:grand |sub-? ?)?(?:totals?|totale|totaal|sum|summe|gesamt|somme|suma|итого|всего|合計|合计|总计|σ|∑"
    r"|mean|average|avg|median|mittelwert|moyenne|平均|min|max|minimum|maximum|std|stdev|count)\W*(?:\(.*\)\W*)?"
)


def other_columns(table: TextTable, taken: Sequence[str]) -> dict[str, list[str]]:
    """By title. A title that is missing, repeated or `taken` gets the column's number."""
    columns: dict[str, list[str]] = {}
    for place, title in enumerate(table.header):
        if place in table.columns:
            continue
        cells = table.column(place)
        if title or any(cells):
            name = title or f"column {place + 1}"
            numbered = (f"{name} ({number})" for number in count(place + 1))
            while name in columns or name in taken:
                name = next(numbered)
            columns[name] = cells
    return columns


def doubts_on_rows(table: TextTable, points: Floats) -> list[str]:
    """One warning, on the first row that looks like a summary of the others."""
    suspects = []
    for cells in other_columns(table, ()).values():
        labels = {cell for cell in set(cells) if _SUMMARY.fullmatch(cell.casefold())}
        suspects += [(row, cell) for row, cell in enumerate(cells) if cell in labels]
        if _ends_with_sums(points) and cells[-1] and not is_number(cells[-1]):
            suspects.append((len(cells) - 1, cells[-1]))
    if not suspects:
        return []
    row, label = min(suspects)
    others = len({row for row, _ in suspects}) - 1
    more = f" (and {others:,} more)" if others else ""
    return [
        f"Line {table.rows[row][0]}{more} is judged as a state, but `{label[:40]}` looks like a summary of other "
        "rows; --keep prints each row's other columns."
    ]


def _ends_with_sums(points: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(len(points) > 2 and points[-1].any() and np.allclose(points[:-1].sum(axis=0), points[-1], atol=0))
