"""The line or plane through the state space that a picture shows."""

import itertools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dsps.compiler.algebra.limits import Box
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.dsl.diagnostics import guess_or_list
from dsps.runtime.checkers.modulo import nearest_in_range
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.sampling.inputs import lattice
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import InputError

PICTURE_FORMATS = (".png", ".svg", ".pdf", ".jpg")
_FIRST_LATTICE, _OUTLINE_SECONDS = 64, 1.5


@dataclass(frozen=True)
class View:
    axes: tuple[int, ...]  # one or two states
    ticks: tuple[Floats, ...]  # the pixels' centres along each
    anchor: Floats  # the values of the other states
    is_projection: bool = False

    def points(self) -> Floats:
        plane = lattice(self.ticks)
        points = np.tile(self.anchor, (len(plane), 1))
        points[:, self.axes] = plane
        return points

    def image(self, values: NDArray[Any]) -> NDArray[Any]:
        """One value for each of `points()`, indexed by the view's axes in their order."""
        return values.reshape([len(ticks) for ticks in self.ticks])

    def outlined(self, contains: Callable[[Floats], Flags]) -> Flags:
        """The image of a set that is too dear to test at every pixel.

        A coarse lattice is halved again and again for a few seconds, and tested only where it has a border.
        """
        points = self.points().reshape(*map(len, self.ticks), -1)
        stride = 2 ** max(math.ceil(math.log2(max(points.shape[:-1]) / _FIRST_LATTICE)), 0)
        coarse = points[(slice(None, None, stride),) * len(self.axes)]
        contains(self.anchor[None])  # whatever it must compile is not on the clock
        started = time.perf_counter()
        inside: NDArray[Any] = contains(coarse.reshape(-1, len(self.anchor))).reshape(coarse.shape[:-1])
        while stride > 1:
            stride //= 2
            finer = points[(slice(None, None, stride),) * len(self.axes)]
            places = [
                [np.minimum((np.arange(fine) + side) // 2, count - 1) for side in (0, 1)]
                for fine, count in zip(finer.shape, inside.shape, strict=False)
            ]
            corners = np.array([inside[np.ix_(*corner)] for corner in itertools.product(*places)])
            inside = np.asarray(corners.all(axis=0))
            is_open = corners.any(axis=0) & ~inside
            if time.perf_counter() - started < _OUTLINE_SECONDS:
                inside[is_open] = contains(finer[is_open])
        return np.asarray(inside)


def within_rows(points: Floats, normals: Floats, offsets: Floats) -> Flags:
    """In a random order, the first few rows already dismiss most of the points outside."""
    rows, inside = np.arange(len(points)), np.zeros(len(points), dtype=bool)
    for index in np.random.default_rng(0).permutation(len(offsets)):
        rows = rows[points[rows] @ normals[index] <= offsets[index]]
    inside[rows] = True
    return inside


def choose_view(
    models: Sequence[Model],
    pixels: tuple[int, int],
    axes: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    project: bool = False,
    margin: float = 0.05,
    boxes: Sequence[Box] = (),
) -> View:
    """A state that is neither shown nor given is held at the middle of its range: in `boxes`, or the safe set."""
    names, at = models[0].state_names, at or {}
    if any(model.state_names != names for model in models):
        raise InputError("these results have different states, so one picture cannot hold them")
    shown = list(axes or [name for name in names if name not in at][:2])
    for name in (*shown, *at):
        if name not in names:
            raise InputError(f"there is no state `{name}`; {guess_or_list(name, names)}")
    if not 1 <= len(set(shown)) == len(shown) <= 2 or set(shown) & set(at):
        raise InputError("a picture takes one or two different states as its axes, and fixes only the others")
    if project and at:
        raise InputError("a projection fixes no state; leave out --at or --project")
    ends = np.array([outward(box) for box in boxes or [extent_of(model.safe) for model in models]])
    low, high = ends[:, 0].min(axis=0), ends[:, 1].max(axis=0)
    anchor = np.array([at.get(name, middle) for name, middle in zip(names, (low + high) / 2, strict=True)])
    places, pad = tuple(map(names.index, shown)), margin * (high - low)
    if np.isfinite(anchor).all():
        anchor = nearest_in_range(models[0], anchor)
    for axis, _, _ in models[0].periodic:  # no state lies beyond its range
        pad[axis] = min(pad[axis], 0)
    ticks = tuple(
        np.linspace(low[a] - pad[a], high[a] + pad[a], count) for a, count in zip(places, pixels, strict=False)
    )
    return View(places, ticks, anchor, project and len(places) < len(names))
