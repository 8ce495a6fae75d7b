"""Text to syntax tree. A statement that does not parse is reported, and parsing goes on."""

from collections import defaultdict
from dataclasses import replace
from functools import cache
from importlib.resources import files
from typing import Any

from lark import Lark, Token, UnexpectedToken
from lark.exceptions import VisitError

from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report, Source, Span
from dsps.dsl.syntax.brackets import with_matrices_marked
from dsps.dsl.syntax.builder import Builder, Statement
from dsps.dsl.syntax.mistakes import Failure, explain
from dsps.dsl.syntax.pasted import Ambiguity
from dsps.dsl.syntax.statements import span_of, split_statements
from dsps.dsl.syntax.words import as_law, with_words_marked

_ALLOWED_IN = {"modes": {"disturbances", "lets", "updates"}, "settings": {"setting"}, "backups": {"laws"}}


@cache
def grammar() -> Lark:
    # No `cache=True`: lark would unpickle from the shared temporary folder.
    text = files("dsps.dsl.syntax").joinpath("grammar.lark").read_text(encoding="utf-8")
    return Lark(text, parser="lalr", lexer="basic", start=["statement", "either", "between"])


def parse_program(report: Report) -> tree.Program:
    """What could be read of the report's text. The errors go to the report."""
    assembly = _Assembly(report)
    for written in split_statements(_tokens(report)):
        law = as_law(written) if assembly.is_in_backup else None
        tokens = _marked(law or with_words_marked(written), report)
        statement = _parse(tokens, "statement", report)
        if statement is None:
            assembly.skip(tokens)
        else:
            assembly.add(statement, span_of(tokens[0]))
    return assembly.finish()


def parse_fragment(report: Report) -> tree.Node:
    """A text that is one expression or one condition. Raises ModelError."""
    tokens = _marked(_tokens(report), report)
    if not tokens:
        report.error(Span(), "nothing is written here")
        report.raise_errors()
    node: tree.Node = _parse(tokens, "either", report)
    report.raise_errors()
    return node


def first_edition_spelled_out(text: str) -> str:
    """A text, line for line, that means today what this one meant in the first edition of the language."""
    doubts: list[Ambiguity] = []
    for written in split_statements(_tokens(Report(Source(text)))):
        with_matrices_marked(with_words_marked(written), doubts)
    for span, spelling in sorted((edit for doubt in doubts for edit in doubt.as_before), reverse=True):
        text = text[: span.start] + spelling + text[span.end :]
    return text


def _marked(written: list[Token], report: Report) -> list[Token]:
    doubts: list[Ambiguity] = []
    tokens = with_matrices_marked(written, doubts)
    for doubt in doubts:
        if doubt.message:
            (report.error if doubt.is_refused else report.warn)(doubt.span, doubt.message, doubt.fix)
    return tokens


def _tokens(report: Report) -> list[Token]:
    if len(report.source.text) > limits.FILE_BYTES:
        report.error(Span(), f"the text is longer than the limit of {limits.FILE_BYTES:,} characters")
        report.raise_errors()
    # `Lark.lex` would build a new lexer for each text.
    return list(grammar().parse_interactive(report.source.text, start="between").lexer_thread.lex(None))


def _parse(tokens: list[Token], start: str, report: Report) -> Any:
    parser = grammar().parse_interactive(start=start)
    fed = 0
    try:
        for token in tokens:
            parser.feed_token(token)
            fed += 1
        parsed = parser.feed_eof(tokens[-1])
    except UnexpectedToken:
        report.error(*explain(Failure(tokens, fed, _accepted_after(tokens[:fed], start))))
        return None
    try:
        built = Builder(report).transform(parsed)
    except VisitError as error:
        raise error.orig_exc from None
    for item in built.items if isinstance(built, Statement) else (built,):
        for root in (item, *vars(item).values(), *getattr(item, "sets", ()), *_sizes(item)):
            if isinstance(root, tree.Node) and any(depth > limits.NESTING for _, depth in tree.walk(root)):
                report.error(root.span, f"this is nested deeper than the limit of {limits.NESTING}")
                return None
    return built


