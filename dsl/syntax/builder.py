"""From lark's parse of one statement to typed nodes."""

import re
import unicodedata
from fractions import Fraction
from typing import Any, NamedTuple

from lark import Token, v_args
from lark.visitors import Transformer_NonRecursive

from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report, Span
from dsps.dsl.syntax.statements import span_of

_RELATIONS = {**dict.fromkeys("≤⩽≦", "<="), **dict.fromkeys("≥⩾≧", ">="), "≠": "!="}


class Statement(NamedTuple):
    kind: str  # the field of a Program or a block that takes the items, or "end"
    items: tuple[Any, ...] = ()


def _name(token: Token) -> tree.Name:
    return tree.Name(span_of(token), str(token))


def _span(*parts: Token | tree.Node) -> Span:
    first, last = (span_of(part) if isinstance(part, Token) else part.span for part in (parts[0], parts[-1]))
    return first.to(last)


def _listed(node: tree.Node) -> tuple[tree.Node, ...]:
    return node.operands if isinstance(node, tree.Several) else (node,)


@v_args(inline=True)
class Builder(Transformer_NonRecursive[Token, Statement]):
    """One method for each rule of grammar.lark."""

    def __init__(self, report: Report) -> None:
        super().__init__()
        self._report = report

    def system(self, _: Token, name: Token) -> Statement:
        return Statement("systems", (_name(name),))

    def states(self, _: Token, names: tuple[tree.Name, ...]) -> Statement:
        return Statement("states", names)

    def params(self, _: Token, *bindings: tree.Binding) -> Statement:
        return Statement("params", bindings)

    def let(self, _: Token, name: Token, equals: Token, value: tree.Node) -> Statement:
        return Statement("lets", (self.binding(name, equals, value),))

    def inputs(self, keyword: Token, *parts: Any) -> Statement:
        members = [member for part in parts if isinstance(part, list) for member in part]
        where = parts[-1] if isinstance(parts[-1], tree.Node) else None
        names, sets = zip(*members, strict=True)
        node = tree.Inputs(_span(keyword, where or sets[-1]), names, sets, where)
        return Statement(f"{keyword.type.lower()}s", (node,))

    def shaped_inputs(self, keyword: Token, names: tuple[tree.Name, ...], _: Token, where: tree.Node) -> Statement:
        return self.inputs(keyword, [(name, None) for name in names], where)

    def safe(self, _: Token, condition: tree.Node) -> Statement:
        return Statement("safe", (condition,))

    def update(self, target: tree.Node, _prime: Token, _equals: Token, value: tree.Node) -> Statement:
        return Statement("updates", (tree.Assignment(_span(target, value), target, value),))

    def rate(self, keyword: Token, _: Token, target: tree.Node, *rest: Any) -> Statement:
        return Statement("updates", (tree.Assignment(_span(keyword, rest[-1]), target, rest[-1], is_rate=True),))

    def feedback(self, keyword: Token, target: tree.Node, _: Token, value: tree.Node) -> Statement:
        return Statement("feedbacks", (tree.Assignment(_span(keyword, value), target, value),))

    def period(self, keyword: Token, value: tree.Node, *by: Token) -> Statement:
        return Statement("periods", (tree.Period(_span(keyword, value), value, _name(by[1]) if by else None),))

    def states_where(self, keyword: Token, condition: tree.Node) -> Statement:
        return Statement(keyword.type.lower(), (condition,))

    def mode_start(self, keyword: Token, name: Token, *rest: Any) -> Statement:
        guard = rest[0] if isinstance(rest[0], tree.Node) else None
        otherwise = len(rest) == 2 and guard is None
        return Statement("modes", (tree.ModeBlock(_span(keyword, name), _name(name), guard, otherwise),))

    def settings_start(self, keyword: Token, *rest: Token) -> Statement:
        method = _name(rest[0]) if len(rest) == 2 else None
        return Statement("settings", (tree.SettingsBlock(span_of(keyword), method),))

    def backup_start(self, keyword: Token, *rest: Token) -> Statement:
        name = _name(rest[0]) if len(rest) == 2 else None
        return Statement("backups", (tree.BackupBlock(_span(keyword, name or keyword), name),))

    def law(self, target: tree.Node, _: Token, value: tree.Node) -> Statement:
        return Statement("laws", (tree.Assignment(_span(target, value), target, value),))

    def setting(self, name: Token, equals: Token, value: tree.Node) -> Statement:
        return Statement("setting", (self.binding(name, equals, value),))

    def block_end(self, _: Token) -> Statement:
        return Statement("end")

    def names(self, *declared: tree.Name) -> tuple[tree.Name, ...]:
        return declared

    def declared(self, name: Token, *size: Any) -> tree.Name:
        return tree.Vector(_span(name, size[-1]), str(name), size[1]) if size else _name(name)

    def binding(self, name: Token, _: Token, value: tree.Node) -> tree.Binding:
        return tree.Binding(_span(name, value), _name(name), value)

    def group(self, names: tuple[tree.Name, ...], _: Token, members: tree.Node) -> list[tuple[tree.Node, ...]]:
        return [(name, members) for name in names]

    def guard(self, *parts: Token | tree.Node) -> Token | tree.Node:
        return parts[-1]

    def bounds(self, *parts: Any) -> tree.Node:
        return tree.Bounds(_span(*parts), parts[1:-1])

    def choices(self, *parts: Any) -> tree.Node:
        return tree.Choices(_span(*parts), parts[1:-1])

    def matrix(self, *parts: Any) -> tree.Node:
        rows = parts[1:-1]
        return tree.Matrix(_span(*parts), tuple(entry for row in rows for entry in row), tuple(map(len, rows)))

    def row(self, *entries: tree.Node) -> tuple[tree.Node, ...]:
        return entries

    def index(self, name: Token, _: Token, *rest: Any) -> tree.Node:
        return tree.Index(_span(name, rest[-1]), (_name(name), *rest[:-1]))

    def span(self, *parts: Any) -> tree.Node:
        return tree.Slice(_span(*parts), parts[::2] if len(parts) > 1 else ())

    def either(self, *parts: Any) -> tree.Node:
        return tree.Logic(_span(*parts), parts[::2], "or")

    def both(self, *parts: Any) -> tree.Node:
        return tree.Logic(_span(*parts), parts[::2], "and")

    def denial(self, keyword: Token, condition: tree.Node) -> tree.Node:
        return tree.Logic(_span(keyword, condition), (condition,), "not")

    def chain(self, *parts: Any) -> tree.Node:
        return tree.Chain(_span(*parts), parts[::2], tuple(_RELATIONS.get(r, str(r)) for r in parts[1::2]))

    def membership(self, subjects: tree.Node, _: Token, members: tree.Node) -> tree.Node:
        return tree.Membership(_span(subjects, members), (*_listed(subjects), members))

    def several(self, *parts: tree.Node) -> tree.Node:
        return tree.Several(_span(*parts), parts)

    def sum(self, *parts: Any) -> tree.Node:
        return tree.Sum(_span(*parts), parts[::2], (1, *(1 if sign == "+" else -1 for sign in parts[1::2])))

    def product(self, *parts: Any) -> tree.Node:
        divides, entrywise = [op.type == "DIVIDE" for op in parts[1::2]], [op[0] == "." for op in parts[1::2]]
        return tree.Product(_span(*parts), parts[::2], (False, *divides), (False, *entrywise))

    def signed(self, sign: Token, operand: tree.Node) -> tree.Node:
        return tree.Sum(_span(sign, operand), (operand,), (1 if sign == "+" else -1,))

    def raised(self, base: tree.Node, operator: Token, exponent: tree.Node) -> tree.Node:
        return tree.Power(_span(base, exponent), (base, exponent), operator[0] == ".")

    def superscripted(self, base: tree.Node, digits: Token) -> tree.Node:
        return self.raised(base, digits, self.number(digits))

    def number(self, token: Token) -> tree.Node:
        text = str(token) if token.isascii() else re.sub("[−–]", "-", unicodedata.normalize("NFKC", token))
        exponent = text.lower().partition("e")[2]
        if len(text) > limits.NUMBER_DIGITS or abs(int(exponent or 0)) > limits.DECIMAL_EXPONENT:
            fix = f"the limits are {limits.NUMBER_DIGITS} digits and 1e±{limits.DECIMAL_EXPONENT}"
            self._report.error(span_of(token), "this number is too large, too small or too long", fix)
            text = "1"
        return tree.Number(span_of(token), Fraction(text))

    def name(self, token: Token) -> tree.Node:
        return _name(token)

    def call(self, function: Token, _: Token, arguments: tree.Node, closer: Token) -> tree.Node:
        return tree.Call(_span(function, closer), _listed(arguments), _name(function))

    def bracketed(self, opener: Token, inner: tree.Node, closer: Token) -> tree.Node:
        return type(inner)(**{**vars(inner), "span": _span(opener, closer)})
