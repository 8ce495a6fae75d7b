"""Brackets that MATLAB, numpy and a continued line would each read in their own way: which is taken, and what is said.

A matrix comes with its separators marked. One that stands for a gap or a line end has the place of the token after it.
"""

import re
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

from lark import Token

from dsps.dsl.diagnostics import Span
from dsps.dsl.syntax.statements import CLOSERS, span_of
from dsps.dsl.syntax.words import retyped
from dsps.dsl.tree import INFINITY_NAMES

SIGNS = frozenset({"PLUS", "MINUS"})
_SEPARATORS = frozenset({"_COMMA", "_ROW_END"})
_OF_NUMBERS = SIGNS | _SEPARATORS | {"NUMBER"}
_POWER_OF_TEN = re.compile(r"1\.0+[eE][-+]?\d+")
_NUMPY_WIDTH = 73  # of a printed line, less its closing brackets

Edit = tuple[Span, str]


class Ambiguity(NamedTuple):
    span: Span
    message: str | None  # None where no other reading is likely
    fix: str | None = None
    is_refused: bool = False
    as_before: tuple[Edit, ...] = ()  # spell out what the language's first edition read here, where that differs


def settled(matrix: list[Token], doubts: list[Ambiguity]) -> list[Token]:
    for rule in (_with_printed_rows_joined, _with_signed_lines_settled, _with_common_factor):
        matrix = rule(matrix, doubts)
    return matrix


def sign_in_list(sign: Token, is_of_extreme: bool) -> Ambiguity:
    """Of `[0, a -b]` in `max` or before `in`."""
    fix = f"write `{sign} ` with a gap to take one value, or `, {sign}` to take two"
    if is_of_extreme:
        message = f"MATLAB starts a new value at this `{sign}`, and numpy does not"
        return Ambiguity(span_of(sign), message, fix, True, (_after(sign, " "),))
    return Ambiguity(span_of(sign), f"this `{sign}` is read as part of the value before it", fix)


def _with_signed_lines_settled(matrix: list[Token], doubts: list[Ambiguity]) -> list[Token]:
    """A line that starts with `- ` is a row, unless the rows would be uneven, or are even as `;` parts them."""
    ends = [place for place in _separators(matrix) if matrix[place].type == "_ROW_END"]
    signed = [
        place
        for place in ends
        if _is_implied(matrix, place) and matrix[place + 1].type in SIGNS and not _touch(*matrix[place + 1 : place + 3])
    ]
    if not signed:
        return matrix
    sign, has_semicolon = matrix[signed[0] + 1], not all(_is_implied(matrix, place) for place in ends)
    fix = f"end the line before with `;` for a new row, or with the `{sign}` for a sum"
    if not _is_even(matrix) or (has_semicolon and _is_even(matrix, set(signed))):
        doubts.append(Ambiguity(span_of(sign), "this line is read as going on from the one before, not as a row", fix))
        return _without(matrix, set(signed))
    moved = [(_after(matrix[at - 1], f" {matrix[at + 1]} "), (span_of(matrix[at + 1]), " ")) for at in signed]
    doubts.append(Ambiguity(span_of(sign), "this line is read as a new row", fix, as_before=sum(moved, ())))
    return matrix


def _with_common_factor(matrix: list[Token], doubts: list[Ambiguity]) -> list[Token]:
    """MATLAB displays `1.0e-03 *` on a line above the numbers that it scales."""
    if not any(token.type == "TIMES" for token in matrix):
        return matrix
    starts = (1, *(place + 1 for place in _separators(matrix) if matrix[place].type == "_ROW_END"))
    factors = [place for place in starts if matrix[place].type == "NUMBER" and matrix[place + 1].type == "TIMES"]
    above = [place for place in factors if matrix[place + 1].line != matrix[place + 2].line]
    displayed = [place for place in factors if _POWER_OF_TEN.fullmatch(matrix[place])]
    numbers = _without(matrix, {place + step for place in factors for step in (0, 1)})
    if not (above or displayed == [1]) or not _is_numbers(numbers) or not _separators(numbers):
        return matrix
    span, fix = span_of(matrix[(above or displayed)[0]]), "write it before a `[` to scale all that the brackets hold"
    as_before = tuple((span_of(matrix[place]), f"({matrix[place]})") for place in above)
    if factors == above == displayed == [1]:
        doubts.append(Ambiguity(span, None, as_before=as_before))
        return [retyped(matrix[0], "LPAREN", "("), *matrix[1:3], *numbers, retyped(matrix[-1], "RPAREN", ")")]
    if set(above) & set(displayed):
        doubts.append(Ambiguity(span, "it is not clear which rows this factor scales", fix, True, as_before))
    else:
        doubts.append(Ambiguity(span, "this factor scales only the entry after it", fix))
    return matrix


