"""A kernel, with all that it calls and reads, as one piece of C."""

import ast
import builtins
import inspect
import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np

from dsps.runtime.results.c_source.expressions import Expressions
from dsps.runtime.results.c_source.statements import Statements
from dsps.runtime.results.c_source.tables import dimensions, item_type, table
from dsps.runtime.results.c_source.values import ATOM, REAL, TUPLES, WHOLE, CValue, NotInSubset, called, literal
from dsps.runtime.support.arrays import Floats

WORK = "dsps_work"  # the type of the working space
_WORD = 8  # bytes: of a double, and at most of a long
_SCALARS = {float: REAL, int: WHOLE, bool: WHOLE, None: "void"}
_KEYWORDS = ("register", "default", "case", "signed", "short", "long", "double", "switch", "union", "static", "const")
_PRELUDE = {
    **{name: f"typedef struct {{ double at[{size}]; }} {name};" for size, name in TUPLES.items()},
    "squared": "static inline double squared(double a) { return a * a; }",
    "smaller": "static inline double smaller(double a, double b) { return b < a ? b : a; }",
    "larger": "static inline double larger(double a, double b) { return b > a ? b : a; }",
    "fewer": "static inline long fewer(long a, long b) { return b < a ? b : a; }",
    "more": "static inline long more(long a, long b) { return b > a ? b : a; }",
}


