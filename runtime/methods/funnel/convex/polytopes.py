"""The backward iteration on an abstraction, in floating point: cut off the states that can leave, until none can."""

import math
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.cores.forms import NoisyMap, Rows
from dsps.runtime.checkers.cores.polytope import CoreObligation, obligations
from dsps.runtime.checkers.cores.shapes import PolytopeCore
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex.ranges import Draft
from dsps.runtime.methods.funnel.convex.ray_estimate import EDGE, decay_of, mean_step
from dsps.runtime.methods.funnel.convex.simplex import DualSimplex
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_MARGIN = 1e-8  # of the cube: far above the programs' tolerance, and any difference between two machines' libm
_DAMPING_SPENT = 0.3  # of an oscillation's, on long strides
_OWN_TILTS, _TILTS = np.array([1, 0.75, 0.5, 0.25, 0]), np.geomspace(0.003, 3, 7)
_MOST_CUTS_PER_FACET = 3


class TooManyFacets(NotProved):
    """A smooth shape may still do."""


class Coarseness(NamedTuple):
    """A coarser polytope has fewer facets, and is smaller."""

    most_facets: int
    bend: float  # how far a row's path may turn within one cut
    overcut: float  # of what the slowest motion loses in a step; with several steps, deeper cuts end the iteration


def polytope_of(draft: Draft, rays: Floats, grain: Coarseness, budget: Budget) -> dict[str, Any]:
    """A saved core. Raises NotProved, or SolveError past the budget."""
    setting = draft.setting
    normals, offsets = _CoreIteration(draft, rays, grain, budget).run()
    normals = normals / setting.scale
    core = PolytopeCore(normals, offsets + normals @ setting.rest, setting.rest)
    proofs = [_multipliers(claim, budget) for claim in obligations(core, setting.scale, draft.system)]
    return draft.saved("polytope", A=core.A.tolist(), b=core.b.tolist(), multipliers=proofs)


def _normalised(rows: Rows) -> tuple[Rows, Floats]:
    sizes = np.maximum(np.linalg.norm(rows.normals, axis=1), np.abs(rows.offsets) * _MARGIN)
    sizes[sizes == 0] = 1
    return Rows(rows.normals / sizes[:, None], rows.offsets / sizes), sizes


class _GuardedPart:
    """The polytope where a guard holds."""

    def __init__(self, guard: Rows) -> None:
        self._guard = _normalised(guard)[0]
        self.polyhedron = DualSimplex(self._guard)

    def tilts(self) -> Floats:
        """Sums of the guard's rows. A row less one of them still implies the row where the guard holds.

        The first is the guard's share in the last maximum, which suits a shallow cut.
        """
        guard = np.column_stack(self._guard)
        rows, weights = self.polyhedron.multipliers()
        own = weights[rows < len(guard)] @ guard[rows[rows < len(guard)]]
        return np.vstack([own * _OWN_TILTS[:, None], (guard * _TILTS[:, None, None]).reshape(-1, len(own))])


