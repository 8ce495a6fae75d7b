"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
import re
import unicodedata
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


class Decoded(NamedTuple):
    text: str
    is_guess: bool  # read as Windows-1252, which any other legacy code page would pass for


def decode(data: bytes) -> Decoded:
    """The clean text of a file. Raises ValueError if it is not text."""
    for encoding in _likely_encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return Decoded(tidy(text), encoding == "cp1252")
    raise ValueError("this is not text in UTF-8, UTF-16 or Windows-1252")


def tidy(text: str) -> str:
    """One spelling for line ends and accented letters, and no byte-order mark."""
    text = re.sub("\r*\n|[\r\x85\u2028\u2029]", "\n", text.lstrip("\ufeff"))
    return unicodedata.normalize("NFC", text)


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    if data.count(0) * 4 > len(data):
        # UTF-16 with no mark: the high byte of each ASCII character is zero.
        return ("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be",)
    return ("utf-8", "cp1252")
