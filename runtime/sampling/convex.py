"""Uniform points in a polytope, and its volume, however thin or skewed it is."""

import math
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.runtime.sampling.estimates import ROUNDS, LogSize, error_of_mean, is_spent, log_ball_volume, weighted_mean
from dsps.runtime.sampling.gaussians import triangular_factor
from dsps.runtime.support.arrays import Floats, Integers
from dsps.runtime.support.budget import Budget

_MOST_NEWTON_STEPS = 200
_LEAST_ROOM = 2.0**-42  # of a plane's terms; a thinner polytope is lost in their rounding
_AT_CENTRE = 0.01  # the length of Newton's step
_MOST_LOSS = 0.9
_RAYS = 2**11
_RESHAPINGS = 8
_MOST_RAY_BATCHES = 128
_MOST_STATES_FOR_RAYS = 30  # beyond that, nearly all the volume is in a few rays
_GOOD_ERROR = 0.02
_SWEEP_ENTRIES = 2**24  # chains * planes * states
_SETTLING_SWEEPS = 12
_COOLING_STEP = 0.15  # the scatter of the log-weights in one stage
_ENOUGH_INSIDE = 0.1


class RoundedPolytope(NamedTuple):
    """The polytope {centre + shape @ z : normals @ z <= 1}."""

    centre: Floats
    shape: Floats
    normals: Floats
    log_scale: float  # of the determinant of `shape`

    def moved(self, shift: Floats, shape: Floats) -> "RoundedPolytope":
        normals = self.normals @ shape / (1 - self.normals @ shift)[:, None]
        log_scale = self.log_scale + float(np.linalg.slogdet(shape)[1])
        return RoundedPolytope(self.centre + self.shape @ shift, self.shape @ shape, normals, log_scale)

    @property
    def extent(self) -> Floats:
        """About how large each coordinate gets."""
        return np.asarray(np.abs(self.centre) + np.abs(self.shape).max(axis=1))

    def placed(self, points: Floats) -> Floats:
        return np.asarray(self.centre + points @ self.shape.T)


def rounded(normals: Floats, offsets: Floats) -> RoundedPolytope | None:
    """The bounded set `normals @ x <= offsets` about its analytic centre, with Dikin's ellipsoid as the unit ball.

    Planes start loosened so as to hold the origin, and primal-dual Newton steps close them in.
    None if no interior is found.
    """
    size = normals.shape[1]
    room = np.where(offsets > 0, offsets, np.abs(normals).sum(axis=1) - offsets)
    frame = RoundedPolytope(np.zeros(size), np.eye(size), normals / room[:, None], 0.0)
    loosening = 1 - offsets / room  # as a share of each plane's room
    duals = np.ones(len(room))  # times each plane's room; all are 1 at the centre
    for _ in range(_MOST_NEWTON_STEPS):
        spend(2e-4 + 5e-8 * normals.size)
        frame = frame.moved(np.zeros(size), np.asarray(np.linalg.inv(triangular_factor(frame.normals))))
        if (room <= _LEAST_ROOM * np.abs(normals) @ frame.extent).any():
            return None
        if np.linalg.norm(frame.normals.sum(axis=0)) < _AT_CENTRE and not loosening.any():
            return frame
        roots = np.sqrt(duals)
        step = -np.linalg.lstsq(frame.normals * roots[:, None], 1 / roots + roots * loosening)[0]
        loss = loosening + frame.normals @ step  # of room
        stride, dual_change = _stride(loss), 1 - duals + duals * loss
        left = 1 - stride * loss
        frame = frame._replace(centre=frame.placed(stride * step), normals=frame.normals / left[:, None])
        duals = (duals + _stride(-dual_change / duals) * dual_change) * left
        loosening, room = (1 - stride) * loosening / left, room * left
    return None


def _stride(losses: Floats) -> float:
    """The share of a step at which none of these shares is lost in full."""
    return _MOST_LOSS / max(float(losses.max()), _MOST_LOSS)


def convex_volume(frame: RoundedPolytope, budget: Budget | None = None) -> LogSize:
    """`frame` comes from `rounded`."""
    count, size = frame.normals.shape
    # The polytope holds Dikin's ellipsoid, and lies in it once that is enlarged by the number of planes.
    log_least = frame.log_scale + log_ball_volume(size)
    if size <= _MOST_STATES_FOR_RAYS:
        estimate, is_trusted = _by_rays(frame, budget)
        if is_trusted:
            return estimate
    return _by_cooling(frame, budget) or LogSize.at_most(log_least + size * math.log(count), log_least)


def _by_rays(frame: RoundedPolytope, budget: Budget | None) -> tuple[LogSize, bool]:
    """Volume is the mean n-th power of the distance to the border."""
    size, generator = len(frame.centre), np.random.default_rng(0)
    for _ in range(_RESHAPINGS):  # by the points that the rays stand for, with the heaviest capped
        ends, reach = _rays(frame, generator)
        weights = (reach / np.quantile(reach, 0.97)).clip(max=1) ** size
        middle = weights @ ends / weights.sum() * size / (size + 1)
        spread = (ends - middle) * np.sqrt(weights / weights.sum())[:, None]
        frame = frame.moved(middle, triangular_factor(spread).T)
    reaches: list[Floats] = []
    while True:
        reaches += [_rays(frame, generator)[1] for _ in range(8)]
        estimate, is_trusted = weighted_mean(size * np.log(np.concatenate(reaches)))
        is_good = is_trusted and estimate.relative_error < _GOOD_ERROR
        if is_good or len(reaches) >= _MOST_RAY_BATCHES or is_spent(budget):
            return estimate.scaled(frame.log_scale + log_ball_volume(size)), is_trusted


