"""The controller of a polytope with no room at rest. It bounds its own rounding, and gives only inputs that it proves.

Each row is written about an equilibrium that it passes near, so its error shrinks with the distance from there, and is
none at rest. controller.c does the same, step for step.
"""

import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from dsps.compiler.intervals.arithmetic import round_down
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.targets.affine import AffineSystem, Row
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import as_floats
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.polytope.controller import Controller
from dsps.runtime.support.arrays import Flags, Floats, nearest_double

_UNDERFLOW = 1e-290  # over what it can do to a row
_FAINTEST = Fraction(1, 2**500)  # of a row's largest slope; a double has all its digits far below this
# What is kept to spare where it can be, for the plant's own rounding: a share of each term, and of each state's scale.
_SPARE, _CUSHION = 2.0**-42, 2.0**-38
_FARTHEST = 2**64  # of an anchor
_TOUCHING = 1e-14
_BATCH_ENTRIES = 2**20


class AnchoredRows:
    """slopes . (point - anchors) <= offsets, in the model's units. Each control's anchor is 0."""

    def __init__(self, rows: Sequence[Row], system: AffineSystem, piece: Piece) -> None:
        states, (centre, radius) = system.states, system.scaling
        rests = [[c + r * z for c, r, z in zip(centre, radius, rest[:states], strict=False)] for rest in piece.rests]
        rests.sort(key=lambda rest: sum(map(abs, rest)))
        unused = [Fraction(0)] * (system.size - states)
        idle = [[(x - c) / r for x, c, r in zip([*rest, *unused], centre, radius, strict=False)] for rest in rests]
        normals, offsets = as_floats(rows, system.size)
        gaps = np.maximum(np.abs(normals @ np.array(idle, dtype=float).T - offsets[:, None]), _TOUCHING)
        written = [_about(row, system, rests[nearest]) for row, nearest in zip(rows, gaps.argmin(axis=1), strict=True)]
        self.slopes, self.anchors, self.offsets = (np.array(part) for part in zip(*written, strict=True))
        # A row through an equilibrium can spare something only in the states along which the equilibria extend.
        moved = (np.array(first) != np.array(second) for first, second in itertools.combinations(rests, 2))
        extends = np.any([np.zeros(states, dtype=bool), *(axes for axes in moved if axes.sum() == 1)], axis=0)
        spares = extends | (gaps.min(axis=1, keepdims=True) > _TOUCHING)
        scales = np.abs(np.array(system.scaling, dtype=float))[:, :states].sum(axis=0)
        self.cushions = _CUSHION * (np.abs(self.slopes[:, :states]) * spares) @ scales

    def terms(self, points: Floats, rows: slice) -> tuple[Floats, Floats, Flags]:
        """The sums of the terms for each row and of those against it, and whether there is any against it."""
        offsets = np.tile(self.offsets[rows], (len(points), 1))
        gain, loss, is_pressed = np.maximum(offsets, 0), np.maximum(-offsets, 0), offsets < 0
        for values, slopes, anchors in zip(points.T, self.slopes[rows].T, self.anchors[rows].T, strict=False):
            distances = values[:, None] - anchors
            gain, loss = gain + np.maximum(-slopes * distances, 0), loss + np.maximum(slopes * distances, 0)
            is_pressed |= np.sign(slopes) * distances > 0
        return gain, loss, is_pressed


class AnchoredController(Controller):
    def __init__(self, system: AffineSystem, piece: Piece) -> None:
        super().__init__(system, piece)
        self.rows = AnchoredRows([*itertools.chain(*piece.levels), *piece.facets], system, piece)
        # The shares of each term and of each cushion that are held back. Only the last pair is needed for the proof.
        self.cautions = np.array([(_SPARE, 1), (_SPARE, 0), ((system.size + 8) * EPSILON, 0)])

    def _inputs(self, points: Floats, wanted: Floats | None) -> Floats:
        batches = np.array_split(np.arange(len(points)), len(points) * len(self.offsets) // _BATCH_ENTRIES + 1)
        return np.vstack([self._proved(points[own], None if wanted is None else wanted[own]) for own in batches])

    def _proved(self, points: Floats, wanted: Floats | None) -> Floats:
        if wanted is not None and len(points) and wanted.shape[1] > 1:
            wanted = self._nearest(self._room(points), wanted)
        is_proved = np.ones(len(points), dtype=bool)
        for control, (start, end) in enumerate(itertools.pairwise(self.first_rows)):
            rows = slice(start, end)
            gain, loss, is_pressed = self.rows.terms(points, rows)
            slopes, value = (
                self.rows.slopes[rows, self.states + control],
                None if wanted is None else wanted[:, control],
            )
            for share, cushion in self.cautions:
                room = gain * (1 - share) - loss * (1 + share) - cushion * self.rows.cushions[rows] - _UNDERFLOW
                ends = np.where(is_pressed, room, np.maximum(room, 0)) / slopes
                low, high = ends[:, slopes < 0].max(axis=1), ends[:, slopes > 0].min(axis=1)
                middle = low / 2 + high / 2
                value = np.where(low <= high, np.clip(middle if value is None else value, low, high), middle) + 0.0
            is_proved &= (low <= value) & (value <= high) & np.isfinite(gain + loss).all(axis=1)
            points = np.c_[points, value]
        return np.where(is_proved[:, None], points[:, self.states :], np.nan)


def _about(row: Row, system: AffineSystem, rest: list[Fraction]) -> tuple[list[float], list[float], float]:
    """Its slopes, anchors and offset. A row over one state is anchored where it limits that state."""
    slopes = [a / radius for a, radius in zip(row.normal, system.scaling.radius, strict=True)]
    offset = row.offset + sum((a * c for a, c in zip(slopes, system.scaling.centre, strict=True)), Fraction(0))
    largest, axes = max(map(abs, slopes)) or Fraction(1), [axis for axis in range(system.states) if slopes[axis]]
    if any(0 < abs(slope) < _FAINTEST * largest for slope in slopes):
        raise NotProved("a row of the polytope is too faint for its controller to work in doubles")
    anchors = [0.0] * system.size
    for axis in axes:
        is_limit = len(axes) == 1 and abs(offset) < _FARTHEST * abs(slopes[axis])
        end = offset / slopes[axis] if is_limit else rest[axis]
        anchors[axis] = nearest_double(*end.as_integer_ratio())
    offset -= sum(slope * Fraction(anchor) for slope, anchor in zip(slopes, anchors, strict=True))
    return [float(slope / largest) for slope in slopes], anchors, round_down(offset / largest)
