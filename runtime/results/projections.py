"""Polytopes just inside and just outside a bounded convex set that is known by its farthest points."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial

from dsps.runtime.checkers.convex.balls import Balls
from dsps.runtime.checkers.convex.surface import least_levels, surrounds
from dsps.runtime.sampling.hulls import facets_of
from dsps.runtime.support.arrays import Flags, Floats, Integers
from dsps.runtime.support.errors import InputError

Extremes = Callable[[Floats], Floats]  # (k, n) directions in; for each, a farthest point out

_MOST_SIMPLICES = 50_000
_FLAT = 1e-11  # of the set's width, where doubles no longer show a shape
_SAME_DIGITS = 9  # of the normals of two simplices of one facet
_PULLS = (0.0, 1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4)  # of the way to the centre, to bring a rounded point inside


class NoHull(InputError):
    """The set is too flat for doubles, or its hull has too many facets."""


class HullMesh(NamedTuple):
    points: Floats  # of the set, with all its states
    simplices: Integers
    normals: Floats  # of the facets, over the chosen states; the largest entry of each is 1 in size
    facet_of: Integers  # each simplex


def hull_of(
    extremes: Extremes, centre: Floats, axes: Sequence[int], tolerance: float, most: int = _MOST_SIMPLICES
) -> HullMesh:
    """Of points of the set's shadow on the axes. Grown by `tolerance` about the centre, it holds the shadow.

    Each facet's normal is asked for a farther point, until none has one (Lassez and Lassez's convex hull method).
    """
    lift = np.eye(len(centre))[list(axes)]
    points, rounding = _spanning(extremes, centre, lift)
    if len(axes) == 1:
        return HullMesh(points, np.array([[0], [1]]), np.array([[1.0], [-1.0]]), np.arange(2))
    view, settled = lift.T @ rounding, set[bytes]()
    while True:
        simplices, planes, facet_of = _facets((points - centre) @ view, most)
        asked = planes[[plane.tobytes() not in settled for plane in planes]]
        found = extremes(asked[:, :-1] @ view.T) if len(asked) else points[:0]
        gains = ((found - centre) @ view * asked[:, :-1]).sum(axis=1) + asked[:, -1] * (1 + tolerance)
        if not (gains > 0).any():
            normals = planes[:, :-1] @ rounding.T
            return HullMesh(points, simplices, normals / np.abs(normals).max(axis=1, keepdims=True) + 0.0, facet_of)
        settled.update(plane.tobytes() for plane in asked[gains <= 0])
        best = np.argsort(-gains)[: min((gains > 0).sum(), len(points))]  # so that no round overshoots the cap far
        more = np.unique(np.vstack([points, found[best]]), axis=0)
        if len(more) == len(points):  # qhull has merged what they would add
            settled.update(plane.tobytes() for plane in asked[best])
        points = more


def outer_projection(hull: HullMesh, support: Callable[[Floats], Floats], axes: Sequence[int]) -> tuple[Floats, Floats]:
    return hull.normals, support(hull.normals @ np.eye(hull.points.shape[1])[list(axes)])


def inner_projection(
    hull: HullMesh, contains: Callable[[Floats], Flags], centre: Floats, axes: Sequence[int]
) -> tuple[Floats, Floats]:
    """Rows that lie within the shadow of a convex set, of which `contains` is exact. `convex.surface` says why."""
    members = _pulled_in(hull.points, contains, centre)[:, axes]
    offsets = np.full(len(hull.normals), np.inf)
    np.minimum.at(offsets, hull.facet_of, least_levels(members, hull.simplices, hull.normals[hull.facet_of]))
    is_about_centre = ((Balls.exact(hull.normals) @ Balls.exact(centre[list(axes)])).high < offsets).all()
    if not (is_about_centre and surrounds(members, hull.simplices, centre[list(axes)])):
        raise NoHull("the set's shadow is too thin to prove in floating point")
    return hull.normals, offsets


def _spanning(extremes: Extremes, centre: Floats, lift: Floats) -> tuple[Floats, Floats]:
    """Pairs of points whose shadows span the axes, and a matrix that makes the shadow about round."""
    widths = ((extremes(lift) - extremes(-lift)) * lift).sum(axis=1)
    if not (widths > 0).all():
        raise NoHull("the set's shadow is flat")
    view, points, chords = lift.T / widths, np.empty((0, len(centre))), np.empty((0, len(lift)))
    for count in range(len(lift)):
        across = np.linalg.svd(chords)[2][count] if count else np.eye(len(lift))[0]
        pair = extremes(np.array([across, -across]) @ view.T)
        points, chords = np.vstack([points, pair]), np.vstack([chords, (pair[0] - pair[1]) @ view])
        if not chords[-1] @ across > _FLAT:
            raise NoHull("the set's shadow is flat")
    return points, np.linalg.inv(chords) / widths[:, None]


def _facets(points: Floats, most: int) -> tuple[Integers, Floats, Integers]:
    try:
        simplices, planes = facets_of(points)
    except scipy.spatial.QhullError:
        raise NoHull("floating point cannot list the facets of this shadow; choose fewer states") from None
    if len(simplices) > most:
        raise NoHull("this shadow has too many facets to list; choose fewer states, or use `support`")
    rounded = np.round(planes, _SAME_DIGITS) + 0.0
    _, firsts, facet_of = np.unique(rounded, axis=0, return_index=True, return_inverse=True)
    return simplices, planes[firsts], facet_of.ravel()


def _pulled_in(points: Floats, contains: Callable[[Floats], Flags], centre: Floats) -> Floats:
    members, rest = np.vstack([points, centre]), np.arange(len(points) + 1)
    for pull in _PULLS:
        members[rest] += pull * (centre - members[rest])
        if not len(rest := rest[~contains(members[rest])]):
            return members[:-1]
    raise NoHull("the set is too thin to prove its shadow in floating point")
