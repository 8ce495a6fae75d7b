"""A model near a rest, as rows that a core must meet and affine steps that it must survive."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from dsps.compiler.algebra.conditions import Inequality, all_of, conjuncts, negated, symbols_in
from dsps.compiler.algebra.linear import is_additive
from dsps.compiler.intervals.arithmetic import Interval, add, round_down, round_up
from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Mode, limits_of
from dsps.runtime.checkers.cores.abstraction import Abstraction, RangeOracle
from dsps.runtime.checkers.cores.constraints import enough_for
from dsps.runtime.checkers.cores.forms import Form, NoisyMap, Range, Rows, combination, difference, exactly
from dsps.runtime.checkers.seams import range_conditions
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats

_MOST_CORNERS = 16  # of a mode's multiplying disturbances; each costs as much as a mode
_MOST_PARTS = 256


class Slabs(NamedTuple):
    """Cuts the core where normal . (x - rest) is at a level, so that each part can have narrower ranges."""

    normal: Floats
    levels: Floats

    def parts(self, scale: Floats) -> list[Rows]:
        """They cover all space, since neighbours share a row."""
        below = [Rows((self.normal * scale)[None], level[None]) for level in self.levels]
        above, nothing = [Rows(-row.normals, -row.offsets) for row in below], Rows.none(len(scale))
        return [Rows.joined(pair) for pair in zip([nothing, *above], [*below, nothing], strict=True)]


class ModeCell(NamedTuple):
    """One mode, on one cell, at one corner of its multiplying disturbances. It applies only where `guard` holds."""

    guard: Rows
    needs: Rows  # where they hold strictly, the updates are defined and the steps' convex hull holds them
    steps: tuple[NoisyMap, ...]
    ranged: int  # how many of the first `needs` only keep to ranges and paces
    abstraction: Abstraction


class System(NamedTuple):
    """Each next state is in the convex hull of those that the branches give."""

    needs: Rows  # where they hold strictly, the state is safe, and only the branches' modes fire
    branches: tuple[ModeCell, ...]
    ranged: int

    @property
    def steps(self) -> list[NoisyMap]:
        return [step for branch in self.branches for step in branch.steps]


class CoreLayout(NamedTuple):
    """The cube x = rest + scale * z, |z| <= 1, and how a proof divides its work. Each scale is a power of two."""

    rest: Floats
    scale: Floats
    modes: tuple[int, ...]  # no other is to fire
    slabs: tuple[Slabs, ...] = ()
    sectors: tuple[int, ...] = ()  # each doubles the steps, and takes out a noise symbol


class LocalModel:
    def __init__(self, model: Model, layout: CoreLayout) -> None:
        rest, scale, modes, slabs, sectors = layout
        if model.controls:
            raise NotProved("a core takes no free controls")
        if not modes or not set(modes) <= set(range(len(model.modes))):
            raise NotProved("the core does not fit the model's modes")
        if math.prod(len(part.levels) + 1 for part in slabs) << len(sectors) > _MOST_PARTS:
            raise NotProved("the core's proof has too many parts")
        self.model, self.layout, self.rest, self.scale, self.modes = model, layout, rest, scale, modes
        cells = itertools.product(*(part.parts(scale) for part in slabs))
        self.cells = [Rows.joined([Rows.none(len(rest)), *parts]) for parts in cells]
        symbols = model.safe.symbols
        self._states = {symbol: Form.symbol(axis, rest[axis], scale[axis]) for axis, symbol in enumerate(symbols)}
        least, most = outward(limits_of(model.disturbances))
        low, high = add(Interval(rest, rest), Interval(-scale, scale))
        cube = Boxes(model.symbols, np.r_[low, least][None], np.r_[high, most][None])
        point = Boxes(model.symbols, np.r_[rest, least][None], np.r_[rest, most][None])
        idle = [negated(mode.guard) for index, mode in enumerate(model.modes) if index not in modes]
        # A value beyond a range stands for another state. A core keeps clear of its cube's faces, so they may touch.
        in_range = [Inequality(atom.expr) for atom in range_conditions(model)]
        needs = all_of([model.safe.condition, model.guards_defined_when, *idle, *in_range])
        self._needs = enough_for(needs, cube, point)
        self._mode_needs = [enough_for(model.modes[index].defined_when, cube, point) for index in modes]

    def changed(self, **fields: Any) -> "LocalModel":
        return LocalModel(self.model, self.layout._replace(**fields))

    def system(self, choices_for: Callable[[int], RangeOracle]) -> System:
        """`choices_for` gets 0 for what the branches share, and then counts them from 1. The cells come in turn."""
        size, shared = len(self.rest), Abstraction(self._states, choices_for(0))
        forms = list(map(shared.form, self._needs))
        branches: list[ModeCell] = []
        for index, needs in zip(self.modes, self._mode_needs, strict=True):
            mode = self.model.modes[index]
            atoms = [shared.form(atom.expr) for atom in conjuncts(mode.guard) if isinstance(atom, Inequality)]
            guard = Rows.possibly_negative(atoms, size)
            for corner, cell in itertools.product(corners_of(mode), self.cells):
                own = Abstraction(self._states, choices_for(len(branches) + 1))
                for symbol, ends in corner.items():
                    own.let(symbol, ends)
                branches.append(self._branch(mode, Rows.joined([guard, cell]), needs, own))
        rows = Rows.surely_negative([*shared.ranged, *shared.sided, *forms], size)
        return System(rows, tuple(branches), len(shared.ranged))

    def _branch(self, mode: Mode, guard: Rows, needs: list[Expr], own: Abstraction) -> ModeCell:
        forms = list(map(own.form, needs))
        following = [
            combination([(exactly(1 / scale), difference(own.form(update), Form(rest[None])))])
            for update, rest, scale in zip(mode.updates, self.rest, self.scale, strict=True)
        ]
        edges = [following]
        for number in sorted(self.layout.sectors, reverse=True):  # a later bound may hold an earlier symbol
            if number < own.sector_count:
                edges = [edge for each in edges for edge in own.sector(number).edges(each)]
        rows = Rows.surely_negative([*own.ranged, *own.paced, *own.sided, *forms], len(self.rest))
        return ModeCell(guard, rows, tuple(map(NoisyMap.of, edges)), len(own.ranged) + len(own.paced), own)


@lru_cache(maxsize=64)
def corners_of(mode: Mode) -> list[dict[Expr, Range]]:
    """Ranges for the disturbances. One that multiplies is fixed at each of its values, or else at each end.

    The ends suffice if the updates are affine in it: the next state then lies between theirs.
    """
    options: dict[Expr, list[Range]] = {}
    for symbol, whole, fixed in _ways_to_fix(mode):
        is_affordable = math.prod(map(len, options.values())) * len(fixed) <= _MOST_CORNERS
        is_multiplying = not all(is_additive(symbol, update) for update in mode.updates)
        options[symbol] = fixed if fixed and is_affordable and is_multiplying else [whole]
    return [dict(zip(options, corner, strict=True)) for corner in itertools.product(*options.values())]


def _ways_to_fix(mode: Mode) -> Iterator[tuple[Expr, Range, list[Range]]]:
    for region in mode.disturbances:
        for symbol, (low, high) in zip(region.symbols, region.limits, strict=True):
            is_affine = all(_degree(update, symbol) <= 1 for update in mode.updates)
            ends = (low, high) if is_affine and symbol not in symbols_in(mode.defined_when) else ()
            fixed = [(round_down(value), round_up(value)) for value in region.values or ends]
            yield symbol, (round_down(low), round_up(high)), fixed


@lru_cache(maxsize=4096)
def _degree(expr: Expr, symbol: Expr) -> float:
    if symbol not in expr.free_symbols or expr == symbol:
        return int(expr == symbol)
    degrees = [_degree(part, symbol) for part in expr.args]
    return max(degrees) if expr.is_Add else sum(degrees) if expr.is_Mul else math.inf
