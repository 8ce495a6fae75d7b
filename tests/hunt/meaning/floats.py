"""The oracle's expressions on arrays of doubles, for flows and for wide searches. NaN stands for undefined."""

import operator
from functools import reduce

import numpy as np

from dsps.dsl import tree

_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "tanh", "exp", "sqrt", "abs")},
    "atan": np.arctan,
    "log": lambda value: _finite(np.log(value)),
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "clip": lambda value, low, high: np.minimum(np.maximum(value, low), high),
}
RELATIONS = {
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _finite(value):
    return value + 0 * value


def function_of(node):
    """A function of a dict of arrays. The node is one of `Entries`."""
    if isinstance(node, tree.Number):
        number = np.float64(node.value)
        return lambda _: number
    if isinstance(node, tree.Name):
        return (lambda at: at.get(node.text, np.pi)) if node.text in tree.PI_NAMES else operator.itemgetter(node.text)
    first, *others = parts = [function_of(operand) for operand in node.operands]
    match node:
        case tree.Sum(signs=signs):
            terms = list(zip(signs, parts, strict=True))
            return lambda at: reduce(operator.add, [part(at) if sign > 0 else -part(at) for sign, part in terms])
        case tree.Product(divides=(_, True)):
            return lambda at: _finite(first(at) / others[0](at))
        case tree.Product():
            return lambda at: first(at) * others[0](at)
        case tree.Power():
            return lambda at: _power(first(at), others[0](at))
    function = _FUNCTIONS[node.function.text]
    return lambda at: function(*[part(at) for part in parts])


def _power(base, exponent):
    whole = np.round(exponent)  # in doubles, 2 + x - x may miss 2
    exponent = np.where(np.abs(exponent - whole) < 1e-14, whole, exponent)
    return _finite(base**exponent) + 0 * base  # NaN^0 would be 1


def stacked(functions, at, shape):
    """Their values along a first axis."""
    values = np.empty((len(functions), *shape))
    for row, function in enumerate(functions):
        values[row] = function(at)
    return values
