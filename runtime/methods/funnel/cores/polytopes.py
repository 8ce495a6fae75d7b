"""The backward iteration on an abstraction, in floating point: cut off the states that can leave, until none can."""

import math
from collections import deque
from typing import Any

import numpy as np

from dsps.runtime.checkers.cores.forms import EPSILON, Rows
from dsps.runtime.checkers.cores.polytope import Obligation, obligations
from dsps.runtime.checkers.cores.shapes import PolytopeCore
from dsps.runtime.checkers.cores.system import Branch
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.cores.outlook import EDGE, decay_of, mean_step
from dsps.runtime.methods.funnel.cores.ranging import Draft
from dsps.runtime.methods.polytope.programs.lp import Polyhedron
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_MARGIN = 1e-8  # of the cube: far above the programs' tolerance, and any difference between two machines' libm
_OVERCUT = 0.02  # of what the slowest motion loses in a step; with several steps, deeper cuts end the iteration
_BEND = 0.25  # how far a row's path may turn within one cut
_DAMPING_SPENT = 0.3  # of an oscillation's, on long strides


class TooManyFacets(NotProved):
    """A smooth shape may still do."""


def polytope_of(draft: Draft, most_facets: int, budget: Budget) -> dict[str, Any]:
    """A saved core. Raises NotProved, or SolveError."""
    setting = draft.setting
    normals, offsets = _Iteration(draft, most_facets, budget).run()
    normals = normals / setting.scale
    core = PolytopeCore(normals, offsets + normals @ setting.rest, setting.rest)
    proofs = [_multipliers(claim, budget) for claim in obligations(core, setting.scale, draft.system)]
    return draft.saved("polytope", A=core.A.tolist(), b=core.b.tolist(), multipliers=proofs)


def _normalised(rows: Rows) -> tuple[Rows, Floats]:
    sizes = np.maximum(np.linalg.norm(rows.normals, axis=1), np.abs(rows.offsets) * _MARGIN)
    sizes[sizes == 0] = 1
    return Rows(rows.normals / sizes[:, None], rows.offsets / sizes), sizes


class _Part:
    """The polytope where a guard holds."""

    def __init__(self, guard: Rows) -> None:
        self.guard = _normalised(guard)[0]
        self.polyhedron = Polyhedron(guard.normals.shape[1])
        self.polyhedron.add(*self.guard)

    def tilt(self) -> Floats:
        """The guard's share in the last maximum, as a row. Less this, a cut does least harm beyond the guard."""
        if not len(self.guard.offsets):
            return np.zeros(self.polyhedron.size + 1)
        _, rows, weights = self.polyhedron.solution()
        is_guard = rows < len(self.guard.offsets)
        return np.asarray(weights[is_guard] @ np.column_stack(self.guard)[rows[is_guard]])


