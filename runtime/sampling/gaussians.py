"""Gaussians fitted to a set, and by them the volume of a tiny set of which some members are known."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dsps.runtime.sampling.estimates import ROUNDS, LogSize, is_spent, weighted_mean
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.budget import Budget

Contains = Callable[[Floats], Flags]

_MOST_SHRINKINGS = 40  # by a factor of 4 each
_MOST_REFITS = 150
_LEAST_CELL = 8  # points for each state
_SETTLED_AFTER = 4  # refits with no growth
_WIDENING = 1.1  # so that a fit reaches past what has been seen


def triangular_factor(rows: Floats) -> Floats:
    """R with R'R = rows' rows. By QR, since that product would square a thin set's condition."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


class Gaussian(NamedTuple):
    mean: Floats
    shape: Floats  # upper triangular: a draw is mean + z @ shape

    @classmethod
    def fitted(cls, points: Floats, weights: Floats | None = None) -> "Gaussian | None":
        """None if the points are flat."""
        if len(points) <= 2 * points.shape[1]:
            return None
        shares = np.full(len(points), 1 / len(points)) if weights is None else weights / weights.sum()
        mean = shares @ points
        shape = triangular_factor((points - mean) * np.sqrt(shares)[:, None])
        return cls(mean, shape) if np.diag(shape).all() else None

    @property
    def log_scale(self) -> float:
        return float(np.log(np.abs(np.diag(self.shape))).sum())

    def widened(self, factor: float) -> "Gaussian":
        return Gaussian(self.mean, self.shape * factor)

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        return self.mean + generator.normal(size=(count, len(self.mean))) @ self.shape

    def log_density(self, points: Floats) -> Floats:
        squares = (((points - self.mean) @ np.linalg.inv(self.shape)) ** 2).sum(axis=1)
        return np.asarray(-squares / 2 - self.log_scale - len(self.mean) / 2 * math.log(math.tau))


class Mixture(NamedTuple):
    """In equal shares."""

    parts: list[Gaussian]

    @classmethod
    def fitted(cls, points: Floats, cells: int) -> "Mixture | None":
        """A Gaussian for each cell of the points that are nearest to one of them. None if cells would be too small."""
        whole = Gaussian.fitted(points)
        if whole is None or len(points) < _LEAST_CELL * points.shape[1] * cells:
            return None
        if cells == 1:
            return cls([whole])
        rounded = (points - whole.mean) @ np.linalg.inv(whole.shape)
        centres = rounded[:: len(points) // cells]
        nearest = ((centres**2).sum(axis=1) - 2 * rounded @ centres.T).argmin(axis=1)
        fits = (Gaussian.fitted(points[nearest == cell]) for cell in range(len(centres)))
        return cls([fit.widened(1 + 1 / len(fit.mean)) for fit in fits if fit] or [whole])

    def draw(self, count: int, generator: np.random.Generator) -> Floats:
        counts = generator.multinomial(count, np.full(len(self.parts), 1 / len(self.parts)))
        return np.vstack([part.draw(share, generator) for part, share in zip(self.parts, counts, strict=True)])

    def log_density(self, points: Floats) -> Floats:
        logs = np.array([part.log_density(points) for part in self.parts])
        top = logs.max(axis=0)
        return np.asarray(top + np.log(np.exp(logs - top).mean(axis=0)))


def volume_about(contains: Contains, members: Floats, widths: Floats, budget: Budget | None = None) -> LogSize | None:
    """Of the pieces of the set that hold the members, by importance sampling. None if that cannot be trusted."""
    generator, count = np.random.default_rng(0), 512 + 256 * len(widths)
    parts: list[Gaussian] = []
    for member in members:
        if any(_is_near(part, member) for part in parts):
            continue
        if (grown := _grown(contains, Gaussian(member, np.diag(widths)), count, generator, budget)) is None:
            return None
        parts += [grown, grown.widened(1 + 2 / len(widths))]
    mixture = Mixture(parts)
    log_weights: list[Floats] = []
    while len(log_weights) < ROUNDS and not (log_weights and is_spent(budget)):
        points = mixture.draw(2 * count, generator)
        log_weights.append(np.where(contains(points), -mixture.log_density(points), -np.inf))
    estimate, is_trusted = weighted_mean(np.concatenate(log_weights))
    return estimate if is_trusted else None


def _is_near(gaussian: Gaussian, point: Floats) -> bool:
    peak, there = gaussian.log_density(np.array([gaussian.mean, point]))
    return bool(peak - there < len(point))


def _grown(
    contains: Contains, gaussian: Gaussian, count: int, generator: np.random.Generator, budget: Budget | None
) -> Gaussian | None:
    """Shrinks the Gaussian until it hits the set often, then refits it to its hits until it stops growing."""
    for _ in range(_MOST_SHRINKINGS):
        gaussian = gaussian.widened(1 / 4)
        if is_spent(budget) or contains(gaussian.draw(count // 4, generator)).mean() > 0.1:
            break
    scales = []
    for _ in range(_MOST_REFITS):
        points = gaussian.draw(count, generator)
        if is_spent(budget) or not len(points := points[contains(points)]):
            return None
        log_weights = -gaussian.log_density(points)
        weights = np.exp(np.minimum(log_weights - np.quantile(log_weights, 0.9), 0))  # the heaviest are capped
        if (fitted := Gaussian.fitted(points, weights)) is None:
            return None
        gaussian = fitted.widened(_WIDENING)
        scales.append(gaussian.log_scale)
        if len(scales) > _SETTLED_AFTER and scales[-1] <= scales[-1 - _SETTLED_AFTER]:
            return gaussian
    return None
