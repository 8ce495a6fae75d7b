"""What several methods' tests ask of a result."""

import numpy as np

from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.results.rollouts import EscapeSearch, closed_loop
from dsps.runtime.support.budget import Budget


def members(result, count=200, among=2048):
    """States of the set: half anywhere, and half as near its border as bisection gets."""
    points = Dynamics(result.model).safe_points(among)
    inside = result.contains(points)
    if not inside.any():
        return points[:0]
    near = np.resize(points[inside], (count // 2, points.shape[1]))
    far = near + (near - np.random.default_rng(0).permutation(near)) * 50
    far[: (~inside).sum()] = points[~inside][: len(far)]
    for _ in range(30):
        middle = (near + far) / 2
        kept = result.contains(middle)[:, None]
        near, far = np.where(kept, middle, near), np.where(kept, far, middle)
    return np.vstack([points[inside][: count // 2], near])


def assert_no_member_escapes(result, steps=500, count=200, among=2048):
    starts = members(result, count, among)
    if result.model.controls:
        game, controller = closed_loop(result)
        escaped = game.escapes(controller, starts, min(steps, 60), Budget())
    else:
        escaped = EscapeSearch(Dynamics(result.model)).escapes(starts, steps)
    assert not escaped.any(), starts[escaped]