class Translation:
    """Of the functions that are added. A parameter of a constant's class stands for that constant, and is left out."""

    def __init__(self, work: Any, constants: Sequence[Any]) -> None:
        nested = [field for constant in constants for field in constant if isinstance(field, tuple)]
        self._work, self._tuples = work, {type(each): each for each in (*constants, *nested)}
        self._macros: dict[str, str] = {}
        self._tables: dict[str, str] = {}
        self._fields: dict[str, Any] = {}  # of the working space
        self._definitions: dict[str, str] = {}
        self._functions: dict[str, Callable[..., Any]] = {}

    @property
    def work_bytes(self) -> int:
        """At most."""
        return sum(_WORD * math.prod(max(length, 1) for length in array.shape) for array in self._fields.values())

    def text(self) -> str:
        code = re.sub(r"(?s)/\*.*?\*/", "", "".join(self._definitions.values()))
        fields = [
            f"    {_work_type(array)} {name}{dimensions(array.shape)};\n"
            for name, array in sorted(self._fields.items())
        ]
        used = set(re.findall(r"\w+", code))
        parts = (
            "".join(f"#define {name} {text}\n" for name, text in sorted(self._macros.items()) if name in used),
            *(text for name, text in self._tables.items() if name in used),
            f"typedef struct {{\n{''.join(fields)}}} {WORK};\n",
            "".join(f"{line}\n" for name, line in _PRELUDE.items() if name in used),
            *self._definitions.values(),
        )
        return "\n".join(parts)

    def add(self, function: Callable[..., Any]) -> str:
        """Returns its name in C."""
        name = function.__name__.lstrip("_")
        if self._functions.setdefault(name, function) is not function:
            raise NotInSubset(f"two functions called `{name}`")
        if name not in self._definitions:
            try:
                self._definitions[name] = self._definition(name, function)
            except NotInSubset as fault:
                fault.add_note(f"in {function.__module__}.{function.__name__}")
                raise
        return name

    def macro(self, name: str, number: float) -> CValue:
        name, value = name.lstrip("_"), literal(number)
        while self._macros.setdefault(name, value.within(ATOM)) != value.within(ATOM):
            name += "_"  # another module has a constant of that name
        return value._replace(text=name, binding=ATOM)

    def field(self, owner: Any, name: str) -> CValue:
        value = getattr(owner, name)
        if owner is self._work:
            self._fields[name] = value
            return CValue(f"work->{name}", _work_type(value), shape=value.shape)
        if isinstance(value, tuple):
            return CValue("", "", known=value)
        name = f"{type(owner).__name__}_{name}".lower()
        if not isinstance(value, np.ndarray):
            return self.macro(name.upper(), value)
        if name not in self._tables:
            self._tables[name] = table(name, value)
        return CValue(name, item_type(value), shape=value.shape, is_const=True)

    def call(self, function: Callable[..., Any], arguments: list[CValue]) -> CValue:
        passed = [argument for argument in arguments if argument.text]
        return called(self.add(function), _type_of(function.__annotations__["return"]), passed)

    def _definition(self, name: str, function: Callable[..., Any]) -> str:
        source = textwrap.dedent(inspect.getsource(function))
        (tree,) = ast.parse(source).body
        assert isinstance(tree, ast.FunctionDef)
        _rename_clashes(tree)
        marks, about = set(map(ast.unparse, tree.decorator_list)), ast.get_docstring(tree)
        expressions = Expressions(self, {**vars(builtins), **function.__globals__})
        names = expressions.names
        names |= {each.arg: self._parameter(each, function, tree) for each in tree.args.args}
        qualifier = "restrict " if "vectorised" in marks else ""
        parameters = [
            f"{WORK} *work" if value.type == WORK else value.declaration(qualifier * bool(value.shape) + value.text)
            for value in names.values()
            if value.text
        ]
        comments = {line: text for line, text in enumerate(map(_comment, source.splitlines()), 1) if text}
        statements = Statements(expressions, comments, "vectorised" in marks)
        body = statements.block(tree.body[bool(about) :])
        zeros = {name: "{{0}}" if names[name].type in TUPLES.values() else "0" for name in statements.locals}
        lines = [
            *(f"{names[local].declaration(local)} = {zero};" for local, zero in zeros.items()),
            *(f"(void){each};" for each, value in names.items() if value.text and each not in expressions.read),
            *body,
        ]
        storage = "static" if "helper" in marks else "static inline"
        head = f"{storage} {_type_of(function.__annotations__['return'])} {name}({', '.join(parameters) or 'void'})"
        remark = f"/* {textwrap.indent(about, ' * ')[3:]} */\n" if about else ""
        return f"{remark}{head}\n{{\n" + "".join(f"    {line}\n" for line in lines) + "}\n"

    def _parameter(self, parameter: ast.arg, function: Callable[..., Any], tree: ast.FunctionDef) -> CValue:
        name, kind = parameter.arg, function.__annotations__[parameter.arg.rstrip("_")]
        if kind == Floats:
            stores = (node for node in ast.walk(tree) if isinstance(node, ast.Subscript))
            is_written = any(isinstance(node.ctx, ast.Store) and ast.unparse(node.value) == name for node in stores)
            return CValue(name, REAL, shape=(None,), is_const=not is_written)
        if kind is type(self._work):
            return CValue("work", WORK, known=self._work)
        return CValue("", "", known=self._tuples[kind]) if kind in self._tuples else CValue(name, _type_of(kind))


def _rename_clashes(tree: ast.FunctionDef) -> None:
    """A local gets a last underscore if its name is a word of C, or would hide a function there."""
    nodes = list(ast.walk(tree))
    callees = {ast.unparse(node.func) for node in nodes if isinstance(node, ast.Call)}
    taken = {*_KEYWORDS, *_PRELUDE, *(name[1:] for name in callees if name.startswith("_"))} - callees
    for node in nodes:
        if isinstance(node, ast.Name) and node.id in taken:
            node.id += "_"
        elif isinstance(node, ast.arg) and node.arg in taken:
            node.arg += "_"


def _type_of(annotation: Any) -> str:
    return _SCALARS.get(annotation) or TUPLES[len(get_args(annotation))]


def _work_type(array: Any) -> str:
    return REAL if array.dtype.kind == "f" else WHOLE


def _comment(line: str) -> str:
    """A kernel holds no strings, so any `# ` begins one."""
    return line.partition("# ")[2]
