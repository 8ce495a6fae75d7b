"""Whether points lie in a sum of images. Wolfe's method looks for the nearest point, and balls check its answers."""

import numpy as np
import scipy.optimize

from dsps.compiler.intervals.ranges import Truth
from dsps.runtime.checkers.convex.balls import Balls, total
from dsps.runtime.checkers.convex.sums import ImageSum
from dsps.runtime.support.arrays import Flags, Floats

_BATCH = 2048  # points that each answer is tried on
_STEPS_PER_STATE = 200
_SETTLED = 1e-6  # of the pad: a point so near the border is left undecided


def membership(images: ImageSum, points: Balls) -> Truth:
    """Points are in the frame."""
    count = len(points.middle)
    inside, outside = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    for first in range(0, count, _BATCH):
        rest = np.arange(first, min(first + _BATCH, count))
        rest = rest[np.isfinite(points[rest].norms(1))]
        while len(rest):
            members, weights = _nearest(images, points.middle[rest[0]])
            inside[rest] = _are_near(images, members, points[rest], weights)
            outside[rest] = _are_beyond(images, points.middle[rest[0]] - weights @ members, points[rest])
            rest = rest[1:][~(inside | outside)[rest[1:]]]
    return Truth(inside, ~outside)


def _nearest(images: ImageSum, point: Floats) -> tuple[Floats, Floats]:
    """Members of the sum, and the weights of a mean of them that is near enough to the point to decide it."""
    members, weights = images.extremes(point[None]), np.ones(1)
    for _ in range(_STEPS_PER_STATE * len(point)):
        away = point - weights @ members
        if (distance := np.linalg.norm(away)) <= images.pad * (1 - _SETTLED) - 2 * images.rounding:
            break
        farthest = images.extremes(away[None])
        least = away @ (point - farthest[0]) / distance
        if least > images.pad * (1 + _SETTLED) + 2 * images.rounding or distance - least <= _SETTLED * images.pad:
            break
        tried = np.vstack([members, farthest])
        chords = (tried - point).T
        system = np.vstack([chords / np.abs(chords).max(), np.ones(len(tried))])
        found = scipy.optimize.nnls(system, np.eye(len(system))[-1], maxiter=100 * len(tried))[0]
        if not found[-1]:
            break
        members, weights = tried[found > 0], found[found > 0] / found.sum()
    return members, weights


def _are_near(images: ImageSum, members: Floats, points: Balls, of_first: Floats) -> Flags:
    """Whether each point is within the pad of a mean of the members."""
    rest = (points.middle - members[0]) @ np.linalg.pinv(members[1:] - members[0])
    weights = np.maximum(np.column_stack([1 - rest.sum(axis=1), rest]), 0)
    weights[0] = of_first
    means = weights / weights.sum(axis=1, keepdims=True) @ members
    return total((points - Balls.exact(means)).norms(1), images.rounding) <= images.pad


def _are_beyond(images: ImageSum, direction: Floats, points: Balls) -> Flags:
    return np.asarray((points @ Balls.exact(direction)).low > images.support(Balls.exact(direction[None]))[0])
