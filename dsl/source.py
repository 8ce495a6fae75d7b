"""Bytes to text, whichever editor or spreadsheet saved them."""

import codecs
import re
import unicodedata
from contextlib import suppress
from typing import NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = "this is not text in UTF-8, UTF-16 or Windows-1252"
# In every code page that extends ASCII, double-byte ones too, these three bytes never stand inside a character.
_COMMENT = re.compile(rb"(#[^\r\n]*)")


class Decoded(NamedTuple):
    text: str
    is_guess: bool  # outside its comments it is read as Windows-1252, which any other legacy code page would pass for


def decode(data: bytes) -> Decoded:
    """The clean text of a file. Raises ValueError if it is not text."""
    try:
        text, is_guess = _decoded(data)
    except UnicodeDecodeError:
        raise ValueError(_NOT_TEXT) from None
    text = tidy(text)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{_NOT_TEXT}: line {line} holds a NUL character")
    return Decoded(text, is_guess)


def tidy(text: str) -> str:
    """One spelling for line ends and accented letters, and no byte-order mark."""
    text = re.sub("\r*\n|[\r\x85\u2028\u2029]", "\n", text.lstrip("\ufeff"))
    return unicodedata.normalize("NFC", text)


def _decoded(data: bytes) -> Decoded:
    if encoding := _wide_encoding(data):
        return Decoded(data.decode(encoding), False)
    with suppress(UnicodeDecodeError):
        return Decoded(data.decode("utf-8"), False)
    with suppress(UnicodeDecodeError):  # a comment's code page must not decide how the rest is read
        parts = _COMMENT.split(data)
        return Decoded("".join(_legacy(p) if p.startswith(b"#") else p.decode("utf-8") for p in parts), False)
    return Decoded(_legacy(data.removeprefix(codecs.BOM_UTF8)), True)


def _legacy(data: bytes) -> str:
    """No byte becomes a line end that was not one, as 0x85 would in Latin-1."""
    return data.decode("cp1252", errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if data.count(0) * 4 > len(data):
        # UTF-16 with no mark: the high byte of each ASCII character is zero.
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None
