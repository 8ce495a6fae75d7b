"""A kernel's expressions as C."""

import ast
import inspect
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import Any, Protocol

import numpy as np

from dsps.dsl.functions import NUMPY_NAMES
from dsps.runtime.results.c_source.values import (
    LOOSE,
    PREFIX,
    REAL,
    TUPLES,
    WHOLE,
    CValue,
    NotInSubset,
    binary,
    called,
    common_type,
    joined,
    literal,
    truth_of,
)

_LIBRARY: dict[Any, str] = {
    **{getattr(np, name): word for word, name in NUMPY_NAMES.items()},
    np.abs: "fabs",
    np.floor: "floor",
    np.ceil: "ceil",
    np.hypot: "hypot",
}
# Each keeps a NaN in its first operand, as Python's does.
_EXTREMES = {(min, REAL): "smaller", (max, REAL): "larger", (min, WHOLE): "fewer", (max, WHOLE): "more"}


class CDeclarations(Protocol):
    """What the functions of one C file share."""

    def macro(self, name: str, number: float) -> CValue: ...

    def field(self, owner: Any, name: str) -> CValue: ...

    def call(self, function: Callable[..., Any], arguments: list[CValue]) -> CValue: ...


class Expressions:
    def __init__(self, file: CDeclarations, module_names: Mapping[str, Any]) -> None:
        self._file, self._module_names = file, module_names
        self.names: dict[str, CValue] = {}  # the parameters and the locals
        self.read: set[str] = set()

    def of(self, node: ast.expr) -> CValue:
        match node:
            case ast.Constant(value=int() | float() as number):
                return literal(number)
            case ast.Name(id=name) if name in self.names:
                self.read.add(name)
                return self.names[name]
            case ast.Name(id=name):
                return self._named(name, self._module_names[name])
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self.of(owner), name)
            case ast.Subscript(value=ast.Attribute(value=array, attr="shape"), slice=ast.Constant(value=int(axis))):
                return self._length(self.of(array), axis)
            case ast.Subscript(value=array, slice=index):
                return self._item(self.of(array), index.elts if isinstance(index, ast.Tuple) else [index])
            case ast.BinOp(left=left, op=op, right=right):
                return binary(op, self.of(left), self.of(right))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = list(map(self.of, (left, *others)))
                return self._logic(map(binary, ops, sides, sides[1:]), True)
            case ast.BoolOp(op=op, values=parts):
                return self._logic(map(self.of, parts), isinstance(op, ast.And))
            case ast.UnaryOp(op=ast.USub() | ast.Not() as op, operand=operand):
                return self._prefixed(isinstance(op, ast.Not), self.of(operand))
            case ast.IfExp(test=test, body=body, orelse=other):
                return self._chosen(self.of(test), body, other)
            case ast.Tuple(elts=items):
                kind = TUPLES[len(items)]
                return CValue(f"({kind}){{{{{', '.join(self.of(item).text for item in items)}}}}}", kind)
            case ast.Call(func=function, args=arguments, keywords=[]):
                return self._call(self.of(function).known, list(map(self.of, arguments)))
        raise NotInSubset(ast.unparse(node))

    def _named(self, name: str, value: Any) -> CValue:
        if value is np.inf:
            return literal(value)
        return self._file.macro(name, value) if isinstance(value, int | float) else CValue("", "", known=value)

    def _attribute(self, owner: CValue, name: str) -> CValue:
        if isinstance(owner.known, tuple):
            return self._file.field(owner.known, name)
        value = getattr(owner.known, name)
        if isinstance(value, IntEnum):
            return self._file.macro(f"{type(value).__name__.upper()}_{name}", value)
        return literal(value) if isinstance(value, float) else self._named(name, value)

    def _length(self, array: CValue, axis: int) -> CValue:
        if (length := array.shape[axis]) is None:
            raise NotInSubset(f"the length of the row `{array.text}`")
        return self._file.macro(f"{array.text.replace('->', '_')}_{'COLUMNS' if axis else 'ROWS'}".upper(), length)

    def _item(self, array: CValue, indices: list[ast.expr]) -> CValue:
        places = "".join(f"[{self.of(index).text}]" for index in indices)
        if not array.shape:
            return CValue(f"{array.text}.at{places}", REAL)
        if shape := array.shape[len(indices) :]:
            return array._replace(text=array.text + places, shape=shape)
        return CValue(array.text + places, REAL if array.type == REAL else WHOLE)

    def _logic(self, parts: Iterable[CValue], is_all: bool) -> CValue:
        """What follows a part that is known to decide it is never translated."""
        reached = []
        for part in parts:
            reached.append(part)
            if part.known is not None and bool(part.known) != is_all:
                break
        return joined(reached, is_all)

    def _prefixed(self, is_not: bool, operand: CValue) -> CValue:
        known = None if operand.known is None else (not operand.known) if is_not else -operand.known
        text = f"{'!' if is_not else '-'}{operand.within(PREFIX + 1)}"
        return CValue(text, WHOLE if is_not else operand.type, PREFIX, known)

    def _chosen(self, test: CValue, body: ast.expr, other: ast.expr) -> CValue:
        if test.known is not None:
            return self.of(body if test.known else other)
        first, second = self.of(body), self.of(other)
        text = f"{truth_of(test)} ? {first.within(LOOSE + 1)} : {second.text}"
        return CValue(text, common_type(first, second), LOOSE)

    def _call(self, function: Any, arguments: list[CValue]) -> CValue:
        if inspect.isfunction(function):
            return self._file.call(function, arguments)
        kind = common_type(*arguments)
        if function is int:
            return CValue(f"(long){arguments[0].within(PREFIX)}", WHOLE, PREFIX)
        if function is abs and kind == REAL:
            return called("fabs", REAL, arguments)
        if function in _LIBRARY:
            return called(_LIBRARY[function], REAL, arguments)
        if (function, kind) in _EXTREMES and len(arguments) == 2:
            return called(_EXTREMES[function, kind], kind, arguments)
        raise NotInSubset(f"a call of {function}")
