"""A textbook funnel on numpy arrays: zonotopes through the mean-value form, all states at once. One mode only."""

import numpy as np

from dsps.compiler.intervals.ranges import Boxes, outward
from dsps.compiler.model.parts import limits_of


def middle_and_radius(intervals, count):
    low, high = (np.column_stack([np.broadcast_to(part[end], count) for part in intervals]) for end in (0, 1))
    return (low + high) / 2, (high - low) / 2 + 1e-15 * (np.abs(low) + np.abs(high))


def plain_funnel(model, normals, offsets, points, steps, most=40):
    """Whether each point's runs stay safe until they are in {normals x <= offsets}, with `most` n generators."""
    (mode,), size = model.modes, len(model.states)
    slopes = [update.diff(symbol) for update in mode.updates for symbol in model.symbols]
    low, high = outward(limits_of(model.disturbances))
    # The least generators are boxed where the core is round.
    frame = np.linalg.qr(normals / offsets[:, None], mode="r")
    proved, rows = np.zeros(len(points), dtype=bool), np.arange(len(points))
    centres, generators = points, np.zeros((len(points), size, 0))
    for _ in range(steps):
        near = np.flatnonzero((centres @ normals.T <= offsets).all(axis=1))
        reach = centres[near] @ normals.T + np.abs(normals @ generators[near]).sum(axis=2)
        proved[rows[near[(reach <= offsets).all(axis=1)]]] = True
        radii = np.abs(generators).sum(axis=2)
        is_open = Boxes(model.safe.symbols, centres - radii, centres + radii).truth(model.safe.condition).surely
        is_open &= ~proved[rows]
        rows, centres, generators, radii = rows[is_open], centres[is_open], generators[is_open], radii[is_open]
        if not (count := len(rows)):
            break
        middle = np.hstack([centres, np.tile((low + high) / 2, (count, 1))])
        radii = np.hstack([radii, np.tile((high - low) / 2, (count, 1))])
        at_middle, all_over = Boxes(model.symbols, middle, middle), Boxes(model.symbols, middle - radii, middle + radii)
        centres, error = middle_and_radius([at_middle.natural(update) for update in mode.updates], count)
        jacobian, doubt = (
            part.reshape(count, size, -1) for part in middle_and_radius([*map(all_over.natural, slopes)], count)
        )
        error += np.einsum("kij,kj->ki", doubt, radii)
        noise = jacobian[:, :, size:] * radii[:, None, size:]
        generators = np.dstack([jacobian[:, :, :size] @ generators, noise, error[:, :, None] * np.eye(size)])
        if generators.shape[2] > most * size:
            order = np.argsort(np.linalg.norm(frame @ generators, axis=1), axis=1)
            generators, boxed = (
                np.take_along_axis(generators, order[:, None], axis=2),
                generators.shape[2] - (most - 1) * size,
            )
            sides = np.abs(frame @ generators[:, :, :boxed]).sum(axis=2)
            generators = np.dstack([generators[:, :, boxed:], np.linalg.inv(frame) * sides[:, None]])
    return proved
