"""What is wrong with a model, and where."""

import difflib
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from dsps.dsl import limits

_EXCERPT_WIDTH = 100


@dataclass(frozen=True, order=True)
class Span:
    """Offsets into the text; the end is excluded."""

    start: int = 0
    end: int = 0

    def to(self, last: "Span") -> "Span":
        return Span(self.start, last.end)

    def holds(self, other: "Span") -> bool:
        return self.start <= other.start and other.end <= self.end


@dataclass(frozen=True)
class Diagnostic:
    severity: Literal["error", "warning"]
    message: str
    fix: str | None
    filename: str
    line: int
    column: int
    excerpt: str
    carets: str
    span: Span

    @property
    def place(self) -> str:
        return f"{self.filename}:{self.line}:{self.column}"

    @property
    def sentence(self) -> str:
        return f"{self.message}; {self.fix}" if self.fix else self.message

    def __str__(self) -> str:
        return f"{self.place}: {self.severity}: {self.sentence}\n    {self.excerpt}\n    {self.carets}"


@dataclass(frozen=True)
class Source:
    text: str
    filename: str = "<text>"

    def line_of(self, span: Span) -> int:
        return self.text.count("\n", 0, span.start) + 1

    def quote(self, span: Span) -> str:
        words = printable(" ".join(self.text[span.start : span.end].split()))
        return words if len(words) <= 40 else words[:39] + "…"

    def diagnose(
        self,
        span: Span,
        message: str,
        fix: str | None = None,
        severity: Literal["error", "warning"] = "error",
    ) -> Diagnostic:
        line_start = self.text.rfind("\n", 0, span.start) + 1
        line = self.text[line_start:].partition("\n")[0]
        offset = span.start - line_start
        first = max(0, offset - _EXCERPT_WIDTH // 2) if len(line) > _EXCERPT_WIDTH else 0
        shown = printable(line[first : first + _EXCERPT_WIDTH])
        marked = shown[offset - first : offset - first + span.end - span.start]
        carets = " " * _width(shown[: offset - first]) + "^" * max(1, _width(marked))
        return Diagnostic(
            severity,
            message,
            fix,
            self.filename,
            self.line_of(span),
            offset + 1,
            shown.rstrip(),
            carets,
            span,
        )


class ModelError(ValueError):
    """A model that cannot be used. `diagnostics` holds every error found, in the order of the file."""

    def __init__(self, diagnostics: Iterable[Diagnostic]) -> None:
        self.diagnostics = tuple(sorted(dict.fromkeys(diagnostics), key=lambda found: found.span))
        super().__init__(self.diagnostics)

    def __str__(self) -> str:
        return "\n".join(map(str, self.diagnostics))


class Report:
    """Collects the diagnostics of one text."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.errors: list[Diagnostic] = []
        self.warnings: list[Diagnostic] = []

    def error(self, span: Span, message: str, fix: str | None = None) -> None:
        if len(self.errors) == limits.REPORTED_ERRORS:
            self.errors.append(self.source.diagnose(span, "too many errors to list the rest"))
            raise ModelError(self.errors)
        self.errors.append(self.source.diagnose(span, message, fix))

    def warn(self, span: Span, message: str, fix: str | None = None) -> None:
        self.warnings.append(self.source.diagnose(span, message, fix, "warning"))

    def has_error_in(self, span: Span) -> bool:
        return any(span.holds(error.span) for error in self.errors)

    def raise_errors(self) -> None:
        if self.errors:
            raise ModelError(self.errors)


def did_you_mean(word: str, known: Iterable[str]) -> str | None:
    by_folded = {name.casefold(): name for name in reversed(list(known))}
    close = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    # One letter resembles no other, so the best guess is the first declared name of that length.
    close = close or [name for name in reversed(by_folded) if len(name) == len(word) == 1]
    return f"did you mean `{by_folded[close[0]]}`?" if close else None


def guess_or_list(word: str, known: Sequence[str]) -> str:
    return did_you_mean(word, known) or f"they are {', '.join(known)}"


def printable(text: str) -> str:
    """The text, character for character, with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)