class _CoreIteration:
    """Here a row is one array: a normal, and then its offset."""

    def __init__(self, draft: Draft, rays: Floats, grain: Coarseness, budget: Budget) -> None:
        setting, self._system, self._grain, self._budget = draft.setting, draft.system, grain, budget
        self._size, matrix = len(setting.scale), mean_step(draft.system).matrix
        self._margin = _MARGIN + 64 * self._size * EPSILON * float(np.abs(setting.rest / setting.scale).sum())
        self._overcut = grain.overcut * max(decay_of(matrix), 0.0) if len(draft.system.steps) > 1 else 0.0
        self._longest_stride = _longest_stride(matrix)
        self._whole = _GuardedPart(Rows.none(self._size))
        self._parts = [_GuardedPart(b.guard) if len(b.guard.offsets) else self._whole for b in draft.system.branches]
        self._rays, self._gauges = rays, np.abs(rays).max(axis=1)
        self._cuts: list[Floats] = []

    def run(self) -> Rows:
        self._impose(self._whole, Rows.joined([self._system.needs, Rows.cube(self._size, EDGE)]))
        for branch, part in zip(self._system.branches, self._parts, strict=True):
            self._impose(part, branch.needs)
        kept: list[int] = []
        done = 0
        while done < len(self._cuts):
            fresh = range(done, len(self._cuts))
            done, needed = fresh.stop, self._needed(fresh)
            kept += needed
            if len(kept) > self._grain.most_facets or done > _MOST_CUTS_PER_FACET * self._grain.most_facets:
                raise TooManyFacets("the core has too many facets")
            for branch, part in zip(self._system.branches, self._parts, strict=True):
                for step in branch.steps:
                    self._pull_back(self._rows(needed), step, part)
        return self._rows(self._needed(kept))

    def _rows(self, indices: list[int]) -> Rows:
        table = np.array([self._cuts[index] for index in indices]).reshape(-1, self._size + 1)
        return Rows(table[:, :-1], table[:, -1])

    def _impose(self, part: _GuardedPart, rows: Rows) -> None:
        for row in np.column_stack(_normalised(rows)[0]):
            if self._is_broken(part, row):
                self._cut(self._tightened(row, part))

    def _pull_back(self, facets: Rows, step: NoisyMap, part: _GuardedPart) -> None:
        """A row a whole stride along a facet's path implies, with the facet, the one a single step along it."""
        self._budget.require_time("a core was found")
        strides = self._strides(facets.normals, step.matrix) if part is self._whole else np.ones(len(facets.offsets))
        rows = np.column_stack(step.preimages(facets))
        for facet, row, stride in zip(np.column_stack(facets), rows, strides, strict=True):
            if self._is_broken(part, row):
                row[-1] -= self._overcut * abs(row[-1])
                self._cut(facet + stride * (self._tightened(row, part) - facet))

    def _strides(self, normals: Floats, matrix: Floats) -> Floats:
        speeds = normals @ matrix - normals
        straight = np.linalg.norm(speeds, axis=1) / np.linalg.norm(speeds @ matrix - speeds, axis=1)
        return np.asarray(np.clip(np.nan_to_num(self._grain.bend * straight), 1, self._longest_stride))

    def _is_broken(self, part: _GuardedPart, row: Floats) -> bool:
        highest = float(row[-1]) - self._margin / 2
        return not part.polyhedron.bound(row[:-1], highest) <= highest

    def _tightened(self, row: Floats, part: _GuardedPart) -> Floats:
        """Under a guard, it is also tilted so as to keep most of the rays."""
        row[-1] -= self._margin
        if part is self._whole:
            return row
        cuts = row - part.tilts()
        gauges = np.maximum(cuts[:, :-1] / cuts[:, -1:] @ self._rays.T, self._gauges)
        return np.asarray(cuts[np.where(cuts[:, -1] > self._margin, (gauges**-2).sum(axis=1), -1).argmax()])

    def _cut(self, row: Floats) -> None:
        if not row[-1] > self._margin:
            raise NotProved("the noise's reach does not fit")
        cut = row / math.hypot(*row[:-1])
        for part in {self._whole, *self._parts}:
            part.polyhedron.add(cut[None])
        self._gauges = np.maximum(self._gauges, self._rays @ cut[:-1] / cut[-1])
        self._cuts.append(cut)

    def _needed(self, indices: range | list[int]) -> list[int]:
        """Each of the others is implied by the cuts that stay, and is dropped."""
        polyhedron, needed = self._whole.polyhedron, []
        for index in indices:
            self._budget.require_time("a core was found")
            normal, offset = self._cuts[index][:-1], float(self._cuts[index][-1])
            polyhedron.move(index, math.inf)
            if not polyhedron.bound(normal, offset) <= offset:
                polyhedron.move(index, offset)
                needed.append(index)
        return needed


def _longest_stride(matrix: Floats) -> float:
    """Rows that stride follow z + stride * (z' - z), which has less damping than the model."""
    rates = np.linalg.eigvals(matrix) - 1
    spans = -2 * rates.real / np.abs(rates) ** 2  # at which each motion would stop decaying
    swinging = spans[np.abs(rates.imag) > np.abs(rates.real)]
    return max(1.0, 1 + _DAMPING_SPENT * (float(min(spans.max(), swinging.min(initial=math.inf))) - 1))


def _multipliers(obligation: CoreObligation, budget: Budget) -> list[list[float]]:
    premises, sizes = _normalised(obligation.premises)
    polyhedron = DualSimplex(premises)
    entries: list[list[float]] = []
    for index, (normal, offset) in enumerate(zip(*obligation.targets, strict=True)):
        budget.require_time("a core was proved")
        length = float(np.abs(normal).sum()) or 1.0
        polyhedron.bound(normal / length, offset / length - _MARGIN * (1 + abs(offset) / length))
        rows, weights = polyhedron.multipliers()
        entries += [
            [index, *pair] for pair in zip(rows.tolist(), (weights * length / sizes[rows]).tolist(), strict=True)
        ]
    return entries