def _rays(frame: RoundedPolytope, generator: np.random.Generator) -> tuple[Floats, Floats]:
    """Where random rays end, and their lengths."""
    rays = generator.normal(size=(_RAYS, len(frame.centre)))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    spend(_RAYS * (3e-8 * len(frame.centre) + 1e-9 * len(frame.normals)))
    reach = 1 / (frame.normals.astype("f4") @ rays.T.astype("f4")).max(axis=0).astype(float)
    return rays * reach[:, None], reach


def _by_cooling(frame: RoundedPolytope, budget: Budget | None) -> LogSize | None:
    """Narrows a Gaussian weight on the polytope, stage by stage, until its integral can be sampled directly."""
    size, generator = len(frame.centre), np.random.default_rng(0)
    frame, points = settled(frame, budget)
    directions, families = edge_directions(frame), np.arange(len(points)) * ROUNDS // len(points)
    # The Gaussian of a given precision holds a draw just if its gauge is below the precision's root.
    gauges = _gauges(frame, generator, 1)
    coldest, precision, log_ratio = float(np.quantile(gauges, _ENOUGH_INSIDE)) ** 2, 0.0, 0.0
    while precision < coldest:
        if is_spent(budget):
            return None
        points = sweep(frame, directions, points, generator, precision)
        energies = (points**2).sum(axis=1) / 2
        following = min(precision + _COOLING_STEP / float(energies.std()), coldest)
        weights = np.exp((precision - following) * energies)
        chosen = resampled(weights, generator)
        points, families = points[chosen], families[chosen]
        precision, log_ratio = following, log_ratio + math.log(weights.mean())
    inside = (_gauges(frame, generator, ROUNDS) ** 2 <= precision).astype(float)
    log_integral = size / 2 * math.log(math.tau / precision) + math.log(inside.mean())
    shares = np.bincount(families, minlength=ROUNDS) * ROUNDS / len(families)
    spread = math.hypot(error_of_mean(shares), error_of_mean(inside) / inside.mean())
    return LogSize.within(frame.log_scale + log_integral - log_ratio, spread)


def _gauges(frame: RoundedPolytope, generator: np.random.Generator, batches: int) -> Floats:
    shape = (len(frame.centre), _RAYS)
    return np.concatenate([(frame.normals @ generator.normal(size=shape)).max(axis=0) for _ in range(batches)])


def resampled(weights: Floats, generator: np.random.Generator) -> Integers:
    """As many places as weights, each about as often as its weight asks."""
    marks = (np.arange(len(weights)) + generator.random()) / len(weights)
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], marks)


def settled(frame: RoundedPolytope, budget: Budget | None = None) -> tuple[RoundedPolytope, Floats]:
    """A frame in which uniform points have mean 0 and covariance 1, and such points, each from a chain of its own."""
    size, generator = len(frame.centre), np.random.default_rng(1)
    chains = int(np.clip(_SWEEP_ENTRIES // frame.normals.size, max(256, 4 * size), 2048))
    points = np.zeros((chains, size))
    for _ in range(4):
        directions, seen = edge_directions(frame), []
        for _ in range(_SETTLING_SWEEPS):
            seen.append(points := sweep(frame, directions, points, generator))
            if is_spent(budget):
                return frame, points
        cloud = np.vstack(seen[_SETTLING_SWEEPS // 3 :])
        middle, shape = cloud.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(cloud.T)))
        frame, points = frame.moved(middle, shape), np.linalg.solve(shape, (points - middle).T).T
    return frame, points


def edge_directions(frame: RoundedPolytope) -> Floats:
    """Unit rows, each along all but one of n near planes. Chords along them are far longer than random ones."""
    rest, chosen = frame.normals.copy(), []
    for _ in frame.centre:
        chosen.append(nearest := int((rest**2).sum(axis=1).argmax()))
        rest -= np.outer(rest @ rest[nearest], rest[nearest] / (rest[nearest] @ rest[nearest]))
    directions = np.linalg.inv(frame.normals[chosen]).T
    return np.asarray(directions / np.linalg.norm(directions, axis=1, keepdims=True))


def sweep(
    frame: RoundedPolytope, directions: Floats, points: Floats, generator: np.random.Generator, precision: float = 0.0
) -> Floats:
    """Moves each point along each direction. It keeps the density exp(-precision |z|^2 / 2) on the polytope."""
    spend(len(directions) * (3e-5 + 1e-9 * len(frame.normals) * len(points)))
    room = np.maximum(1 - frame.normals @ points.T, 1e-9).astype("f4")
    slopes, overlaps = (directions @ frame.normals.T).astype("f4"), directions @ directions.T
    along, moves, work = directions @ points.T, np.zeros(points.T.shape), np.empty_like(room)
    for index in generator.permutation(len(directions)):
        np.divide(slopes[index, :, None], room, out=work)
        low, high = 1 / work.min(axis=0), 1 / work.max(axis=0)
        if precision:  # a slice of the Gaussian
            place = along[index] + overlaps[index] @ moves
            half = np.sqrt(place**2 + 2 * generator.exponential(size=len(points)) / precision)
            low, high = np.maximum(low, -half - place), np.minimum(high, half - place)
        moves[index] = low + (high - low) * generator.uniform(1e-5, 1 - 1e-5, len(points))  # off the very border
        room -= np.multiply(slopes[index, :, None], moves[index].astype("f4"), out=work)
    return np.asarray(points + moves.T @ directions)
