"""One model under test: its oracle, its sampled states, its results, and what was found."""

import itertools
from collections import Counter
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hunt.crowd import Crowd
from hunt.game import Game, state_of
from hunt.meaning.oracle import Oracle

_SAMPLES = 1024  # for the vectorised questions; the oracle sees few of them
_JUDGED = 96
_MOST_LANDMARKS = 27
_LATTICE = 2**20  # samples are dyadic, so that some lie exactly in a flat set
_BISECTIONS = 56  # down to neighbouring doubles
_DEAR_BORDER = 4  # pairs
_NUDGE = 1e-9  # of the window


class Finding(NamedTuple):
    kind: str
    method: str
    detail: str
    is_doubt: bool = False  # a search found no escape, which disproves nothing


class Trial:
    def __init__(self, case, seed):
        self.case, self.oracle, self.random = case, Oracle(case.text), np.random.default_rng(seed)
        self.findings, self.counts = [], Counter()
        self.results, self.model = {}, None
        self.time_limit = None  # stands for every limit by the clock
        self.verdicts = {}  # of `verify`, for each state that was a start
        # A funnel then integrates up to 64 parted runs at each step, which takes a tenth of a second near a border.
        modes = self.oracle.modes
        self.has_parting_flows = any(mode.flow for mode in modes) and (len(modes) > 1 or bool(self.oracle.periodic))
        self.survives = {}  # for each state that was searched from, since several claims rest on the same ones
        size = len(case.centre)
        self.samples = self.placed(self.random.integers(-_LATTICE, _LATTICE, (_SAMPLES, size)) / _LATTICE)
        grid = np.array(list(itertools.product([0, -1, 1], repeat=size)))
        self.landmark_units = grid[:: len(grid) // _MOST_LANDMARKS + 1] if len(grid) > _MOST_LANDMARKS else grid
        self.landmarks = self.placed(self.landmark_units)
        self.around = self.placed(1.5 * np.array(list(itertools.product([-1, 1], repeat=size))))
        self.judged = self.samples[:_JUDGED]
        self.safe_points = self.judged[[bool(self.oracle.is_safe(state_of(point))) for point in self.judged]]
        self._new_game = partial(Game, self.oracle, [state_of(point) for point in self.safe_points[:24]], seed)
        self.game = self._new_game()
        self.widths = np.abs(case.axes).sum(axis=1)
        with np.errstate(over="ignore", under="ignore"):
            self.window_volume = abs(np.linalg.det(case.axes / self.widths[:, None])) * np.prod(2 * self.widths)

    @cached_property
    def keen_game(self):
        """With more moves for the adversary, for a state that the first ones did not drive out."""
        return self._new_game(effort=4)

    @cached_property
    def crowd(self):
        return Crowd(self._new_game(effort=2), self.widths, self.random)

    @cached_property
    def keen_crowd(self):
        return Crowd(self._new_game(effort=16 if self.oracle.controls.names else 32), self.widths, self.random)

    def placed(self, units):
        return self.case.centre + units @ self.case.axes.T

    def report(self, kind, method, detail, is_doubt=False):
        """Keeps the first of each kind for each method."""
        if not any((found.kind, found.method) == (kind, method) for found in self.findings):
            self.findings.append(Finding(kind, method, detail, is_doubt))

    def some(self, points, count):
        return points[self.random.permutation(len(points))[:count]]

    def border(self, holds, count, bisections=_BISECTIONS, also=()):
        """Pairs of close points: the first of each satisfies `holds`, and the second does not."""
        count = min(count, _DEAR_BORDER) if self.has_parting_flows else count
        pool = np.vstack([self.landmarks, self.samples[:256], self.around, *also])
        held = holds(pool)
        if held.all() or not held.any():
            return pool[:0], pool[:0]
        inside, outside = (side[self.random.integers(len(side), size=count)] for side in (pool[held], pool[~held]))
        for _ in range(bisections):
            middle = inside / 2 + outside / 2
            held = holds(middle)[:, None]
            inside, outside = np.where(held, middle, inside), np.where(held, outside, middle)
        return inside, outside

    def nearly(self, holds, points):
        """Whether `holds` at each point or just beside it, since a double only approximates an exact state."""
        found = holds(points)
        if found.all():
            return found
        missed, inner = points[~found], self.samples[holds(self.samples)]
        steps = np.array(list(itertools.product([0, -1, 1], repeat=points.shape[1])))
        nudges = np.maximum(_NUDGE * self.widths, 4 * np.spacing(np.abs(missed)))
        beside = [missed + step * nudges for step in steps]
        if len(inner):  # a sharp corner holds none of those
            beside += [missed + share * (inner.mean(axis=0) - missed) for share in (_NUDGE, 1e-6)]
        found[~found] = holds(np.vstack(beside)).reshape(len(beside), -1).any(axis=0)
        return found

    def proved(self):
        return {method: result for method, result in self.results.items() if result.guarantee == "proved"}
