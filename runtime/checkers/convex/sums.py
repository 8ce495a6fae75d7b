"""A sum of images of the noise and a small ball, and the proof that it is invariant and close to the minimal set.

All is in a frame z, with x = centre + frame z, in which a step shrinks every length. There the minimal set is about
round, however thin it is in the model's units.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import flint
import numpy as np

from dsps.compiler.algebra.enclosed import precision
from dsps.compiler.intervals.flows.balls import above
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.convex.balls import Balls, least_eigenvalue, total
from dsps.runtime.checkers.convex.plant import BITS, LinearPlant, Parts
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats

_BATCH_ENTRIES = 2**20


class FramedPlant(NamedTuple):
    """z' = matrix z + drift + pushes w"""

    matrix: Balls
    drift: Balls
    pushes: Balls


class Closeness(NamedTuple):
    """In the frame."""

    distance: float  # at least Hausdorff's, between the sum of the images and the minimal set
    width: float  # at most the half width, in any direction, of that sum with the floor
    rate: float  # at least the matrix's norm


@dataclass(frozen=True)
class Coordinates:
    centre: Floats
    shape: Floats

    @cached_property
    def inverse(self) -> Balls:
        with precision(BITS):
            return Balls.of_arb(self._exact_inverse)

    @cached_property
    def _exact_inverse(self) -> "flint.arb_mat":
        try:
            return flint.arb_mat(self.shape.tolist()).inv()
        except ZeroDivisionError:
            raise NotProved("the set's frame is flat") from None

    def plant(self, plant: LinearPlant) -> FramedPlant:
        with precision(BITS):
            shape, centre = flint.arb_mat(self.shape.tolist()), flint.arb_mat(self.centre[:, None].tolist())
            moved = (plant.matrix * shape, plant.matrix * centre + plant.constant - centre, plant.pushes)
            return FramedPlant(*(Balls.of_arb(self._exact_inverse * part) for part in moved))

    def directions(self, directions: Balls) -> tuple[Balls, Balls]:
        """d . x is the first . z, plus the second."""
        return directions @ Balls.exact(self.shape), directions @ Balls.exact(self.centre)

    def points(self, points: Balls) -> Balls:
        return (points - Balls.exact(self.centre)) @ self.inverse.T

    def placed(self, points: Floats) -> Floats:
        return np.asarray(self.centre + points @ self.shape.T)


@dataclass(frozen=True)
class ImageSum:
    """The sum over k of images[:, k] w_k, with each w_k in the noise's set, and a ball of radius `pad`."""

    images: Floats  # (states, terms, columns)
    parts: Parts
    pad: float

    @cached_property
    def columns(self) -> Floats:
        return self.images.reshape(len(self.images), -1)

    @cached_property
    def rounding(self) -> float:
        """Bounds the error of a convex combination of a few of `extremes`, all computed in doubles."""
        count = self.columns.shape[1] + 4 * len(self.images) + 8
        return float(above(np.abs(self.columns).sum() * (count * EPSILON), self.columns.size))

    def support(self, directions: Balls) -> Floats:
        found = [
            Balls.exact(noise_support(self._along(directions[rows]), self.parts)).sum(axis=1).high
            for rows in self._batches(len(directions.middle))
        ]
        return total(np.concatenate(found), above(self.pad * directions.norms(1)))

    def extremes(self, directions: Floats) -> Floats:
        """For each direction, the farthest point of the sum without its pad, to within `rounding`."""
        found = []
        for rows in self._batches(len(directions)):
            values = (directions[rows] @ self.columns).reshape(-1, *self.images.shape[1:])
            found.append(_best_noise(values, self.parts).reshape(-1, self.columns.shape[1]) @ self.columns.T)
        return np.concatenate(found)

    def _along(self, directions: Balls) -> Balls:
        return (directions @ Balls.exact(self.columns)).reshape(-1, *self.images.shape[1:])

    def _batches(self, count: int) -> list[slice]:
        step = max(_BATCH_ENTRIES // self.columns.shape[1], 1)
        return [slice(first, first + step) for first in range(0, max(count, 1), step)]


def noise_support(values: Balls, parts: Parts) -> Floats:
    """Upper bounds on values . w over the noise's set, along the last axis."""
    found = []
    for kind, columns in _places(parts):
        own = values[..., columns]
        if kind == "box":
            found.append(Balls.exact(own.size).sum(axis=-1).high)
        else:
            found.append(own.norms(-1) if kind == "ball" else own.high.max(axis=-1))
    return total(*found)


def closeness(plant: FramedPlant, images: Floats, parts: Parts, floor: Balls) -> Closeness:
    """A step takes each image to the next, and the noise is the first, but for leftovers of some total length.

    So the sum and its successor are within that length of each other. Steps contract sets at `rate` towards the minimal
    one, which is therefore within length / (1 - rate), and a pad of that radius makes the sum invariant.
    """
    size = len(images)
    rate = float(above(math.sqrt(max(-least_eigenvalue(-(plant.matrix.T @ plant.matrix)), 0.0))))
    if not rate < 1:
        raise NotProved("a step does not shrink the set's frame")
    lengths = [plant.drift.norms(0), (plant.pushes - Balls.exact(images[:, 0])).norms(0)]
    gram, step = floor @ floor.T, max(_BATCH_ENTRIES // images[:, 0].size, 1)
    following = np.concatenate([images[:, 1:], np.zeros_like(images[:, :1])], axis=1)
    for terms in (slice(first, first + step) for first in range(0, images.shape[1], step)):
        own, wanted = (Balls.exact(part[:, terms].reshape(size, -1)) for part in (images, following))
        lengths.append((plant.matrix @ own - wanted).norms(0))
        for spread in _spreads(images[:, terms], parts):
            gram += spread @ spread.T
    length = Balls.exact(np.concatenate(lengths)).sum(axis=0).high
    width = math.sqrt(max(least_eigenvalue(gram), 0.0)) * (1 - 2 * EPSILON)
    return Closeness(float(above(length / (1 - rate), 2)), width, rate)


def gap_of(found: Closeness, pad: float) -> float:
    """How far the padded sum may pass the minimal set, as a share of that set's half width with the floor."""
    if not found.distance <= pad:
        raise NotProved("a step may leave the set")
    room = found.width - found.distance
    return float(above((pad + found.distance) / room, 3)) if room > 0 else math.inf


def _places(parts: Parts) -> Iterator[tuple[str, slice]]:
    first = 0
    for kind, count in parts:
        yield kind, slice(first, first + count)
        first += count


def _best_noise(values: Floats, parts: Parts) -> Floats:
    best = np.sign(values)
    for kind, columns in _places(parts):
        own = values[..., columns]
        if kind == "ball":
            best[..., columns] = own / Balls.exact(own).norms(-1)[..., None]
        elif kind == "hull":
            best[..., columns] = np.arange(own.shape[-1]) == own.argmax(axis=-1)[..., None]
    return best


def _spreads(images: Floats, parts: Parts) -> Iterator[Balls]:
    """Matrices S, for which the sum of the images is at least as wide as the ellipsoid of the sum of S S'.

    A hull's half width is at least half of each difference of two vertices, and so their root mean square.
    """
    for kind, columns in _places(parts):
        own = images[..., columns]
        if kind == "hull":
            own = own * 2.0 ** -math.ceil(1 + math.log2(own.shape[-1]) / 2)
            yield (Balls.exact(own) - Balls.exact(own[..., :1])).reshape(len(images), -1)
        else:
            yield Balls.exact(own.reshape(len(images), -1))
