"""Finds a frame in which the minimal set is about round, and sums the noise's images in it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.plant import LinearPlant, linear_plant
from dsps.runtime.checkers.convex.sums import Closeness, Coordinates, FramedPlant, ImageSum, closeness, gap_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods import messages
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_NEARLY_ONE = 1 - 1e-12  # doubles cannot tell a larger eigenvalue from 1
_THINNEST = 1e-10  # of its box; a thinner set counts as flat
_FLOOR = 1e-6  # of each state's half width, for a flat set
_CENTRE_ROOM = 64  # times what the centre's rounding can move the set
_DOUBLINGS = 60
_TAIL_SHARE, _PAD_SHARE = 0.15, 0.3  # of the gap. The tail is counted again on the way from the sum to the minimal set
_FIRST_TERMS, _MOST_TERMS, _MOST_ENTRIES = 16, 2**21, 2**25
_BYTES_PER_ENTRY = 64


class MinkowskiSum(NamedTuple):
    frame: Coordinates
    plant: FramedPlant
    images: ImageSum
    floor: Floats
    closeness: Closeness


def summed(model: Model, gap: float, budget: Budget) -> MinkowskiSum:
    """Proved invariant and within the gap. Raises ModelError for a model that is not linear or not stable."""
    plant = linear_plant(model)
    matrix, constant, pushes = (Balls.of_arb(part).middle for part in plant[:3])
    radius = _spectral_radius(model, matrix)
    rate = 1 - (1 - radius) / (2 * len(matrix))  # so near 1 that a chain of equal poles does not distort the frame
    centre = _equilibrium(plant, matrix, constant[:, 0])
    for seeds in _floor_seeds(matrix, pushes, centre * (_CENTRE_ROOM * EPSILON / (gap * (1 - rate)))):
        with suppress(NotProved, np.linalg.LinAlgError):
            frame = _frame(plant, centre, matrix, np.hstack([pushes, np.diag(seeds)]), rate)
            floor = np.linalg.norm(_gramian_factor(matrix, np.diag(seeds)), axis=1)
            return _sum_in(frame, plant, floor, gap, rate, budget)
    raise SolveError(messages.GAP_TOO_FINE)


def _spectral_radius(model: Model, matrix: Floats) -> float:
    if not np.isfinite(matrix).all():
        raise model.error(model.modes[0].update_spans[0], "`minimal` needs coefficients that fit in doubles")
    values, vectors = np.linalg.eig(matrix)
    worst = np.abs(values).argmax()
    if (radius := float(np.abs(values[worst]))) >= _NEARLY_ONE:
        span = model.modes[0].update_spans[np.abs(vectors[:, worst]).argmax()]
        raise model.error(span, messages.not_stable(radius), "stabilise it with a `feedback`")
    return radius


def _equilibrium(plant: LinearPlant, matrix: Floats, constant: Floats) -> Floats:
    """With one step of refinement, on a residual that has no rounding."""
    change = np.eye(len(matrix)) - matrix
    centre = np.asarray(np.linalg.solve(change, constant), dtype=float)
    return np.asarray(
        centre + np.linalg.solve(change, Coordinates(centre, np.eye(len(matrix))).plant(plant).drift.middle)[:, 0]
    )


def _gramian_factor(matrix: Floats, columns: Floats) -> Floats:
    """L with L L' the sum of A^k C C' A'^k, by doubling. No square is formed, so thin directions keep their digits."""
    factor = np.hstack([columns, np.zeros_like(matrix)])
    for _ in range(_DOUBLINGS):
        factor, matrix = np.asarray(np.linalg.qr(np.hstack([factor, matrix @ factor]).T, mode="r")).T, matrix @ matrix
        if not matrix.any():
            break
    return factor


def _floor_seeds(matrix: Floats, pushes: Floats, least: Floats) -> Iterator[Floats]:
    """No floor, unless the set is flat. Then a little noise on each state, which hardly moves the others."""
    factor = _gramian_factor(matrix, pushes)
    sizes = np.linalg.norm(factor, axis=1)
    is_reached = sizes > 0
    if is_reached.all() and np.linalg.svd(factor / sizes[:, None], compute_uv=False)[-1] > _THINNEST:
        yield np.zeros(len(matrix))
    usual = sizes[is_reached].min() if is_reached.any() else 1.0
    for axis in np.flatnonzero(~is_reached):
        effects = np.linalg.norm(_gramian_factor(matrix, np.eye(len(matrix))[:, [axis]]), axis=1)
        sizes[axis] = 1 / (effects[is_reached] / sizes[is_reached]).max(initial=1 / usual)
    yield np.maximum(_FLOOR * sizes, np.abs(least))


def _frame(plant: LinearPlant, centre: Floats, matrix: Floats, columns: Floats, rate: float) -> Coordinates:
    """The Gramian of A / rate makes A's norm at most `rate`. A second pass, in the first's frame, mends rounding."""
    rough = Coordinates(centre, _gramian_factor(matrix / rate, columns))
    if not np.isfinite(rough.shape).all():
        raise NotProved("the frame is beyond the doubles")
    mending = _gramian_factor(rough.plant(plant).matrix.middle / rate, rough.inverse.middle @ columns)
    return Coordinates(centre, rough.shape @ mending)


def _sum_in(
    frame: Coordinates, plant: LinearPlant, floor: Floats, gap: float, rate: float, budget: Budget
) -> MinkowskiSum:
    framed, scaled_floor = frame.plant(plant), frame.inverse @ Balls.exact(np.diag(floor))
    width = 1.0  # a guess, which the first sum corrects
    for _ in range(2):
        images = _images(framed, _TAIL_SHARE * gap * width * (1 - rate) / 2, rate, budget)
        found = closeness(framed, images, plant.parts, scaled_floor)
        pad = _PAD_SHARE * gap * found.width
        if found.distance <= _TAIL_SHARE * gap * found.width and gap_of(found, pad) <= gap:
            return MinkowskiSum(frame, framed, ImageSum(images, plant.parts, pad), floor, found)
        if not (width := found.width):
            break
    raise NotProved("rounding is larger than the gap")


def _images(plant: FramedPlant, last_length: float, rate: float, budget: Budget) -> Floats:
    """(states, terms, columns), up to the first image that is shorter than `last_length`."""
    matrix, image = plant.matrix.middle, plant.pushes.middle
    if not np.isfinite(matrix).all() or np.linalg.norm(matrix, 2) >= 1:
        raise NotProved("a step does not shrink the frame")
    most = min(_MOST_TERMS, int(min(_MOST_ENTRIES, budget.memory / _BYTES_PER_ENTRY)) // image.size)
    blocks, count = list[Floats](), 0
    while count < most:
        budget.require_time("the minimal set was summed")
        block = np.empty((max(_FIRST_TERMS, count // 4), *image.shape))
        for index in range(len(block)):
            block[index], image = image, matrix @ image
        short = np.flatnonzero(np.linalg.norm(block, axis=1).sum(axis=1) <= last_length)
        if len(short):
            return np.ascontiguousarray(np.concatenate([*blocks, block[: short[0] + 1]]).transpose(1, 0, 2))
        blocks.append(block)
        count += len(block)
    raise SolveError(messages.too_slow(1 - 2 * len(matrix) * (1 - rate), most))
