"""Reads square brackets as MATLAB and numpy write them: marks indices, entries and rows for the grammar."""

import re
from collections.abc import Iterator

from lark import Token

from dsps.dsl.syntax.pasted import SIGNS, Ambiguity, settled, sign_in_list
from dsps.dsl.syntax.statements import CLOSERS, span_of
from dsps.dsl.syntax.words import retyped
from dsps.dsl.tree import FUNCTIONS

_ENDS_VALUE = {"NUMBER", "NAME", "RPAREN", "RBRACKET", "SUPERSCRIPT"}
_STARTS_VALUE = {"NUMBER", "NAME", "LPAREN", "LBRACKET"}
_MATRIX, _INDEX, _LIST, _LIST_OF_EXTREME, _OTHER = range(5)
_AFTER_ARRAY = re.compile(r",\n?(?:dtype=(?:np\.)?float\d*)?\n?\)")


def with_matrices_marked(statement: list[Token], doubts: list[Ambiguity]) -> list[Token]:
    """Within a matrix, a gap between two values parts entries, and `;` or a line end between two values parts rows."""
    tokens = list(_without_pasted_marks(statement, doubts))
    is_setting = [token.type for token in tokens[:2]] == ["NAME", "EQUALS"]
    marked: list[Token] = []
    opened, line_ended = [(_OTHER, 0)], False  # each open bracket's kind, and its place in `marked`
    for place, token in enumerate(tokens):
        if token == "\n":
            line_ended = True
            continue
        inside, before = opened[-1][0], marked[-1].type if marked else None
        if inside != _OTHER and token == "," and before in _ENDS_VALUE and _next_kind(tokens, place) == "RBRACKET":
            continue
        if inside == _MATRIX:
            if token == ";" and (before == "LBRACKET" or _next_kind(tokens, place) == "RBRACKET"):
                continue
            if token == ";":
                token = retyped(token, "_ROW_END")
            elif before in _ENDS_VALUE and _starts_entry(marked[-1], tokens, place, line_ended):
                marked.append(retyped(token, "_ROW_END", ";") if line_ended else retyped(token, "_COMMA", ","))
                before = marked[-1].type
        elif inside == _INDEX and token == ":":
            token = retyped(token, "COLON")
        elif inside in (_LIST, _LIST_OF_EXTREME) and before in _ENDS_VALUE and _is_own_sign(tokens, place):
            doubts.append(sign_in_list(token, inside == _LIST_OF_EXTREME))
        if token.type == "LBRACKET" and before == "NAME":
            token = retyped(token, "INDEX")
            opened.append((_INDEX, len(marked)))
        elif token.type in CLOSERS:
            may_be_matrix = token.type == "LBRACKET" and before != "IN" and not is_setting
            opened.append((_kind_of_bracket(tokens, place) if may_be_matrix else _OTHER, len(marked)))
        elif (
            token.type in {"TIMES", "DIVIDE", "POWER"} and before == "NUMBER" and _number_ends_in_dot(marked[-1], token)
        ):
            token = retyped(token, token.type, f".{token}")
        marked.append(token)
        if token.type in CLOSERS.values() and len(opened) > 1:
            start = opened.pop()[1]
            if inside == _MATRIX and token.type == "RBRACKET":
                marked[start:] = settled(marked[start:], doubts)
        line_ended = False
    return marked


def _starts_entry(before: Token, tokens: list[Token], place: int, starts_line: bool) -> bool:
    token = tokens[place]
    if before.end_pos == token.start_pos:
        return False
    if token.type in SIGNS:
        return _is_own_sign(tokens, place) or (starts_line and tokens[place + 1 : place + 2] != ["\n"])
    return token.type in _STARTS_VALUE and not (token.type == "LPAREN" and before.lower() in FUNCTIONS)


def _is_own_sign(tokens: list[Token], place: int) -> bool:
    """`[1 -2]` is two entries, and `[1 - 2]` is one."""
    if tokens[place].type not in SIGNS or place + 1 == len(tokens):
        return False
    before, sign, after = tokens[place - 1 : place + 2]
    return (before == "\n" or before.end_pos != sign.start_pos) and after != "\n" and after.start_pos == sign.end_pos


def _number_ends_in_dot(number: Token, operator: Token) -> bool:
    """In `x.^2.*y`, the lexer reads `2.` as a number."""
    return number.endswith(".") and number.end_pos == operator.start_pos and operator[0] != "."


def _kind_of_bracket(tokens: list[Token], opener: int) -> int:
    """In the lists of `[x, y] in [0, 1]` and `max([x, y])`, only the commas part the values."""
    caller = next((tokens[earlier] for earlier in reversed(range(opener)) if tokens[earlier] not in ("(", "\n")), "")
    follows_extreme = caller.lower() in ("min", "max")
    depth, has_comma = 0, False
    for place in range(opener, len(tokens)):
        kind = tokens[place].type
        depth += (kind in CLOSERS) - (kind in CLOSERS.values())
        has_comma |= depth == 1 and kind == "_COMMA"
        if tokens[place] == ";":
            break
        if depth == 0:
            if has_comma and follows_extreme:
                return _LIST_OF_EXTREME
            return _LIST if has_comma and _next_kind(tokens, place, skipped=")\n") == "IN" else _MATRIX
    return _MATRIX


def _next_kind(tokens: list[Token], place: int, skipped: str = "\n") -> str | None:
    following = (tokens[later] for later in range(place + 1, len(tokens)))
    return next((token.type for token in following if token not in skipped), None)


def _without_pasted_marks(tokens: list[Token], doubts: list[Ambiguity]) -> Iterator[Token]:
    """Drops numpy's `np.array` and `, dtype=float` around a matrix, and MATLAB's `...` at the end of a line."""
    place = 0
    while place < len(tokens):
        ahead = "".join(tokens[place : place + 5]) if tokens[place] in ("np", "numpy", "array", ".") else ""
        if ahead.startswith("...\n"):
            if tokens[max(place - 2, 0) : place] == ["]", "\n"]:
                message, fix = "numpy prints `...` for rows that it leaves out, and they are missing here", "use --data"
                doubts.append(Ambiguity(span_of(tokens[place]), message, fix))
            place += 4
        elif tokens[place - 1 : place + 1] == ["]", ","] and _AFTER_ARRAY.match("".join(tokens[place : place + 9])):
            place = next(later for later in range(place, len(tokens)) if tokens[later] == ")")
        elif ahead.startswith(("np.array([", "numpy.array([")):
            place += 3
        elif ahead.startswith("array(["):
            place += 1
        else:
            yield tokens[place]
            place += 1
