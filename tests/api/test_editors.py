import json
import re

import pytest
from pygments.token import Token
from support.models import EXAMPLES, ROOT, example_text, plant

from dsps.dsl.syntax.parser import grammar
from dsps.dsl.syntax.statements import DECLARATIONS, KEYWORDS, split_statements
from dsps.dsl.syntax.words import STATEMENT_WORDS, with_words_marked
from dsps.dsl.tree import FUNCTIONS
from dsps.highlight import DspsLexer

PATTERNS = json.loads((ROOT / "editors" / "dsps.tmLanguage.json").read_text(encoding="utf-8"))["patterns"]
SCOPES = {
    Token.Comment.Single: "comment",
    Token.Keyword.Declaration: "storage",
    Token.Keyword: "keyword.control",
    Token.Name.Builtin: "support",
    Token.Name.Constant: "constant.language",
    Token.Number: "constant.numeric",
    Token.Name: "variable",
    Token.Operator: "keyword.operator",
    Token.Punctuation: "punctuation",
}
EVERY_WORD = " ".join([*sorted(KEYWORDS), *(f"{name}(" for name in FUNCTIONS), "stated ω_1 2.5e−3 x² ≤ π·y′"])
TEXTS = {
    **{name: example_text(name) for name in EXAMPLES},
    **{name: plant(name).source.text for name in ("mass_chain", "obstacle", "rocket", "tube", "unicycle")},
    "every_word": EVERY_WORD,
    "new_words_as_names": "state period, window\nsafe period in [0, inf]\nperiod' = window - der\nperiod 1 by euler",
    "backups": "control backup in {0, 1}\nmode backup when 0 < backup { }\nbackup stop { backup = 0 }; Backup{ u = 1 }",
}


def textmate_tokens(text):
    """As an editor reads it: at each place, the first pattern that matches."""
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        scope, found = next((p["name"], m) for p in PATTERNS if (m := re.compile(p["match"]).match(text, at)))
        yield scope, found[0]
        at = found.end()


@pytest.mark.parametrize("name", TEXTS)
def test_both_colour_what_the_parser_reads(name):
    text = TEXTS[name]
    coloured = [(kind, word) for kind, word in DspsLexer().get_tokens(text) if word.strip()]
    for (kind, word), (scope, same) in zip(coloured, textmate_tokens(text), strict=True):
        assert word == same and scope.startswith(SCOPES[kind])
    parsed = [token for tokens in split_statements(list(grammar().lex(text))) for token in with_words_marked(tokens)]
    for kinds, types in (
        ([Token.Keyword.Declaration], DECLARATIONS | STATEMENT_WORDS),
        ([Token.Keyword], KEYWORDS - DECLARATIONS | {"BY"}),
        ([Token.Number], {"NUMBER", "SUPERSCRIPT"}),
        ([Token.Name, Token.Name.Builtin, Token.Name.Constant], {"NAME"}),
    ):
        found = [word for kind, word in coloured if kind in kinds and word != "euler"]
        assert found == [token for token in parsed if token.type in types and token != "euler"]
