"""A Pygments lexer for the language."""

from typing import Any, ClassVar

from pygments.lexer import RegexLexer, words
from pygments.token import Comment, Keyword, Name, Number, Operator, Punctuation, Whitespace

from dsps.dsl.syntax.statements import DECLARATIONS, KEYWORDS
from dsps.dsl.tree import FUNCTIONS, INFINITY_NAMES, PI_NAMES

# These words are not reserved. What follows each tells it from a name, which an operator or a keyword would follow.
_STATEMENT_WORD = (
    r"(?i:der(?=\s*\()|(?:period|periodic|feedback|window|initial)"
    r"(?=[ \t]+(?!(?:in|and|or|where|when|otherwise|by)\b)(?:[\w(\[.]|-\S))"
    r"|(?<![-+*/^<>=\w] )(?<![-+*/^<>=])backup(?=(?:[ \t]+(?!(?:in|otherwise)\b)\w+)?\s*\{))"
)


def _any_of(listed: Any, suffix: str = r"\b") -> Any:
    return words(sorted(word.lower() for word in listed), prefix="(?i:", suffix=")" + suffix)


class DspsLexer(RegexLexer):  # type: ignore[misc]
    name = "dsps"
    aliases: ClassVar[list[str]] = ["dsps"]
    filenames: ClassVar[list[str]] = ["*.dsps"]

    tokens: ClassVar[dict[str, Any]] = {
        "root": [
            (r"[\s\u200b\u2060\ufeff]+", Whitespace),
            (r"#.*", Comment.Single),
            (_STATEMENT_WORD, Keyword.Declaration),
            (r"(?i:by(?=[ \t]+euler\b)|(?<=by )euler\b)", Keyword),
            (_any_of(DECLARATIONS), Keyword.Declaration),
            (_any_of(KEYWORDS - DECLARATIONS), Keyword),
            (_any_of(FUNCTIONS, r"(?=\s*\()"), Name.Builtin),
            (words((*PI_NAMES, *INFINITY_NAMES), suffix=r"\b"), Name.Constant),
            (r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−–]?[0-9]+)?|⁻?[⁰¹²³⁴-⁹]+", Number),
            (r"(?:[^\W⁰¹²³⁴-⁹]|[\u0300-\u036f])+", Name),
            (r"\.[*/^]|\.\.\.|[-+*/^<>=!'−–‐‑·×⋅∗∙÷∕≤≥⩽⩾≦≧≠′’‘´]", Operator),
            (r"[()\[\]{},;:.]", Punctuation),
        ]
    }
