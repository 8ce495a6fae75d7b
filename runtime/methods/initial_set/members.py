"""The initial set: its members, and the boxes that meet it."""

from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsps.compiler.algebra.conditions import all_of
from dsps.compiler.algebra.limits import Box
from dsps.compiler.intervals.ranges import Boxes, Truth, outward
from dsps.compiler.intervals.witness import find_point, holds_at
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import Region
from dsps.compiler.model.vertices import Point
from dsps.runtime.checkers.seams import range_conditions
from dsps.runtime.sampling.inputs import spread_points
from dsps.runtime.support.arrays import Flags, Floats, Integers

_SAMPLE = 128
_PULLS = 16  # halvings of the way to the border
_NEAR = 1e-9  # of the set's size: a box in which to find an exact member
_SHAVINGS = (1 / 2, 1 / 4, 1 / 8)  # of a cell's width
_TRIES = 16  # points in a cell, to weigh it
_LEAST_FILL = 1e-3  # of a cell; so a set too thin to be hit is weighed by its cells
_LEAST_SIDE = 1e-9  # of the set's width, so that a flat cell has a weight


class Member(NamedTuple):
    """The box is proved to hold an initial state, which `point` is or is next to."""

    point: Floats
    low: Floats
    high: Floats


class InitialSet:
    def __init__(self, model: Model, region: Region) -> None:
        self.region, self.condition = region, all_of([region.condition, *range_conditions(model)])
        self.low, self.high = outward(region.box)
        self.first, self.last = np.array(region.box, dtype=float).T  # the nearest doubles
        self.widths = self.last - self.first

    @cached_property
    def sample(self) -> Floats:
        """Members, to within rounding: spread through the set, at its corners, and on its border. Else the middle."""
        inner = spread_points(self.first, self.last, _SAMPLE // 2)
        corners = np.where(np.random.default_rng(0).random(inner.shape) < 0.5, self.first, self.last)
        points = np.vstack([(self.first + self.last) / 2, corners, inner])
        if not (is_member := self.may_hold(points)).any():
            if (member := self.member_in(self.low, self.high)) is None:
                return points[:1]
            points, is_member = np.vstack([member.point, points]), np.r_[True, is_member]
        points = self.pulled_in(points, points[is_member.argmax()])
        return np.asarray(points[np.sort(np.unique(points, axis=0, return_index=True)[1])])

    def may_hold(self, points: Floats) -> Flags:
        return self._truth(points, points).possibly

    def pulled_in(self, points: Floats, anchor: Floats) -> Floats:
        """Each point that is no member moves towards the anchor, which is one."""
        points, strays = points.copy(), ~self.may_hold(points)
        outer = points[strays]
        inner = np.broadcast_to(anchor, outer.shape)
        for _ in range(_PULLS if strays.any() else 0):
            middle = (inner + outer) / 2
            is_member = self.may_hold(middle)[:, None]
            inner, outer = np.where(is_member, middle, inner), np.where(is_member, outer, middle)
        points[strays] = inner
        return points

    def member_at(self, point: Floats) -> Member | None:
        decimals = (Fraction(repr(value)) for value in point.tolist())
        exact = tuple(min(max(value, low), high) for value, (low, high) in zip(decimals, self.region.box, strict=True))
        if holds_at(self.condition, self.region.symbols, exact):
            return _exactly(exact)
        return self.member_in(*self._about(point))

    def member_in(self, low: Floats, high: Floats) -> Member | None:
        """In the box or next to it. A curve may have no rational point, but a small box is shown to meet it."""
        if (found := self._point_in(low, high)) is None:
            return None
        if holds_at(self.condition, self.region.symbols, found):
            return _exactly(found)
        near = np.array(found, dtype=float)
        if (found := self._point_in(*self._about(near))) is None:
            return None
        if holds_at(self.condition, self.region.symbols, found):
            return _exactly(found)
        return Member(near, *self._about(near))

    def trimmed(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The cells, less the cells and the slabs at their faces that are proved to hold no member."""
        if self.region.is_box:
            return low, high
        surely, possibly = self._truth(low, high)
        low, high, rows = low[possibly], high[possibly], np.flatnonzero(~surely[possibly])
        for axis in np.flatnonzero(self.widths).tolist() if len(rows) else ():
            for share in _SHAVINGS:
                self._shave(low, high, rows, axis, share)
        return low, high

    def weights(self, low: Floats, high: Floats) -> Floats:
        """About each cell's volume of members, in the states in which the set has a width."""
        wide = self.widths > 0
        volumes = np.maximum((high - low)[:, wide] / self.widths[wide], _LEAST_SIDE).prod(axis=1)
        if self.region.is_box:
            return np.asarray(volumes)
        shares = np.random.default_rng(0).random((_TRIES, *low.shape))
        points = np.where(wide, low + shares * (high - low), self.first).reshape(-1, len(wide))
        return np.asarray(volumes * np.maximum(self.may_hold(points).reshape(_TRIES, -1).mean(axis=0), _LEAST_FILL))

    def _shave(self, low: Floats, high: Floats, rows: Integers, axis: int, share: float) -> None:
        for face, opposite in ((low, high), (high, low)):
            near, far = face[rows], opposite[rows]
            cut = near[:, axis] + share * (far[:, axis] - near[:, axis])
            far[:, axis] = cut = np.clip(cut, low[rows, axis], high[rows, axis])
            is_empty = ~self._truth(np.minimum(near, far), np.maximum(near, far)).possibly
            face[rows[is_empty], axis] = cut[is_empty]

    def _about(self, point: Floats) -> tuple[Floats, Floats]:
        room = _NEAR * self.widths + 4 * np.spacing(np.abs(point))
        return point - room, point + room

    def _point_in(self, low: Floats, high: Floats) -> Point | None:
        sides = zip(self.region.box, low.tolist(), high.tolist(), strict=True)
        box: Box = tuple((max(first, Fraction(start)), min(last, Fraction(end))) for (first, last), start, end in sides)
        if any(start > end for start, end in box):
            return None
        return find_point(self.condition, self.region.symbols, box).point

    def _truth(self, low: Floats, high: Floats) -> Truth:
        return Boxes(self.region.symbols, low, high).truth(self.condition)


def _exactly(point: Point) -> Member:
    return Member(np.array(point, dtype=float), *outward(tuple((value, value) for value in point)))
