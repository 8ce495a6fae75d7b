"""A kernel's statements as C."""

import ast
from collections.abc import Iterator, Mapping, Sequence

from dsps.runtime.results.c_source.expressions import Expressions
from dsps.runtime.results.c_source.values import REAL, TUPLES, WHOLE, CValue, NotInSubset, binary, symbol_of, truth_of

_LANES = 4  # a loop that is written in so many becomes vector instructions at -O2


class Statements:
    def __init__(self, expressions: Expressions, comments: Mapping[int, str], is_vectorised: bool) -> None:
        """`comments` are by line."""
        self._names, self._of = expressions.names, expressions.of
        self._comments, self._is_vectorised = dict(comments), is_vectorised
        self.locals: list[str] = []

    def block(self, body: Sequence[ast.stmt]) -> list[str]:
        lines = []
        for node in body:
            remarks = [self._comments.pop(line, None) for line in (node.lineno - 1, node.lineno)]
            if own := list(self._statement(node)):
                lines += [*(f"/* {remark} */" for remark in remarks if remark), *own]
        return lines

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Expr(value=ast.Call() as call):
                yield f"{self._of(call).text};"
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=value):
                yield from self._unpacked(targets, value)
            case ast.Assign(targets=[target], value=value):
                yield from self._assigned(target, self._of(value))
            case ast.AugAssign(target=target, op=op, value=value):
                place, change = self._of(target), self._of(value)
                _require_fit(place, binary(op, place, change))
                yield f"{place.text} {symbol_of(op)}= {change.text};"
            case ast.If(test=test, body=body, orelse=other):
                yield from self._branches(self._of(test), body, other)
            case ast.While(test=test, body=body, orelse=[]):
                yield from _braced(f"while ({self._of(test).text})", self.block(body))
            case ast.For(target=ast.Name(id=name), iter=ast.Call(func=ast.Name(id="range"), args=ends), orelse=[]):
                yield from self._loop(name, ends, node.body)
            case ast.Return(value=value):
                yield f"return {self._of(value).text};" if value else "return;"
            case ast.Break() | ast.Continue():
                yield f"{type(node).__name__.lower()};"
            case _:
                raise NotInSubset(ast.unparse(node))

    def _assigned(self, target: ast.expr, value: CValue) -> Iterator[str]:
        if len(value.shape) > 1:
            raise NotInSubset(f"a name for the table `{value.text}`")
        if not isinstance(target, ast.Name):
            place = self._of(target)
        elif target.id == "_":
            return
        else:
            if target.id not in self._names:
                self._names[target.id] = CValue(target.id, value.type, shape=value.shape, is_const=value.is_const)
                self.locals.append(target.id)
            place = self._names[target.id]
        _require_fit(place, value)
        yield f"{place.text} = {value.text};"

    def _unpacked(self, targets: list[ast.expr], value: ast.expr) -> Iterator[str]:
        if not isinstance(value, ast.Tuple):
            whole = self._of(value)
            parts = [CValue(f"unpacked.at[{place}]", REAL) for place in range(len(targets))]
            held = [f"const {TUPLES[len(targets)]} unpacked = {whole.text};"]
        else:
            parts, held = list(map(self._of, value.elts)), []
            if _may_interfere(targets, value.elts):
                held = [f"{part.declaration(f'next_{place}')} = {part.text};" for place, part in enumerate(parts)]
                parts = [part._replace(text=f"next_{place}") for place, part in enumerate(parts)]
        lines = [line for pair in zip(targets, parts, strict=True) for line in self._assigned(*pair)]
        yield from _braced("", held + lines) if held else lines

    def _branches(self, test: CValue, body: list[ast.stmt], other: list[ast.stmt]) -> Iterator[str]:
        if test.known is not None:
            yield from self.block(body if test.known else other)
            return
        *first, end = _braced(f"if ({truth_of(test)})", self.block(body))
        rest = self.block(other)
        is_chain = len(other) == 1 and isinstance(other[0], ast.If) and rest and rest[0].startswith("if (")
        yield from first
        yield from [f"}} else {rest[0]}", *rest[1:]] if is_chain else _braced("} else", rest) if rest else [end]

    def _loop(self, name: str, ends: list[ast.expr], body: list[ast.stmt]) -> Iterator[str]:
        first, last = map(self._of, ends if len(ends) == 2 else [ast.Constant(0), *ends])
        if first.known is not None and last.known is not None and first.known >= last.known:
            return
        counter, changed = f"turn_{len(self._names)}" if name == "_" else name, _stored_names(body)
        if name in changed - {"_"} or name in self._names:
            raise NotInSubset(f"another use of the counter `{name}`")
        if self._is_vectorised:
            yield from self._in_lanes(counter, first, last, body)
            return
        # Python reads the end once.
        is_fixed = last.known is not None or (isinstance(ends[-1], ast.Name) and ends[-1].id not in changed)
        end, holding = (last.text, "") if is_fixed else (f"{counter}_end", f", {counter}_end = {last.text}")
        self._names[counter] = CValue(counter, WHOLE)
        yield from _braced(
            f"for (long {counter} = {first.text}{holding}; {counter} < {end}; {counter}++)", self.block(body)
        )
        del self._names[counter]

    def _in_lanes(self, counter: str, first: CValue, last: CValue, body: list[ast.stmt]) -> Iterator[str]:
        """Each name that the body changes is a sum, and gets a part for each lane."""
        sums, plain = sorted(_stored_names(body)), dict(self._names)
        self._names |= {name: CValue(f"{name}_parts[lane]", REAL) for name in sums}
        self._names[counter] = CValue(f"({counter} + lane)", WHOLE)
        lanes = _braced(f"for (int lane = 0; lane < {_LANES}; lane++)", self.block(body))
        self._names |= plain | {counter: CValue(counter, WHOLE)}
        yield from (f"double {name}_parts[{_LANES}] = {{0}};" for name in sums)
        yield f"long {counter} = {first.text};"
        yield from _braced(f"for (; {counter} + {_LANES} <= {last.text}; {counter} += {_LANES})", lanes)
        yield from _braced(f"for (; {counter} < {last.text}; {counter}++)", self.block(body))
        for name in sums:
            yield f"{name} += {' + '.join(f'{name}_parts[{lane}]' for lane in range(_LANES))};"


def _braced(head: str, lines: list[str]) -> list[str]:
    return [f"{head} {{".lstrip(), *(f"    {line}" for line in lines), "}"]


def _require_fit(place: CValue, value: CValue) -> None:
    if place.type != value.type and (place.type, value.type) != (REAL, WHOLE):
        raise NotInSubset(f"`{place.text}` as a {value.type}")


def _stored_names(body: Sequence[ast.stmt]) -> set[str]:
    nodes = (node for statement in body for node in ast.walk(statement))
    return {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}


def _may_interfere(targets: list[ast.expr], values: list[ast.expr]) -> bool:
    """Whether a value may read what an assignment before it has changed."""
    for place, target in enumerate(targets):
        for node in (node for value in values[place + 1 :] for node in ast.walk(value)):
            if isinstance(target, ast.Name):
                if isinstance(node, ast.Name) and node.id == target.id:
                    return True
            elif isinstance(node, ast.Subscript | ast.Call):
                return True
    return False
