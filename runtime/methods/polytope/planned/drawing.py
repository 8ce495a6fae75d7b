"""The picture of a convex set from few tests: members span it from inside, and cuts close in from outside."""

import time
from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.spatial import QhullError

from dsps.runtime.checkers.plans.escapes import Cut
from dsps.runtime.methods.polytope.planned.planner import Oracle
from dsps.runtime.pictures.view import View
from dsps.runtime.sampling.hulls import anticlockwise, vertices_of
from dsps.runtime.support.arrays import Flags, Floats

_SECONDS = 1.5  # for refining the first outline
_MOST_TESTS = 100  # in one direction
_AXES = ((1, 0), (0, 1), (-1, 0), (0, -1))  # anticlockwise

_Pixel = tuple[int, int]


class _Pixels:
    """A convex set of pixels (i, j), as the first and last i for each j."""

    def __init__(self, width: int, height: int) -> None:
        self.columns, self.lines = np.arange(width), np.arange(height)
        self.first, self.last = np.zeros(height), np.full(height, width - 1.0)

    def cut(self, across: float, up: float, offset: float) -> None:
        """Keeps across i + up j <= offset."""
        room = offset - up * self.lines
        with np.errstate(over="ignore"):
            if across > 0:
                self.last = np.minimum(self.last, np.floor(room / across))
            elif across < 0:
                self.first = np.maximum(self.first, np.ceil(room / across))
            else:
                self.last[room < 0] = -1

    def drop(self, pixel: _Pixel) -> None:
        """It is the first or the last of its line."""
        column, line = pixel
        if self.first[line] == column:
            self.first[line] += 1
        else:
            self.last[line] -= 1

    def farthest(self, across: int, up: int) -> _Pixel | None:
        if not len(lines := np.flatnonzero(self.first <= self.last)):
            return None
        ends = (self.last if across > 0 else self.first)[lines]
        best = int((across * ends + up * lines).argmax())
        return int(ends[best]), int(lines[best])

    def flags(self) -> Flags:
        return np.asarray((self.first <= self.columns[:, None]) & (self.columns[:, None] <= self.last)).ravel()


def drawn(view: View, scaled: Callable[[Floats], Floats], oracle: Oracle) -> tuple[Flags, Flags]:
    """The pixels that are surely in the set, and those that no cut rules out."""
    shape = (*map(len, view.ticks), 1)[:2]
    corner, strides = view.anchor.copy(), np.zeros((2, len(view.anchor)))
    corner[list(view.axes)] = [ticks[0] for ticks in view.ticks]
    for stride, axis, ticks in zip(strides, view.axes, view.ticks, strict=False):
        stride[axis] = (ticks[-1] - ticks[0]) / max(len(ticks) - 1, 1)
    base, strides = scaled(corner), scaled(corner + strides) - scaled(corner)
    inside, left = _Pixels(*shape), _Pixels(*shape)

    def farthest_member(across: int, up: int) -> _Pixel | None:
        for _ in range(_MOST_TESTS):
            if (pixel := left.farthest(across, up)) is None or (found := oracle(base + pixel @ strides)) is True:
                return pixel
            left.drop(pixel)
            if isinstance(found, Cut):
                slopes = strides @ found.normal
                left.cut(slopes[0], slopes[1], found.offset - float(found.normal @ base))
        return None

    if not np.isfinite(base).all():
        return view.image(~inside.flags()), view.image(~left.flags())
    corners = [pixel for direction in _AXES if (pixel := farthest_member(*direction))]
    for (column, line), (next_column, next_line) in _outline(corners, farthest_member):
        across, up = next_line - line, column - next_column
        inside.cut(across, up, across * column + up * line)
    for across, up in _AXES:
        inside.cut(across, up, max((across * column + up * line for column, line in corners), default=-np.inf))
    return view.image(inside.flags()), view.image(left.flags())


def _outline(corners: list[_Pixel], farthest: Callable[[int, int], _Pixel | None]) -> list[tuple[_Pixel, _Pixel]]:
    """Anticlockwise edges between members. Each is split at the member that lies farthest beyond it."""
    started, done = time.perf_counter(), []
    waiting = deque(zip(corners, corners[1:] + corners[:1], strict=True))
    while waiting and time.perf_counter() - started < _SECONDS:
        start, end = waiting.popleft()
        across, up = end[1] - start[1], start[0] - end[0]
        found = farthest(across, up) if start != end else None
        if found and across * (found[0] - start[0]) + up * (found[1] - start[1]) > 0:
            waiting += [(start, found), (found, end)]
        else:
            done.append((start, end))
    return [*done, *waiting]


def corners_of(normals: Floats, offsets: Floats) -> Floats | None:
    """Of a polytope about the origin, anticlockwise in the plane. None if Qhull fails."""
    try:
        return anticlockwise(vertices_of(normals / offsets[:, None])[0])
    except QhullError:
        return None