def _sizes(item: tree.Node) -> list[tree.Node]:
    return [name.size for name in getattr(item, "names", ()) if isinstance(name, tree.Vector)]


def _accepted_after(tokens: list[Token], start: str) -> frozenset[str]:
    # Fed anew, since a parser that has refused a token may have reduced past the choices.
    parser = grammar().parse_interactive(start=start)
    for token in tokens:
        parser.feed_token(token)
    return frozenset(parser.choices())


class _Assembly:
    """Puts each statement into its block."""

    def __init__(self, report: Report) -> None:
        self._report = report
        self._top: dict[str, list[Any]] = defaultdict(list)
        self._block_kind: str | None = None
        self._heading: Any = None  # None inside a block whose heading did not parse
        self._body: dict[str, list[Any]] = defaultdict(list)
        self._unread_names: set[str] = set()
        self._unread_declaration = False

    @property
    def is_in_backup(self) -> bool:
        return self._block_kind == "backups"

    def skip(self, tokens: list[Token]) -> None:
        first = tokens[0].type
        if first == "_LAW":
            return
        is_update = first in {"DER", "LBRACKET"} or (first == "NAME" and len(tokens) > 1 and tokens[1].type != "NAME")
        names = [token for token in tokens if token.type == "NAME"]
        has_one_name = first == "LET" or (is_update and first != "LBRACKET")
        if first not in {"SAFE", "MODE", "WINDOW", "INITIAL", "PERIOD"}:
            self._unread_names.update(map(str, names[:1] if has_one_name else names))
        if "".join(tokens[1:3]) == "/dt":
            self._unread_names.add(tokens[0].removeprefix("d"))
        self._unread_declaration |= not is_update
        if first in {"MODE", "SETTINGS"} or tokens[-1].type == "LBRACE":
            self._open({"SETTINGS": "settings", "BACKUP": "backups"}.get(first, "modes"), None)

    def add(self, statement: Statement, span: Span) -> None:
        kind, items = statement
        if kind == "end":
            if self._block_kind is None:
                self._report.error(span, "this `}` closes nothing")
            self._close()
        elif kind in _ALLOWED_IN:
            self._open(kind, items[0])
        elif kind == "setting" and self._block_kind != "settings":
            name = items[0].name.text
            fix = f"write `{name}' = ...` for an update, or start with `param` or `let`"
            if name.lower() == "period":
                fix = "write it with no `=`, as in `period 0.1`"
            self._report.error(span, f"`{name} =` is neither an update nor a declaration", fix)
            self._unread_names.add(name)
        elif self._block_kind is None:
            self._top[kind].extend(items)
        elif kind in _ALLOWED_IN[self._block_kind]:
            self._body[kind].extend(items)
        elif self.is_in_backup and kind in {"updates", "feedbacks"}:
            self._report.error(span, "a backup only gives each control a value", "write `u = ...`, or close the block")
        else:
            if self._heading is not None:
                self._report.error(span, "this statement cannot stand inside a block", "move it to the top level")
            self._top[kind].extend(items)

    def finish(self) -> tree.Program:
        self._open(None, None)
        if updates := self._top.pop("updates", None):
            self._top["modes"].append(tree.ModeBlock(updates[0].target.span, None, updates=tuple(updates)))
        parts: dict[str, Any] = {kind: tuple(items) for kind, items in self._top.items()}
        return tree.Program(
            **parts, unread_names=frozenset(self._unread_names), unread_declaration=self._unread_declaration
        )

    def _open(self, kind: str | None, heading: Any) -> None:
        if self._heading is not None:
            self._report.error(self._heading.span, "this block is never closed", "add `}` after its last line")
        self._close()
        self._block_kind, self._heading = kind, heading

    def _close(self) -> None:
        if self._block_kind and self._heading is not None:
            body = {"settings" if kind == "setting" else kind: tuple(items) for kind, items in self._body.items()}
            self._top[self._block_kind].append(replace(self._heading, **body))
        self._block_kind, self._heading, self._body = None, None, defaultdict(list)
