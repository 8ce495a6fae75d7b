"""Finds a point at which a condition holds, or proves that there is none."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from dsps.compiler.algebra.conditions import (
    ALWAYS,
    AnyOf,
    Condition,
    Inequality,
    all_of,
    as_comparisons,
    conjuncts,
    with_values,
)
from dsps.compiler.algebra.functions import to_fraction, to_rational
from dsps.compiler.algebra.limits import Box, Limits, as_box, is_bounded
from dsps.compiler.algebra.polynomials import expand, is_polynomial
from dsps.compiler.algebra.simplex import Simplex
from dsps.compiler.intervals.arithmetic import Floats
from dsps.compiler.intervals.ranges import Boxes, bisect, outward
from dsps.compiler.intervals.work_clock import spend

Point = tuple[Fraction, ...]
_Terms = dict[Expr, Fraction]

_MOST_BRANCHES = 3000
_MOST_BOXES = 3000
_MOST_TERMS = 150
_NEAR = 1000


class WitnessResult(NamedTuple):
    point: Point | None = None
    is_decided: bool = True  # with no point: there provably is none


def find_point(condition: Condition, symbols: Sequence[Expr], limits: Limits) -> WitnessResult:
    """On a mere surface, the point may be only next to one that provably exists; `holds_at` tells."""
    finder = _WitnessSearch(tuple(symbols), limits)
    stack: list[tuple[tuple[Inequality, ...], tuple[Condition, ...]]] = [((), (as_comparisons(condition),))]
    is_decided, effort = True, 0
    while stack and effort < _MOST_BRANCHES:
        atoms, pending = stack.pop()
        parts = conjuncts(all_of([*atoms, *pending]))
        atoms = tuple(part for part in parts if isinstance(part, Inequality))
        forks = [part for part in parts if isinstance(part, AnyOf)]
        effort += 1
        spend(3e-4 * (len(atoms) + len(symbols)))
        if (guess := finder.relaxed_point(atoms)) is None:
            continue
        if forks:
            stack.extend((atoms, (branch, *forks[1:])) for branch in reversed(forks[0].parts))
            continue
        found = finder.search(atoms, guess)
        if found.point is not None:
            return found
        is_decided &= found.is_decided and is_bounded(limits)
        effort += 50
    return WitnessResult(None, is_decided and not stack)


def near_part(limits: Limits) -> Box:
    """Where to look for a point, if the limits are infinite."""
    sides = []
    for ends in limits:
        anchor = next((end for end in ends if isinstance(end, Fraction)), Fraction(0))
        reach = _NEAR * (1 + abs(anchor))
        sides.append(ends if is_bounded((ends,)) else (max(ends[0], anchor - reach), min(ends[1], anchor + reach)))
    return as_box(tuple(sides))


def holds_at(condition: Condition, symbols: Sequence[Expr], point: Point) -> bool:
    """True only if the condition provably holds at the point."""
    rest = with_values(condition, dict(zip(symbols, map(to_rational, point), strict=True)))
    return rest == ALWAYS or bool(Boxes((), np.empty((1, 0)), np.empty((1, 0))).truth(rest).surely[0])


class _WitnessSearch:
    def __init__(self, symbols: tuple[Expr, ...], limits: Limits) -> None:
        self._symbols, self._limits, self._box = symbols, limits, near_part(limits)
        self._terms: dict[Expr, _Terms] = {}

    def relaxed_point(self, atoms: tuple[Inequality, ...]) -> Point | None:
        """Takes each nonlinear term for a variable of its own. If even that has no solution, there is none."""
        rows = [(self._terms_of(atom.expr), atom.strict) for atom in atoms]
        for symbol, ends in zip(self._symbols, self._limits, strict=True):
            finite = ((side, end) for side, end in zip((-1, 1), ends, strict=True) if isinstance(end, Fraction))
            rows += [({symbol: Fraction(side), sympy.S.One: -side * end}, False) for side, end in finite]
        columns = list(dict.fromkeys([*self._symbols, *(key for terms, _ in rows for key in terms if key != 1)]))
        zero = Fraction(0)
        planes = [
            ((*(terms.get(key, zero) for key in columns), Fraction(strict)), terms.get(sympy.S.One, zero))
            for terms, strict in rows
        ]
        margin = len(columns)  # by which the strict comparisons hold
        program = Simplex([*planes, ((*[zero] * margin, Fraction(1)), Fraction(-1))], margin + 1)
        if not program.is_feasible or (program.extreme(margin, 1) or 0) <= 0:
            return None
        return tuple(program.point()[: len(self._symbols)])

    def search(self, atoms: tuple[Inequality, ...], guess: Point) -> WitnessResult:
        condition = all_of(atoms)
        for point in (tuple((low + high) / 2 for low, high in self._box), guess):
            if holds_at(condition, self._symbols, point):
                return WitnessResult(point)
        start, end = outward(self._box)
        low, high = start[None], end[None]
        for step in range(40 * len(start)):
            spend(3e-4 * len(atoms) + 3e-7 * low.size)
            kept = Boxes(self._symbols, low, high).truth(condition).possibly
            low, high = low[kept], high[kept]
            if not len(low):
                return WitnessResult()
            is_last = len(low) > _MOST_BOXES
            if is_last or step % 4 == 3:
                trials = low + (high - low) * (np.random.default_rng(0).random(low.shape) if is_last else 0.5)
                hits = trials[Boxes(self._symbols, trials, trials).truth(condition).surely]
                if len(hits):
                    return WitnessResult(
                        self._shortened(condition, hits[len(hits) // 2]) or tuple(map(Fraction, hits[0]))
                    )
            if is_last:
                break
            low, high = bisect(low, high, np.full(len(low), step % len(start)))
        if found := self._shortened(condition, low[0]):
            return WitnessResult(found)
        nearby = self._on_a_surface(atoms, low, high)
        return WitnessResult(nearby, nearby is not None)

    def _shortened(self, condition: Condition, near: Floats) -> Point | None:
        for digits in range(1, 8):
            steps = [
                Fraction(10) ** int(np.floor(np.log10(float(high - low) or 1)) + 1 - digits) for low, high in self._box
            ]
            point = tuple(round(Fraction(value) / step) * step for value, step in zip(near, steps, strict=True))
            if holds_at(condition, self._symbols, point):
                return point
        return None

    def _on_a_surface(self, atoms: tuple[Inequality, ...], low: Floats, high: Floats) -> Point | None:
        """Where `e <= 0` meets `-e <= 0`: next to a root, found by a change of sign where all else holds."""
        for atom in atoms:
            opposite = {key: -value for key, value in self._terms_of(atom.expr).items()}
            pair = [atom, *(other for other in atoms if self._terms_of(other.expr) == opposite)]
            if len(pair) == 1 or any(member.strict for member in pair):
                continue
            rest = Boxes(self._symbols, low, high).truth(all_of(other for other in atoms if other not in pair)).surely
            starts, ends = (Boxes(self._symbols, corner, corner).natural(atom.expr) for corner in (low, high))
            crossing = rest & (((starts.high < 0) & (ends.low > 0)) | ((starts.low > 0) & (ends.high < 0)))
            if crossing.any():
                return self._next_to_root(atom.expr, low[crossing.argmax()], high[crossing.argmax()])
        return None

    def _next_to_root(self, expr: Expr, start: Floats, end: Floats) -> Point:
        """On a segment along which `expr` changes its sign."""
        for _ in range(5):  # 4096^5 parts are finer than doubles
            line = np.linspace(start, end, 4097)
            signs = Boxes(self._symbols, line, line).natural(expr).low > 0
            change = max(int((signs != signs[0]).argmax()), 1)
            start, end = line[change - 1], line[change]
        return tuple(map(Fraction, start))

    def _terms_of(self, expr: Expr) -> _Terms:
        if expr not in self._terms:
            if is_polynomial(expr) and len(expanded := expand(expr, self._symbols)) <= _MOST_TERMS:
                terms = {sympy.Mul(*map(pow, self._symbols, m)): value for m, value in expanded.items()}
            else:
                terms = {key: to_fraction(value) for key, value in expr.as_coefficients_dict().items()}
            if len(terms) > _MOST_TERMS:
                side = -1 if expr.could_extract_minus_sign() else 1
                terms = {side * expr: Fraction(side)}
            self._terms[expr] = terms
        return self._terms[expr]
