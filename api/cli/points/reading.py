"""States from a CSV file, exactly as they were typed."""

import csv
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.cli.points.other_columns import doubts_on_rows, other_columns
from dsps.dsl.source import decode
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.tables.decimals import Cell, read_decimals
from dsps.runtime.support.tables.table import read_table


class PointTable(NamedTuple):
    exact: list[tuple[Fraction, ...]]
    nearest: Floats  # (k, n)
    kept: dict[str, list[str]]  # the other columns, if they were asked for
    warnings: list[str]


def read_points(data: bytes, names: Sequence[str], filename: str, keep: bool = False) -> PointTable:
    try:
        text, is_guess = decode(data)
        table = read_table(text, names)
        cells = [
            Cell(line, name, row[place] if place < len(row) else "")
            for line, row in table.rows
            for name, place in zip(names, table.columns, strict=True)
        ]
        values, doubles = read_decimals(cells)
    except (ValueError, csv.Error) as refusal:
        raise InputError(f"{filename}: {refusal}") from None
    exact = list(zip(*(values[axis :: len(names)] for axis in range(len(names))), strict=True))
    nearest = np.array(doubles, dtype=float).reshape(-1, len(names))
    if not keep:
        return PointTable(exact, nearest, {}, [*table.warnings, *doubts_on_rows(table, nearest)])
    warnings = list(table.warnings)
    if is_guess:
        warnings.append("The file is not UTF-8, so it is read as Windows-1252; if text looks wrong, save it as UTF-8.")
    return PointTable(exact, nearest, other_columns(table, [*names, "status"]), warnings)
