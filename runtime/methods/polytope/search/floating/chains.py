"""The maximal set of one stable map in many states, with a few programs for each safe row and none for most facets.

A safe row's preimages form a chain. If the other rows imply one link, their preimages imply the next, so the facets
are the first links of each chain, and bisection finds how many. Each link proves the one before it.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np

from dsps.compiler.targets.affine import AffineSystem, Map, Row
from dsps.runtime.checkers.polytope.farkas import Multipliers, Piece
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, mirrors, preimages, shortened
from dsps.runtime.methods.polytope.programs.dense import Bound, DensePolytope
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.floating.doubles import OFFSET
from dsps.runtime.methods.polytope.search.iteration import Iterate, Limits
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.errors import SolveError

_MANY_STATES = 12  # with fewer, a program for each row is quick, and its rows stay exact for longer
_EXACT_BITS = 128
_SPARE = 1e-8  # by which a row must be implied, for multipliers in doubles to show it
_THIN = 1e-3  # a smaller set needs a scale of its own
_FIRST_HORIZON = 32
_LINKS_PER_FACET = 4  # that are held in doubles, at most


def fits(system: AffineSystem) -> bool:
    is_plain = not (system.has_controls or system.has_guards or system.curved or system.open_sides)
    return is_plain and system.states >= _MANY_STATES and len(system.maps) == 1


def closed(system: AffineSystem, start: Sequence[Row], limits: Limits) -> Iterate | None:
    """None if some chain does not end within the limits, or the set is thin."""
    try:
        chains = _Chains(system, start, limits)
        lengths = chains.lengths()
        if sum(lengths) > limits.facets:
            return None
        links, ends = _exact_links(start, system.maps[0], lengths)
        facets = tuple(dict.fromkeys(links.values()))
        return Iterate(Piece(facets), "closed", max(lengths), chains.hints(facets, links, ends))
    except SolveError:
        return None


def _exact_links(start: Sequence[Row], step: Map, lengths: list[int]) -> tuple[dict[int, Row], dict[int, Row]]:
    """The facets, and the first link of each chain that is none, by time * len(start) + chain."""
    links, ends, front = dict[int, Row](), dict[int, Row](), dict(enumerate(start))
    while front:
        ends |= {place: row for place, row in front.items() if place // len(start) == lengths[place % len(start)]}
        kept = {place: shortened(row, _EXACT_BITS) for place, row in front.items() if place not in ends}
        links |= kept
        front = dict(zip((place + len(start) for place in kept), preimages(list(kept.values()), step), strict=True))
    return links, ends


def _first(holds: Callable[[int], bool], guess: int) -> int:
    """The least number from 0 on for which it holds, if it holds for all above that."""
    low, high, stride = -1, guess, 1
    while not holds(high):
        low, high, stride = high, high + stride, 2 * stride
    while high - low > 1:
        trial = max(high - stride, 0) if low < 0 else (low + high) // 2
        low, high, stride = (low, trial, 2 * stride) if holds(trial) else (trial, high, stride)
    return high


class _Chains:
    """In doubles. A link's place is time * count + chain."""

    def __init__(self, system: AffineSystem, start: Sequence[Row], limits: Limits) -> None:
        self._limits, self._count, self._size = limits, len(start), system.size
        self._step = step = doubles.step_of(system.maps[0], system.states)
        shift = step.matrix[:, -1] + step.noise.mean(axis=0).sum(axis=0)
        self._rest = np.linalg.lstsq(np.eye(self._size) - step.matrix[:, :-1], shift)[0]  # in any invariant set
        self._table = doubles.normalised(doubles.table_of(start, self._size))
        if len(self._table) < len(start):
            raise SolveError("a safe row has no normal")
        self._lengths: dict[int, int] = {}
        self._extend(_FIRST_HORIZON)
        self._twins = self._mirrors(start)

    def _extend(self, horizon: int) -> None:
        times = [self._table[-self._count :]]
        for _ in range(horizon - len(self._table) // self._count):
            times.append(doubles.pulled_back(times[-1], self._step))
        self._table = np.vstack([self._table, *times[1:]])
        normals, offsets = self._table[:, : self._size], self._table[:, OFFSET]
        rooms = offsets - normals @ self._rest
        if not (rooms > _THIN * np.linalg.norm(normals, axis=1)).all():
            raise SolveError("the set is thin")
        self._nearness = (np.linalg.norm(normals, axis=1) / rooms).reshape(-1, self._count).T
        self._polytope = DensePolytope(normals, offsets, self._rest)
        self._polytope.drop(np.flatnonzero(offsets > CUBE * np.abs(normals).sum(axis=1)))
        self._drop_tails(list(self._lengths))

    def _mirrors(self, start: Sequence[Row]) -> list[int] | None:
        twins, offsets = mirrors(start), self._table[:, OFFSET].reshape(-1, self._count)
        return twins if twins and np.allclose(offsets, offsets[:, twins], rtol=0, atol=_SPARE / 1e3) else None

    def _drop_tails(self, chains: list[int]) -> None:
        places = np.arange(len(self._table)).reshape(-1, self._count)
        self._polytope.drop(np.array([*itertools.chain(*(places[self._lengths[c] :, c] for c in chains))], dtype=int))

    def lengths(self) -> list[int]:
        for chain in range(self._count):
            if chain not in self._lengths:
                self._limits.budget.report("finding the facets", len(self._lengths) / self._count)
                length = _first(partial(self._is_implied, chain), self._likely_length(chain))
                found = [chain, self._twins[chain]] if self._twins else [chain]
                self._lengths |= dict.fromkeys(found, length)
                self._drop_tails(found)
        return [self._lengths[chain] for chain in range(self._count)]

    def _likely_length(self, chain: int) -> int:
        """That of the chain whose links come nearest to lying as far out as this one's."""
        differences = np.linalg.norm(self._nearness - self._nearness[chain], axis=1)
        return self._lengths[min(self._lengths, key=differences.__getitem__)] if self._lengths else 0

    def _is_implied(self, chain: int, time: int) -> bool:
        self._limits.budget.require_time("the facets were found")
        place = time * self._count + chain
        if place > _LINKS_PER_FACET * self._limits.facets or time > self._limits.steps:
            raise SolveError("a chain does not end")
        if 3 * place > 2 * len(self._table):  # later links may imply this one
            self._extend(2 * time + 2)
        row = self._table[place]
        return self._polytope.keeps_within(row[: self._size], row[OFFSET] - _SPARE, place)

    def hints(
        self, facets: Sequence[Row], links: dict[int, Row], ends: dict[int, Row]
    ) -> dict[tuple[int, ...], Multipliers]:
        """The multipliers that imply each chain's end."""
        numbers = {row: number for number, row in enumerate(facets)}
        units, hints = self._units(links | ends), dict[tuple[int, ...], Multipliers]()
        for place, bound in self._bounds(place for place, end in ends.items() if any(end.normal)).items():
            if bound:
                hints[ends[place].normal] = [
                    [numbers[links[link]], weight * units[link] / units[place]]
                    for link, weight in zip(bound.rows.tolist(), bound.weights.tolist(), strict=True)
                ]
        return hints

    def _units(self, rows: dict[int, Row]) -> dict[int, float]:
        """Each link in doubles, over the exact one relative to its size."""
        exact: Floats = np.abs(as_floats(list(rows.values()), self._size)[0]).max(axis=1)
        own = np.abs(self._table[list(rows), : self._size]).max(axis=1)
        return dict(zip(rows, (own / np.where(exact > 0, exact, 1)).tolist(), strict=True))

    def _bounds(self, places: Iterable[int]) -> dict[int, Bound | None]:
        bounds: dict[int, Bound | None] = {}
        for place in places:
            self._limits.budget.require_time("the multipliers were found")
            if self._twins and (twin := bounds.get(int(self._mirrored(np.array(place))))):
                bounds[place] = Bound(self._mirrored(twin.rows), twin.weights)
            else:
                row = self._table[place]
                bounds[place] = self._polytope.bound(row[: self._size], row[OFFSET] - _SPARE / 2)
        return bounds

    def _mirrored(self, places: Integers) -> Integers:
        chains = places % self._count
        return np.asarray(places - chains + np.array(self._twins)[chains])
