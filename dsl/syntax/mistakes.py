"""The catalogue of syntax errors: from a statement that did not parse to its likely cause."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

from lark import Token

from dsps.dsl.diagnostics import Span, did_you_mean, printable
from dsps.dsl.syntax.statements import CLOSERS, DECLARATIONS, KEYWORDS, OPERATORS, span_of
from dsps.dsl.syntax.words import STATEMENT_WORDS


class Mistake(NamedTuple):
    span: Span
    message: str
    fix: str | None = None


class Failure(NamedTuple):
    tokens: Sequence[Token]
    at: int  # of the token that the parser refused; len(tokens) if the statement ended early
    expected: frozenset[str]

    def kind(self, offset: int = 0) -> str:
        place = self.at + offset
        return self.tokens[place].type if 0 <= place < len(self.tokens) else "END"

    def text(self, offset: int = 0) -> str:
        return "" if self.kind(offset) == "END" else str(self.tokens[self.at + offset])

    def touches_next(self, offset: int = 0) -> bool:
        return self.tokens[self.at + offset].end_pos == self.tokens[self.at + offset + 1].start_pos

    @property
    def span(self) -> Span:
        return span_of(self.tokens[min(self.at, len(self.tokens) - 1)])


_TRANSPOSE_FIX = "write `transpose(...)`"
_STRAY_FIXES = {
    "&": "write `and`",
    "|": "write `or`, or `abs(x)` for an absolute value",
    "!": "write `not`",
    "~": "write `not`",
    "%": "a comment starts with `#`",
    "@": "`*` is the matrix product",
    "∞": "write `inf`",
    "∈": "write `in`",
    "∧": "write `and`",
    "∨": "write `or`",
    "√": "write `sqrt(...)`",
    "±": "write a range, such as `in [-1, 1]`",
    "\\": "a line goes on by itself after an operator or a comma",
    ":": "a block opens with `{`, and a value follows `=`",
}
_EXPECTED = (
    ("NUMBER", "a number, a name or `(`"),
    ("NAME", "a name"),
    ("EQUALS", "`=`"),
    ("LBRACKET", "a range `[low, high]` or a set `{a, b}`"),
    ("PLUS", "an operator or the end of the statement"),
    ("LBRACE", "`when`, `otherwise` or `{`"),
)


def explain(failure: Failure) -> Mistake:
    for rule in _RULES:
        if mistake := rule(failure):
            return mistake
    wanted = next((words for kind, words in _EXPECTED if kind in failure.expected), "the end of the statement")
    if failure.kind() == "END":
        return Mistake(failure.span, "the statement ends too early", f"expected {wanted}")
    return Mistake(failure.span, f"unexpected `{failure.tokens[failure.at]}`", f"expected {wanted}")


def decimal_comma(tokens: Sequence[Token]) -> Mistake | None:
    for whole, comma, fraction in zip(tokens, tokens[1:], tokens[2:], strict=False):
        touching = whole.end_pos == comma.start_pos and comma.end_pos == fraction.start_pos
        if touching and comma == "," and whole.isdigit() and fraction.type == "NUMBER" and "." not in fraction:
            span = span_of(whole).to(span_of(fraction))
            return Mistake(span, f"`{whole},{fraction}` has a decimal comma", f"write `{whole}.{fraction}`")
    return None


def _other_update_notation(failure: Failure) -> Mistake | None:
    first, *rest = failure.tokens
    if first.type != "NAME" or "=" not in rest:
        return None
    between = rest[: list(map(str, rest)).index("=")]
    notation = "".join(between)
    if re.fullmatch(r"\^?[+⁺]|_?[(\[{]\w+\+1[)\]}]", notation):
        span = span_of(first).to(span_of(between[-1]))
        state = first.rstrip("_")
        return Mistake(span, f"`{first}{notation}` is not how a next state is written", f"write `{state}' = ...`")
    if re.fullmatch(r"d\w+/dt", first + notation):
        span = span_of(first).to(span_of(between[-1]))
        return Mistake(span, f"`{first}{notation}` is not how a rate is written", f"write `der({first[1:]}) = ...`")
    return None


def _other_matrix_notation(failure: Failure) -> Mistake | None:
    """MATLAB's and numpy's."""
    before, token, after = (failure.text(offset) for offset in (-1, 0, 1))
    is_product = failure.kind() == "PRIME" and failure.kind(1) == "TIMES"
    if is_product or (token == "." and (after == "T" or failure.kind(1) == "PRIME")):
        return Mistake(failure.span, "a transpose is not written so, and `'` is the next state", _TRANSPOSE_FIX)
    if token == "." and before in ("np", "numpy", "math"):
        return Mistake(failure.span, f"a name takes no `{before}.` before it", "leave that out")
    if token == "\\" and failure.kind(1) in {"NAME", "LPAREN", "LBRACKET"} and failure.touches_next():
        return Mistake(failure.span, "`\\` does not divide", "write `inv(A)*b`")
    if token == ":" and "(" in failure.tokens[: failure.at] and failure.tokens[0].type != "MODE":
        return Mistake(failure.span, "`:` stands only in an index", "write `A[:, 1]` or `x[1:2]`")
    if failure.kind() == "COLON" or failure.kind(-1) == "COLON":
        return Mistake(failure.span, "a range of indices has two ends and no step", "write `x[2:4]`, or `:` for all")
    if failure.kind() == "LBRACKET" and before == "]" and failure.touches_next(-1):
        return Mistake(failure.span, "only a name takes an index, and only one", "write `A[row, column]`")
    if failure.tokens[0].lower() == "der" and failure.at == 1:
        return Mistake(failure.span, "this is not how a rate is written", "write `der(x) = ...`")
    return None


def _stray_character(failure: Failure) -> Mistake | None:
    if failure.kind() == "DIVIDE" and failure.kind(1 if failure.at == 0 else -1) == "DIVIDE":
        return Mistake(failure.span, "unexpected `//`", "a comment starts with `#`")
    if failure.kind() != "STRAY":
        return None
    character = str(failure.tokens[failure.at])
    named = "" if "!" <= character <= "~" else f" ({unicodedata.name(character, f'U+{ord(character):04X}')})"
    return Mistake(failure.span, f"unexpected character `{printable(character)}`{named}", _STRAY_FIXES.get(character))


def _unknown_statement(failure: Failure) -> Mistake | None:
    first = failure.tokens[0]
    if failure.at == 0 and first.type in OPERATORS:
        return Mistake(failure.span, f"a statement cannot start with `{first}`", "put it at the end of the line before")
    if failure.at == 0 or (failure.at == 1 and first.type == "NAME"):
        keywords = sorted(keyword.lower() for keyword in (*DECLARATIONS, *STATEMENT_WORDS))
        fix = did_you_mean(first, keywords) or "write a declaration such as `state x`, or an update `x' = ...`"
        return Mistake(span_of(first), f"no statement starts with `{first}`", fix)
    return None


def _keyword_as_name(failure: Failure) -> Mistake | None:
    if failure.kind(-1) in KEYWORDS and failure.kind() == "PRIME":
        failure = failure._replace(at=failure.at - 1)
    elif failure.kind() not in KEYWORDS or "NAME" not in failure.expected:
        return None
    word = failure.tokens[failure.at]
    return Mistake(failure.span, f"`{word}` is a keyword, and a name was expected", "choose another name")


def _missing_operator(failure: Failure) -> Mistake | None:
    if failure.kind(-1) not in {"NUMBER", "NAME", "RPAREN", "SUPERSCRIPT"}:
        return None
    if failure.kind() not in {"NUMBER", "NAME", "LPAREN"}:
        return None
    left, right = failure.tokens[failure.at - 1 : failure.at + 1]
    span = span_of(left).to(span_of(right))
    if "TIMES" in failure.expected and not left.type == right.type == "NUMBER":
        return Mistake(span, f"no operator between `{left}` and `{right}`", f"to multiply, write `{left}*{right}`")
    if "_COMMA" in failure.expected and left.type == right.type:
        return Mistake(span, f"no comma between `{left}` and `{right}`", f"write `{left}, {right}`")
    return None


def _bracket(failure: Failure) -> Mistake | None:
    opened: list[Token] = []
    for token in failure.tokens[: failure.at + 1]:
        if token.type in CLOSERS:
            opened.append(token)
        elif token.type in CLOSERS.values():
            if not opened:
                return Mistake(span_of(token), f"this `{token}` closes nothing")
            if CLOSERS[(opener := opened.pop()).type] != token.type:
                return Mistake(span_of(token), f"this `{token}` does not match the `{opener}` before it")
    if opened and failure.kind() == "END":
        return Mistake(span_of(opened[-1]), f"this `{opened[-1]}` is never closed")
    return None


def _misplaced_token(failure: Failure) -> Mistake | None:
    first, kind = failure.tokens[0].type, failure.kind()
    if first == "BACKUP":
        return Mistake(failure.span, "this is not how a backup starts", "write `backup name { u = ... }`")
    if kind == "PRIME" and failure.kind(-1) in {"RBRACKET", "RPAREN"}:
        return Mistake(failure.span, "`'` is the next state, and stands only left of `=`", _TRANSPOSE_FIX)
    if kind == "PRIME":
        return Mistake(failure.span, "a next state stands only left of `=`", "name the shared part with `let`")
    if first == "_LAW" and (kind == "_COMMA" or (kind == "EQUALS" and failure.kind(-2) == "_COMMA")):
        return Mistake(failure.span, "a comma does not part a backup's controls", "write `;`, or start a new line")
    if kind == "EQUALS" and "COMPARE" in failure.expected:
        return Mistake(failure.span, "`=` does not compare", "write `<=` or `>=`, or `==` for a finite control")
    if kind == "_COMMA" and first in {"SAFE", "MODE"} and "AND" in failure.expected:
        return Mistake(failure.span, "a comma does not join conditions", "write `and`")
    if kind == "IN" and first == "STATE":
        return Mistake(failure.span, "a state's range is part of the safe set", "add a line `safe x in [low, high]`")
    if kind == "END" and first in {"MODE", "SETTINGS"} and "LBRACE" in failure.expected:
        return Mistake(failure.span, "the block has no `{`", "put its lines between `{` and `}`")
    if first in {"DISTURBANCE", "CONTROL"} and {"IN", "WHERE"} <= failure.expected:
        message = f"the {first.lower()} has no set, so it is unbounded"
        return Mistake(failure.span, message, "add `in [low, high]`, `in {a, b}` or `where ...`")
    return None


def _decimal_comma(failure: Failure) -> Mistake | None:
    if "_COMMA" not in (failure.kind(), failure.kind(-1)) and "IN" not in failure.expected - {"COMPARE"}:
        return None
    nearby = failure.tokens[max(0, failure.at - 3) : failure.at + 2]
    return decimal_comma(nearby) or (decimal_comma(failure.tokens) if "PRIME" not in failure.expected else None)


_RULES: tuple[Callable[[Failure], Mistake | None], ...] = (
    _other_update_notation,
    _other_matrix_notation,
    _stray_character,
    _unknown_statement,
    _keyword_as_name,
    _missing_operator,
    _bracket,
    _decimal_comma,
    _misplaced_token,
)
