"""Cuts a text's tokens into statements."""

from collections.abc import Iterator, Sequence

from lark import Token

from dsps.dsl.diagnostics import Span

DECLARATIONS = frozenset({"SYSTEM", "STATE", "PARAM", "LET", "DISTURBANCE", "CONTROL", "SAFE", "MODE", "SETTINGS"})
KEYWORDS = DECLARATIONS | {"WHEN", "OTHERWISE", "WHERE", "IN", "AND", "OR", "NOT"}
OPERATORS = frozenset({"PLUS", "MINUS", "TIMES", "DIVIDE", "POWER", "COMPARE", "AND", "OR"})
CLOSERS = {"LPAREN": "RPAREN", "LBRACKET": "RBRACKET", "INDEX": "RBRACKET", "LBRACE": "RBRACE"}
_UNFINISHED = OPERATORS | {"_COMMA", "EQUALS", "NOT", "IN", "WHERE", "WHEN"}


def span_of(token: Token) -> Span:
    return Span(token.start_pos or 0, token.end_pos or 0)


def split_statements(tokens: Sequence[Token]) -> Iterator[list[Token]]:
    """A block's heading ends with its `{`, and its `}` is a statement alone. A break inside `[` is kept."""
    statement: list[Token] = []
    brackets: list[str] = []
    for index, token in enumerate(tokens):
        kind = token.type
        if kind == "BREAK":
            may_end_row = brackets[-1:] == ["LBRACKET"]
            ends = not (statement and (token == "\n" or may_end_row) and _goes_on(statement, brackets, tokens, index))
            if may_end_row and not ends:
                statement.append(token)
        elif kind == "RBRACE" and "LBRACE" not in brackets:
            if statement:
                yield statement
            statement, ends = [token], True
        else:
            ends = kind == "LBRACE" and _opens_block(statement)
            statement.append(token)
            if kind in CLOSERS:
                brackets.append(kind)
            elif kind in CLOSERS.values() and brackets:
                brackets.pop()
        if ends and statement:
            yield statement
            statement, brackets = [], []
    if statement:
        yield statement


def _opens_block(statement: list[Token]) -> bool:
    return (
        bool(statement)
        and statement[-1].type not in {"IN", "EQUALS"}
        and (statement[0].type in {"MODE", "SETTINGS", "NAME", "WHEN", "OTHERWISE"})
    )


def _goes_on(statement: list[Token], brackets: list[str], tokens: Sequence[Token], index: int) -> bool:
    following = [token.type for token in tokens[index + 1 : index + 3]]
    if not following or following[0] in DECLARATIONS or following == ["NAME", "PRIME"]:
        return False  # a new statement starts, so an open bracket was a mistake and must not swallow it
    is_backup = statement[0].lower() == "backup" and all(token.type == "NAME" for token in statement)
    in_heading = is_backup or statement[0].type in {"MODE", "SETTINGS"}
    heading_goes_on = in_heading and following[0] in {"LBRACE", "WHEN", "OTHERWISE", "BREAK"}
    return bool(brackets) or statement[-1].type in _UNFINISHED or heading_goes_on
