"""Words that are not reserved: each is known by its place, where no name could stand."""

from lark import Token

STATEMENT_WORDS = frozenset({"PERIOD", "FEEDBACK", "WINDOW", "PERIODIC", "INITIAL", "DER", "BACKUP"})


def retyped(token: Token, kind: str, text: str | None = None) -> Token:
    return Token.new_borrow_pos(kind, str(token) if text is None else text, token)


def as_law(statement: list[Token]) -> list[Token] | None:
    """Of a statement in a backup, if it gives controls a value. Unmarked, it would pass for a setting."""
    kinds = [token.type for token in statement]
    has_target = kinds[0] == "LBRACKET" or kinds[:2] in (["NAME", "EQUALS"], ["NAME", "LBRACKET"])
    if not has_target or "EQUALS" not in kinds or "PRIME" in kinds[: kinds.index("EQUALS")]:
        return None
    return [retyped(statement[0], "_LAW", ""), *statement]


def with_words_marked(statement: list[Token]) -> list[Token]:
    """A name starts only an update or a setting, so any other statement that starts with such a word is that word's."""
    first, *rest = statement
    word, kinds = first.upper(), [token.type for token in rest]
    left_side = kinds[: kinds.index("EQUALS")] if "EQUALS" in kinds else None
    if first.type != "NAME" or word not in STATEMENT_WORDS or left_side == [] or "PRIME" in (left_side or kinds[:1]):
        return statement
    if word == "PERIOD" and len(rest) > 2 and rest[-2].upper() == "BY":
        rest[-2] = retyped(rest[-2], "BY")
    return [retyped(first, word), *rest]
