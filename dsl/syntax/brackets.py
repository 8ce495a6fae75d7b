"""Reads square brackets as MATLAB and numpy write them: marks indices, entries and rows for the grammar."""

from collections.abc import Iterator

from lark import Token

from dsps.dsl.syntax.statements import CLOSERS
from dsps.dsl.syntax.words import retyped
from dsps.dsl.tree import FUNCTIONS

_ENDS_VALUE = {"NUMBER", "NAME", "RPAREN", "RBRACKET", "SUPERSCRIPT"}
_STARTS_VALUE = {"NUMBER", "NAME", "LPAREN", "LBRACKET"}
_SIGNS = {"PLUS", "MINUS"}
_MATRIX, _INDEX, _OTHER = range(3)


def with_matrices_marked(statement: list[Token]) -> list[Token]:
    """Within a matrix, a gap between two values parts entries, and `;` or a line end between two values parts rows."""
    tokens = list(_without_pasted_marks(statement))
    is_setting = [token.type for token in tokens[:2]] == ["NAME", "EQUALS"]
    marked: list[Token] = []
    inside, line_ended = [_OTHER], False
    for place, token in enumerate(tokens):
        if token == "\n":
            line_ended = True
            continue
        if inside[-1] == _MATRIX:
            if token == ";" and (marked[-1].type == "LBRACKET" or _next_kind(tokens, place) == "RBRACKET"):
                continue
            if token == ";":
                token = retyped(token, "_ROW_END")
            elif marked[-1].type in _ENDS_VALUE and _starts_entry(marked[-1], tokens, place):
                marked.append(retyped(token, "_ROW_END", ";") if line_ended else retyped(token, "_COMMA", ","))
        elif inside[-1] == _INDEX and token == ":":
            token = retyped(token, "COLON")
        before = marked[-1].type if marked else None
        if token.type == "LBRACKET" and before == "NAME":
            token = retyped(token, "INDEX")
            inside.append(_INDEX)
        elif token.type in CLOSERS:
            is_matrix = token.type == "LBRACKET" and before != "IN" and not is_setting
            inside.append(_MATRIX if is_matrix and not _is_plain_list(tokens, place) else _OTHER)
        elif token.type in CLOSERS.values() and len(inside) > 1:
            inside.pop()
        elif token.type in {"TIMES", "DIVIDE", "POWER"} and before == "NUMBER" and _took_the_dot(marked[-1], token):
            token = retyped(token, token.type, f".{token}")
        marked.append(token)
        line_ended = False
    return marked


def _starts_entry(before: Token, tokens: list[Token], place: int) -> bool:
    token = tokens[place]
    if before.end_pos == token.start_pos:
        return False
    if token.type in _SIGNS:  # `[1 -2]` is two entries, and `[1 - 2]` is one
        return place + 1 < len(tokens) and tokens[place + 1].start_pos == token.end_pos and tokens[place + 1] != "\n"
    return token.type in _STARTS_VALUE and not (token.type == "LPAREN" and before.lower() in FUNCTIONS)


def _took_the_dot(number: Token, operator: Token) -> bool:
    """In `x.^2.*y`, the lexer reads `2.` as a number."""
    return number.endswith(".") and number.end_pos == operator.start_pos and operator[0] != "."


def _is_plain_list(tokens: list[Token], opener: int) -> bool:
    """In `[x, y -1] in [0, 1]` and `max([x, y -1])`, only the commas part the values."""
    caller = next((tokens[earlier] for earlier in reversed(range(opener)) if tokens[earlier] not in ("(", "\n")), "")
    follows_extreme = caller.lower() in ("min", "max")
    depth, has_comma = 0, False
    for place in range(opener, len(tokens)):
        kind = tokens[place].type
        depth += (kind in CLOSERS) - (kind in CLOSERS.values())
        has_comma |= depth == 1 and kind == "_COMMA"
        if tokens[place] == ";":
            return False
        if depth == 0:
            return has_comma and (follows_extreme or _next_kind(tokens, place, skipped=")\n") == "IN")
    return False


def _next_kind(tokens: list[Token], place: int, skipped: str = "\n") -> str | None:
    following = (tokens[later] for later in range(place + 1, len(tokens)))
    return next((token.type for token in following if token not in skipped), None)


def _without_pasted_marks(tokens: list[Token]) -> Iterator[Token]:
    """Drops numpy's `np.array` before `([`, and MATLAB's `...` at the end of a line."""
    place = 0
    while place < len(tokens):
        ahead = "".join(tokens[place : place + 5]) if tokens[place] in ("np", "numpy", "array", ".") else ""
        if ahead.startswith("...\n"):
            place += 4
        elif ahead.startswith(("np.array([", "numpy.array([")):
            place += 3
        elif ahead.startswith("array(["):
            place += 1
        else:
            yield tokens[place]
            place += 1
