"""Users' text in a table that dsps writes."""

import unicodedata

from dsps.dsl.diagnostics import printable
from dsps.runtime.support.tables.decimals import is_number

_FORMULA_STARTS = ("=", "+", "-", "@")


def encoding_for(text: str) -> str:
    """Spreadsheets need a byte-order mark to read other letters than ASCII."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def as_text(cell: str) -> str:
    """Neither a terminal nor a spreadsheet will act on it."""
    shown = cell if cell.isprintable() else printable(cell)
    is_formula = unicodedata.normalize("NFKC", shown).lstrip().startswith(_FORMULA_STARTS) and not is_number(shown)
    return f"'{shown}" if is_formula else shown