class _Iteration:
    def __init__(self, draft: Draft, most_facets: int, budget: Budget) -> None:
        setting, self._system, self._most_facets, self._budget = draft.setting, draft.system, most_facets, budget
        self._size, branches = len(setting.scale), draft.system.branches
        self._margin = _MARGIN + 64 * self._size * EPSILON * float(np.abs(setting.rest / setting.scale).sum())
        matrix = mean_step(draft.system).matrix
        self._overcut = _OVERCUT * max(decay_of(matrix), 0.0) if len(branches) > 1 else 0.0
        self._longest_stride = _longest_stride(matrix)
        self._whole = _Part(Rows.none(self._size))
        self._parts = [_Part(branch.guard) if len(branch.guard.offsets) else self._whole for branch in branches]
        self._facets: list[Floats] = []  # a normal, then an offset
        self._dropped: set[int] = set()
        self._fresh: deque[int] = deque()

    def run(self) -> Rows:
        self._impose(self._whole, Rows.joined([self._system.needs, Rows.cube(self._size, EDGE)]))
        for branch, part in zip(self._system.branches, self._parts, strict=True):
            self._impose(part, branch.needs)
        while self._fresh:
            index = self._fresh.popleft()
            if len(self._parts) == 1 or not self._drop(index):
                for branch, part in zip(self._system.branches, self._parts, strict=True):
                    self._pull_back(self._facets[index], branch, part)
        kept = [f for index, f in enumerate(self._facets) if index not in self._dropped and not self._drop(index)]
        return Rows(np.array(kept)[:, :-1], np.array(kept)[:, -1])

    def _impose(self, part: _Part, rows: Rows) -> None:
        for row in np.column_stack(_normalised(rows)[0]):
            if self._is_broken(part, row):
                self._cut(self._tightened(row) - part.tilt())

    def _pull_back(self, facet: Floats, branch: Branch, part: _Part) -> None:
        """A row a whole stride along the facet's path implies, with the facet, the one a single step along it."""
        row = np.column_stack(branch.step.preimages(Rows(facet[None, :-1], facet[-1:])))[0]
        if self._is_broken(part, row):
            stride = self._stride(facet[:-1], branch.step.matrix) if part is self._whole else 1.0
            row[-1] -= self._overcut * abs(row[-1])
            self._cut(facet + stride * (self._tightened(row) - part.tilt() - facet))

    def _stride(self, normal: Floats, matrix: Floats) -> float:
        speed = normal @ matrix - normal
        straight = _BEND * np.linalg.norm(speed) / np.linalg.norm(speed @ matrix - speed)
        return float(np.clip(np.nan_to_num(straight), 1, self._longest_stride))

    def _is_broken(self, part: _Part, row: Floats) -> bool:
        self._budget.require_time("a core was found")
        highest = float(row[-1]) - self._margin / 2
        return np.abs(row[:-1]).sum() > highest and part.polyhedron.maximum(row[:-1]) > highest

    def _tightened(self, row: Floats) -> Floats:
        return np.asarray(np.r_[row[:-1], row[-1] - self._margin])

    def _cut(self, row: Floats) -> None:
        if not row[-1] > self._margin:
            raise NotProved("the noise's reach does not fit")
        if len(self._facets) >= self._most_facets:
            raise TooManyFacets("the core has too many facets")
        facet = row / np.linalg.norm(row[:-1])
        for part in {self._whole, *self._parts}:
            part.polyhedron.add(facet[None, :-1], facet[-1:])
        self._fresh.append(len(self._facets))
        self._facets.append(facet)

    def _drop(self, index: int) -> bool:
        """Drops the facet if the others imply it."""
        self._budget.require_time("a core was found")
        polyhedron, facet = self._whole.polyhedron, self._facets[index]
        polyhedron.switch(index, False)
        if polyhedron.maximum(facet[:-1]) <= facet[-1]:
            self._dropped.add(index)
        else:
            polyhedron.switch(index, True)
        return index in self._dropped


def _longest_stride(matrix: Floats) -> float:
    """Rows that stride follow z + stride * (z' - z), which has less damping than the model."""
    rates = np.linalg.eigvals(matrix) - 1
    spans = -2 * rates.real / np.abs(rates) ** 2  # at which each motion would stop decaying
    swinging = spans[np.abs(rates.imag) > np.abs(rates.real)]
    return max(1.0, 1 + _DAMPING_SPENT * (float(min(spans.max(), swinging.min(initial=math.inf))) - 1))


def _multipliers(obligation: Obligation, budget: Budget) -> list[list[float]]:
    premises, sizes = _normalised(obligation.premises)
    polyhedron = Polyhedron(premises.normals.shape[1])
    polyhedron.add(*premises)
    entries: list[list[float]] = []
    for index, (normal, offset) in enumerate(zip(*obligation.targets, strict=True)):
        budget.require_time("a core was proved")
        length = float(np.abs(normal).sum())
        if length * (1 + _MARGIN) < offset:  # it holds all over the cube
            continue
        if polyhedron.maximum(normal / (length or 1)) > -math.inf:
            rows, weights = polyhedron.solution()[1:]
            weights = weights * length
        else:
            rows, weights = _contradiction(premises)
            weights = weights * 2 * (length + abs(offset) + 1)
        entries += [[index, *pair] for pair in zip(rows.tolist(), (weights / sizes[rows]).tolist(), strict=True)]
    return entries


def _contradiction(rows: Rows) -> tuple[Any, Floats]:
    """Multipliers that sum rows with no common point to 0 <= -1."""
    size = rows.normals.shape[1]
    lifted = Polyhedron(size + 1)
    lifted.add(np.column_stack([rows.normals, np.maximum(-rows.offsets, 0) + 1]), rows.offsets)
    depth = lifted.maximum(np.eye(size + 1)[-1])
    if not depth < 0:
        raise NotProved("a guard only touches the core")
    _, used, weights = lifted.solution()
    return used, weights / -depth
