"""Writes vectors and matrices out entry by entry, and each param and let where it is used."""

import copy
from fractions import Fraction
from functools import reduce

import numpy as np

from dsps.dsl import tree


def number(value):
    return tree.Number(None, Fraction(value))


def call(function, *operands):
    return tree.Call(None, operands, tree.Name(None, function))


def total(terms, signs=None):
    return tree.Sum(None, tuple(terms), tuple(signs or [1] * len(terms)))


def difference(left, right):
    return total([left, right], [1, -1])


def product(left, right, divides=False):
    return tree.Product(None, (left, right), (False, divides), (False, False))


def _table(rows, columns, entry):
    return np.array([[entry(row, column) for column in range(columns)] for row in range(rows)], dtype=object)


def _each(function, *tables):
    return np.frompyfunc(function, len(tables), 1)(*tables)


def _matrix_product(left, right):
    return _table(len(left), right.shape[1], lambda row, column: total(list(map(product, left[row], right[:, column]))))


def _cofactor(matrix, row, column):
    minor = np.delete(np.delete(matrix, row, axis=0), column, axis=1)
    return total([_determinant(minor)], [(-1) ** (row + column)])


def _determinant(matrix):
    terms = [product(matrix[0, column], _cofactor(matrix, 0, column)) for column in range(len(matrix))]
    return total(terms) if terms else number(1)


def _inverse(matrix):
    return _table(
        *matrix.shape, lambda row, column: product(_cofactor(matrix, column, row), _determinant(matrix), True)
    )


def _diagonal(*parts):
    if len(parts) == 1 and min(parts[0].shape) > 1:
        return np.diagonal(parts[0])[:, None]
    blocks = [block for part in parts for block in ([part] if min(part.shape) > 1 else part.reshape(-1, 1, 1))]
    ends = np.cumsum([(0, 0), *(block.shape for block in blocks)], axis=0)
    matrix = _table(*ends[-1], lambda *_: number(0))
    for block, (top, left), (bottom, right) in zip(blocks, ends, ends[1:], strict=False):
        matrix[top:bottom, left:right] = block
    return matrix


def _filled(entry):
    return lambda *sizes: _table(_whole(sizes[0]), _whole(sizes[-1]), lambda row, column: number(entry(row, column)))


def _whole(table):
    """Sizes and subscripts are plain numbers here."""
    return int(table.item().value)


MATRIX_FUNCTIONS = {
    "transpose": np.transpose,
    "inv": _inverse,
    "diag": _diagonal,
    "eye": _filled(lambda row, column: int(row == column)),
    "zeros": _filled(lambda *_: 0),
    "ones": _filled(lambda *_: 1),
}


def names_of(declared):
    """`x[2]` declares `x[1]` and `x[2]`."""
    if isinstance(declared, tree.Vector):
        return [f"{declared.text}[{place}]" for place in range(1, int(declared.size.value) + 1)]
    return [declared.text]


class Entries:
    def __init__(self, declared, bindings):
        self._variables = {name.text: names_of(name) for name in declared}
        self._bindings = {binding.name.text: binding.value for binding in bindings}
        self.closed = {}  # the law of each control that has a feedback

    def opened(self):
        """With no feedback written out."""
        other = copy.copy(self)
        other.closed = {}
        return other

    def assigned(self, assignment):
        """The node that each variable of the target gets."""
        targets, values = np.broadcast_arrays(self.of(assignment.target), self.of(assignment.value))
        return {target.text: value for target, value in zip(targets.flat, values.flat, strict=True)}

    def of(self, node):
        """A table of nodes, each of which is one number."""
        match node:
            case tree.Number():
                return _table(1, 1, lambda *_: node)
            case tree.Name(text=name) if name in self._bindings:
                return self.of(self._bindings[name])
            case tree.Name(text=name):
                names = self._variables.get(name, [name])
                return _table(len(names), 1, lambda row, _: self.closed.get(names[row], tree.Name(None, names[row])))
            case tree.Index():
                return self._indexed(*node.operands)
            case tree.Matrix():
                return self._matrix(node.rows)
        return self._compound(node, [self.of(operand) for operand in node.operands])

    def _matrix(self, rows):
        tables = [[self.of(part) for part in row] for row in rows]
        if len(rows) == 1 and all(isinstance(part, tree.Matrix) and len(part.rows) == 1 for part in rows[0]):
            return np.vstack(tables[0])  # as numpy writes it
        return np.block(tables)

    def _indexed(self, name, *subscripts):
        table, cuts = self.of(name), []
        for subscript in subscripts:
            ends = subscript.operands if isinstance(subscript, tree.Slice) else [subscript]
            cuts.append(slice(_whole(self.of(ends[0])) - 1, _whole(self.of(ends[-1]))) if ends else slice(None))
        return table[:, cuts[0]] if len(cuts) == 1 and len(table) == 1 else table[tuple(cuts)]

    def _compound(self, node, parts):
        match node:
            case tree.Sum(signs=signs):
                return _each(lambda *terms: total(terms, signs), *parts)
            case tree.Product():
                return reduce(_multiplied, zip(parts[1:], node.divides[1:], node.entrywise[1:], strict=True), parts[0])
            case tree.Power(entrywise=False) if parts[0].size > 1:
                return reduce(_matrix_product, [parts[0]] * _whole(parts[1]))
            case tree.Power():
                return _each(lambda *operands: tree.Power(None, operands), *parts)
            case tree.Call(function=tree.Name(text=name)) if name in MATRIX_FUNCTIONS:
                return MATRIX_FUNCTIONS[name](*parts)
            case tree.Call(function=tree.Name(text="min" | "max" as name)) if len(parts) == 1:
                return _table(1, 1, lambda *_: call(name, *parts[0].flat))
            case tree.Call(function=tree.Name(text=name)):
                return _each(lambda *operands: call(name, *operands), *parts)
        raise NotImplementedError(f"the oracle cannot evaluate a {type(node).__name__}")


def _multiplied(left, factor):
    right, divides, is_entrywise = factor
    if is_entrywise or left.size == 1 or right.size == 1:
        return _each(lambda first, second: product(first, second, divides), left, right)
    return _matrix_product(left, right)