def _with_printed_rows_joined(matrix: list[Token], doubts: list[Ambiguity]) -> list[Token]:
    """numpy prints each row in brackets of its own, and wraps a long one. To MATLAB, those are blocks of rows."""
    if matrix[1].type != "LBRACKET":
        return matrix
    rows = [matrix[first + 1 : last] for first, last in pairwise((0, *_separators(matrix), len(matrix) - 1))]
    is_typed = any(token.type in _SEPARATORS and not _is_implied(matrix, at) for at, token in enumerate(matrix))
    is_typed |= any(sign.type in SIGNS and not _touch(sign, number) for sign, number in pairwise(matrix))
    if is_typed or not all(row and row[0].type == "LBRACKET" and _is_numbers(row) for row in rows):
        return matrix
    lines = _row_lengths(rows[0])
    is_stacked = _row_lengths(matrix) == [1] * len(rows) and all(_row_lengths(row) == lines for row in rows)
    if len(lines) == 1 or not is_stacked or len(set(lines[:-1])) > 1 or lines[-1] > lines[0]:
        return matrix
    wraps = {place for place, token in enumerate(matrix) if token.type == "_ROW_END" and matrix[place - 1] != "]"}
    if lines[-1] == lines[0]:
        width = span_of(matrix[min(wraps) - 1]).end - span_of(matrix[0]).start
        span, fix = span_of(matrix[min(wraps)]), "part the entries with `,` and the rows with `;`"
        if width + width / lines[0] < _NUMPY_WIDTH - 2:  # another entry would have fitted, so numpy did not wrap it
            doubts.append(Ambiguity(span, "this line is read as a new row, not as the rest of a wrapped one", fix))
            return matrix
        as_before = tuple(_after(matrix[place - 1], ";") for place in wraps)
        doubts.append(
            Ambiguity(span, "this line is read as the rest of a row that numpy wrapped", fix, False, as_before)
        )
    return [retyped(token, "_COMMA", ",") if place in wraps else token for place, token in enumerate(matrix)]


def _separators(matrix: list[Token]) -> list[int]:
    """The places of its own, without those of the brackets inside it."""
    return [place for place, depth in enumerate(_depths(matrix)) if depth == 1 and matrix[place].type in _SEPARATORS]


def _depths(tokens: list[Token]) -> Iterator[int]:
    depth = 0
    for token in tokens:
        yield (depth := depth + (token.type in CLOSERS) - (token.type in CLOSERS.values()))


def _row_lengths(matrix: list[Token], ignored: Collection[int] = ()) -> list[int]:
    marks = "".join(matrix[place] for place in _separators(matrix) if place not in ignored)
    return [len(commas) + 1 for commas in marks.split(";")]


def _is_even(matrix: list[Token], ignored: Collection[int] = ()) -> bool:
    return len(set(_row_lengths(matrix, ignored))) == 1


def _is_numbers(matrix: list[Token]) -> bool:
    return all(token.type in _OF_NUMBERS or token in INFINITY_NAMES for token in matrix[1:-1])


def _is_implied(matrix: list[Token], place: int) -> bool:
    return matrix[place].start_pos == matrix[place + 1].start_pos


def _touch(first: Token, second: Token) -> bool:
    return first.end_pos == second.start_pos


def _without(tokens: list[Token], places: Collection[int]) -> list[Token]:
    return [token for place, token in enumerate(tokens) if place not in places]


def _after(token: Token, text: str) -> Edit:
    return Span(end := span_of(token).end, end), text
