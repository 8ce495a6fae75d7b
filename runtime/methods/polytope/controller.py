"""The inputs that a polytope's levels allow. controller.c does the same, step for step."""

import numpy as np

from dsps.compiler.targets.affine import AffineSystem
from dsps.runtime.checkers.polytope.farkas import Piece
from dsps.runtime.checkers.polytope.rows import CUBE, as_floats, looseness
from dsps.runtime.support.arrays import Floats

ROUNDS = 400  # of the search for the nearest input, with several controls
_FARTHEST = 1e30  # in scaled units, through an open side; no sum overflows there
_PAST_CUBE = 2 * CUBE  # the levels are proved to keep each control well within this


class Controller:
    """The proof allows each row to be missed by `looseness`. Half is given away here, and half covers rounding."""

    def __init__(self, system: AffineSystem, piece: Piece) -> None:
        self.states = system.states
        self.centre, self.radius = np.array(system.scaling, dtype=float)
        self.lowest, self.highest = (
            self.centre
            + side
            * self.radius
            * [_FARTHEST if (axis, side) in system.open_sides else CUBE for axis in range(system.size)]
            for side in (-1, 1)
        )
        self._is_open = bool(system.open_sides)
        self.normals, offsets = as_floats([row for level in piece.levels for row in level], system.size)
        self.offsets = offsets + looseness(system) / 2
        self.first_rows = np.cumsum([0, *map(len, piece.levels)])
        # In the model's units, for the nearest input. A row in which every control underflows moves nothing.
        slopes = self.normals[:, self.states :] / self.radius[self.states :]
        lengths = np.hypot.reduce(np.abs(slopes), axis=1)
        self.lengths = np.where(lengths > 0, lengths, 1.0)
        self.directions = slopes / self.lengths[:, None]

    def inputs(self, points: Floats, wanted: Floats | None) -> Floats:
        """With no wanted input, the middle of each control's range. NaN for a state too far out."""
        with np.errstate(all="ignore"):  # a faint control's row ends at infinity
            inputs = self._inputs(points, wanted)
        if self._is_open:
            is_too_far = (points < self.lowest[: self.states]) | (points > self.highest[: self.states])
            inputs[is_too_far.any(axis=1)] = np.nan
        return inputs

    def _inputs(self, points: Floats, wanted: Floats | None) -> Floats:
        first = self.states
        centre, radius = self.centre[first:], self.radius[first:]
        room = self._room(points)
        if wanted is not None and len(centre) > 1:
            wanted = self._nearest(room, wanted)
        inputs = np.empty((len(points), len(centre)))
        for control, (start, end) in enumerate(zip(self.first_rows, self.first_rows[1:], strict=False)):
            slopes = self.normals[:, first + control]
            ends = room[:, start:end] / slopes[start:end]
            low = centre[control] + radius[control] * ends[:, slopes[start:end] < 0].max(axis=1, initial=-_PAST_CUBE)
            high = centre[control] + radius[control] * ends[:, slopes[start:end] > 0].min(axis=1, initial=_PAST_CUBE)
            target = low / 2 + high / 2 if wanted is None else wanted[:, control]
            inputs[:, control] = np.fmin(np.fmax(target, low), high)  # NaN becomes `low`
            room = room - np.outer((inputs[:, control] - centre[control]) / radius[control], slopes)
        return inputs

    def _room(self, points: Floats) -> Floats:
        first = self.states
        scaled = (points - self.centre[:first]) / self.radius[:first]
        return np.asarray(self.offsets - scaled @ self.normals[:, :first].T)

    def _nearest(self, room: Floats, wanted: Floats) -> Floats:
        """Hildreth's method, on the row that gains most each round. The clamps that follow make the answer safe."""
        centre, radius = self.centre[self.states :], self.radius[self.states :]
        distances, everyone = room / self.lengths, np.arange(len(wanted))
        nearest, weights = np.clip(wanted, centre - 1e6 * radius, centre + 1e6 * radius), np.zeros(room.shape)
        for _ in range(ROUNDS):
            steps = np.maximum((nearest - centre) @ self.directions.T - distances, -weights)
            rows = np.abs(steps).argmax(axis=1)
            step = steps[everyone, rows]
            if np.abs(step).max() <= 1e-15 * radius.min():
                break
            weights[everyone, rows] += step
            nearest = nearest - step[:, None] * self.directions[rows]
        return nearest
