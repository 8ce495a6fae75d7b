"""Convex hulls in floating point, by Qhull, which takes no single axis. Each may raise `scipy.spatial.QhullError`."""

import numpy as np
from scipy.spatial import ConvexHull

from dsps.runtime.support.arrays import Floats, Integers


def facets_of(points: Floats, options: str | None = None) -> tuple[Integers, Floats]:
    """The simplices of the hull's surface, and the plane of each: normal . x + constant <= 0 holds inside."""
    if points.shape[1] == 1:
        return np.array([[points.argmax()], [points.argmin()]]), np.array([[1, -points.max()], [-1, points.min()]])
    hull = ConvexHull(points, qhull_options=options)
    return hull.simplices, hull.equations


def vertices_of(rows: Floats) -> tuple[Floats, Integers]:
    """Of rows @ x <= 1, with the rows that are not redundant. Each facet of the rows' own hull gives a vertex."""
    simplices, planes = facets_of(rows)
    planes = np.unique(planes, axis=0)
    return planes[:, :-1] / -planes[:, -1:], np.unique(simplices)


def volume_within(points: Floats, options: str | None = None) -> float:
    return float(np.ptp(points) if points.shape[1] == 1 else ConvexHull(points, qhull_options=options).volume)


def anticlockwise(points: Floats) -> Floats:
    """About the origin, if they lie in the plane."""
    return points[np.argsort(np.arctan2(points[:, 1], points[:, 0]))] if points.shape[1] == 2 else points
