"""Syntax-tree expressions to matrices of sympy expressions, node by node: no text is ever evaluated."""

import itertools
from collections import ChainMap
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

import sympy
from sympy import Expr

from dsps.compiler.algebra import functions
from dsps.compiler.algebra.conditions import ALWAYS, Condition, all_of
from dsps.compiler.algebra.linear import added, multiplied
from dsps.compiler.front import matrices
from dsps.compiler.front.matrices import Array, array_of, entrywise, shape_text
from dsps.compiler.front.scalars import Scalars, is_infinite
from dsps.compiler.front.sizes import Sizes
from dsps.compiler.model.refusals import INFINITY_IS_A_BOUND, Refused, Skipped
from dsps.dsl import limits, tree
from dsps.dsl.diagnostics import Report, Span

_CONSTANTS = {**dict.fromkeys(tree.PI_NAMES, sympy.pi), **dict.fromkeys(tree.INFINITY_NAMES, sympy.oo)}
_MAKERS: dict[str, Callable[[int, int], Array]] = {
    "eye": matrices.identity,
    "zeros": partial(matrices.filled, sympy.S.Zero),
    "ones": partial(matrices.filled, sympy.S.One),
}


class Lowering:
    """One scope. `finite` maps each finite control to its values, and `listed` each finite input to its members."""

    def __init__(self, report: Report, outer: "Lowering | None" = None) -> None:
        self.report = report
        self.takes_equality = False  # of states, as the initial set does
        self.finite: dict[Expr, tuple[Expr, ...]] = outer.finite if outer else {}
        self.listed: dict[Expr, tuple[tree.Node, ...]] = outer.listed if outer else {}
        self.lqr: Callable[..., Array] | None = None  # set while a feedback is lowered
        self._sizes: Sizes = outer._sizes if outer else Sizes()
        self._values: ChainMap[str, tuple[Array, Condition] | None] = outer._values.new_child() if outer else ChainMap()
        self._waiting: dict[str, tree.Binding] = {}
        self._scalars = Scalars(self._sizes, lambda symbol: self.members(self.listed.get(symbol, ())))
        self.collecting_needs = self._scalars.collecting_needs

    def bind(self, name: str, value: Array | None) -> None:
        """None stands for a value with an error."""
        self._waiting.pop(name, None)
        self._values[name] = None if value is None else (value, ALWAYS)

    def expect(self, bindings: Iterable[tree.Binding]) -> None:
        """Params and lets, which may use one another in any order. Each is lowered when it is first used."""
        self._waiting |= {b.name.text: b for b in bindings if b.name.text not in self._values}

    def define(self, bindings: Iterable[tree.Binding]) -> None:
        self.expect(bindings)
        while self._waiting:
            self._resolve(next(iter(self._waiting)))

    def array(self, node: tree.Node) -> Array:
        """An entry may be infinite."""
        if self.report.has_error_in(node.span):
            raise Skipped
        return self._array(node)

    def value(self, node: tree.Node, purpose: str) -> Expr:
        if (found := self.array(node)).size > 1:
            raise self.fail(node.span, f"{purpose} must be one number, and this is {shape_text(found)}")
        if is_infinite(found[0, 0]):
            raise self.fail(node.span, INFINITY_IS_A_BOUND)
        return found[0, 0]

    def whole(self, node: tree.Node, purpose: str, most: int) -> int:
        if not (number := self.value(node, purpose)).is_Integer or not 1 <= number <= most:
            fix = "indices start at 1" if number == 0 and purpose.endswith("index") else None
            raise self.fail(node.span, f"{purpose} must be a whole number from 1 to {most}", fix)
        return int(number)

    def members(self, nodes: Iterable[tree.Node]) -> list[Expr]:
        """Of a finite set, ascending."""
        numbers = {node.span: self.value(node, "a member of a finite set") for node in nodes}
        for span in (span for span, number in numbers.items() if not number.is_Rational):
            raise self.fail(span, "a member of a finite set must be a rational number")
        return sorted(set(numbers.values()))

    def fail(self, span: Span, message: str, fix: str | None = None) -> Skipped:
        self.report.error(span, message, fix)
        return Skipped()

    @contextmanager
    def reporting(self, span: Span) -> Iterator[None]:
        try:
            yield
        except Refused as refusal:
            raise self.fail(refusal.span or span, refusal.message, refusal.fix) from None

    def check_sizes(self, entries: Iterable[Expr]) -> None:
        """Raises Refused."""
        for entry in entries:
            if not is_infinite(entry):
                self._sizes.check_number(entry)

    def _resolve(self, name: str) -> None:
        binding = self._waiting.pop(name)
        self._values[name] = None
        with suppress(Skipped), self.collecting_needs() as needs:
            self._values[name] = self.array(binding.value), all_of(needs)

    def _array(self, node: tree.Node) -> Array:
        with self.reporting(node.span):
            value = self._build(node)
            if not isinstance(node, tree.Name | tree.Index):
                self.check_sizes(value.flat)
        return value

    def _build(self, node: tree.Node) -> Array:
        match node:
            case tree.Number(value=number):
                return array_of([functions.to_rational(number)])
            case tree.Name(text=name):
                return self._named(name)
            case tree.Matrix():
                return self._matrix(node)
            case tree.Index(operands=(name, *subscripts)):
                return self._entries(self._array(name), subscripts)
            case tree.Sum(operands=terms, signs=signs):
                values = [self._array(term) for term in terms]
                return entrywise(lambda *parts: _signed_sum(signs, parts), values, "add or subtract")
            case tree.Product():
                return self._product(node)
            case tree.Power(operands=(base, exponent)):
                return self._power(self._array(base), self._array(exponent), node)
            case tree.Call(operands=arguments, function=function):
                return self._call(function.text.lower(), arguments, node.span)
        raise Skipped

    def _named(self, name: str) -> Array:
        if name in self._waiting:
            self._resolve(name)
        if name not in self._values and name in _CONSTANTS:
            return array_of([_CONSTANTS[name]])
        if (known := self._values.get(name)) is None:
            raise Skipped
        self._scalars.needs.append(known[1])
        return known[0]

    def _matrix(self, node: tree.Matrix) -> Array:
        rows = node.rows
        if len(rows) == 1 and all(isinstance(part, tree.Matrix) and len(part.row_lengths) == 1 for part in rows[0]):
            rows = [(part,) for part in rows[0]]  # numpy's list of rows
        return matrices.blocks([[self._build_entry(part) for part in row] for row in rows])

    def _build_entry(self, node: tree.Node) -> Array:
        """A plain number is checked with its matrix, and skips the long way."""
        match node:
            case tree.Sum(operands=(tree.Number(value=number),), signs=(sign,)):
                return array_of([functions.to_rational(sign * number)])
        return self._build(node) if isinstance(node, tree.Number) else self._array(node)

    def _entries(self, value: Array, subscripts: list[tree.Node]) -> Array:
        if len(subscripts) == 2:
            return value[self._places(subscripts[0], len(value)), self._places(subscripts[1], value.shape[1])]
        if min(value.shape) > 1:
            raise Refused(f"this is {shape_text(value)}, so it takes two indices", "write `[row, column]`")
        places = self._places(subscripts[0], value.size)
        return value[:, places] if len(value) == 1 else value[places]

    def _places(self, node: tree.Node, count: int) -> slice:
        ends = [
            self.whole(end, "this index", count) for end in (node.operands if isinstance(node, tree.Slice) else [node])
        ]
        if ends and ends[0] > ends[-1]:
            raise Refused("this range of indices is empty", "write the lower end first", node.span)
        return slice(ends[0] - 1, ends[-1]) if ends else slice(None)

    def _product(self, node: tree.Product) -> Array:
        """Numbers are gathered until a matrix comes, and multiplied all at once."""
        numbers: list[Expr] = []
        matrix: Array | None = None
        for operand, divides, is_entrywise in zip(node.operands, node.divides, node.entrywise, strict=True):
            if isinstance(operand, tree.Sum) and len(operand.operands) == 1:
                # Keep the sign of `-(a + b)*c` apart, or sympy multiplies it into the sum.
                numbers.append(sympy.Integer(operand.signs[0]))
                operand = operand.operands[0]
            factor = self._array(operand)
            if divides and factor.size > 1 and not is_entrywise:
                fix = "write `./` to divide entry by entry, or multiply by `inv(...)`"
                raise Refused(f"cannot divide by {shape_text(factor)}", fix, operand.span)
            if divides:
                factor = self._divisor_inverted(factor, operand.span)
            if factor.size == 1:
                numbers.append(factor[0, 0])
            elif matrix is None:
                matrix = factor
            else:
                self._require_finite(matrix, factor)
                matrix = (
                    entrywise(sympy.Mul, [matrix, factor], "pair the entries of")
                    if is_entrywise
                    else matrices.product(matrix, factor)
                )
                self.check_sizes(matrix.flat)
                if matrix.size == 1:
                    numbers, matrix = [*numbers, matrix[0, 0]], None
        self._sizes.check_product([number for number in numbers if not is_infinite(number)])
        if matrix is None:
            return array_of([multiplied(*numbers)])
        return entrywise(partial(sympy.Mul, *numbers), [matrix], "scale") if numbers else matrix

    def _divisor_inverted(self, divisor: Array, span: Span) -> Array:
        """A divisor that varies is well defined, so what may fail is placed from the `/` on."""
        if any(entry.free_symbols for entry in divisor.flat):
            span = Span(max(self.report.source.text.rfind(sign, 0, span.start) for sign in tree.DIVISIONS), span.end)
        return entrywise(partial(self._reciprocal, span=span), [divisor], "divide")

    def _reciprocal(self, value: Expr, span: Span) -> Expr:
        return self._scalars.power(value, sympy.S.NegativeOne, span)

    def _power(self, base: Array, exponent: Array, node: tree.Power) -> Array:
        if node.entrywise or base.size == exponent.size == 1:
            return entrywise(partial(self._scalars.power, span=node.span), [base, exponent], "pair the entries of")
        times = exponent[0, 0]
        if exponent.size > 1 or base.shape[0] != base.shape[1] or not times.is_Integer:
            fix = "write `.^` to raise each entry"
            raise Refused(f"`^` takes a square matrix to a whole power, not {shape_text(base)} to this", fix)
        if abs(times) > limits.EXPONENT:
            raise Refused(f"the exponent is above the limit of {limits.EXPONENT}")
        self._require_finite(base)
        factor = matrices.inverse(base, partial(self._reciprocal, span=node.span)) if times < 0 else base
        result = matrices.identity(*base.shape)
        for bit in f"{abs(int(times)):b}":
            result = matrices.product(result, result)
            result = matrices.product(result, factor) if bit == "1" else result
            self.check_sizes(result.flat)
        return result

    def _call(self, word: str, arguments: tuple[tree.Node, ...], span: Span) -> Array:
        if word in _MAKERS:
            sides = [self.whole(side, "a size", limits.MATRIX_SIDE) for side in arguments]
            return _MAKERS[word](sides[0], sides[-1])
        values = [self._array(argument) for argument in arguments]
        if word == "transpose":
            return values[0].T
        if word == "diag" and _is_vector_and_offset(arguments, values):
            return matrices.off_diagonal(values[0], values[1][0, 0])
        if word == "diag":
            return matrices.diagonal(values)
        if word in ("inv", "lqr"):
            self._require_finite(*values)
            if word == "lqr" and self.lqr:
                return self.lqr(*values)
            return matrices.inverse(values[0], partial(self._reciprocal, span=span))
        if word in ("min", "max") and len(values) == 1:
            if values[0].size == 1 or min(values[0].shape) > 1:
                raise Refused(f"`{word}` takes two values or more, or one vector")
            values = list(values[0].reshape(-1, 1, 1))
        return entrywise(lambda *parts: self._scalars.call(word, list(parts), span), values, f"take `{word}` of")

    @staticmethod
    def _require_finite(*values: Array) -> None:
        if any(map(is_infinite, itertools.chain(*(value.flat for value in values)))):
            raise Refused(INFINITY_IS_A_BOUND)


def _is_vector_and_offset(arguments: tuple[tree.Node, ...], values: list[Array]) -> bool:
    """As in `diag(ones(n - 1, 1), 1)`, whose vector may have one entry."""
    if len(values) != 2 or min(values[0].shape) > 1 or values[1].size > 1:
        return False
    first = arguments[0]
    is_made = isinstance(first, tree.Call) and first.function.text.lower() in _MAKERS
    return values[0].size > 1 or is_made or isinstance(first, tree.Matrix)


def _signed_sum(signs: tuple[int, ...], parts: tuple[Expr, ...]) -> Expr:
    return added(part if sign > 0 else -part for sign, part in zip(signs, parts, strict=True))
