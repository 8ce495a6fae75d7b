"""The cores, laid out in arrays for their tests of entry."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import TINY
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.support.arrays import Floats, Integers

POLYTOPE, ELLIPSOID = range(2)  # kinds
KIND, LAW, FIRST_FACET, LAST_FACET = range(4)  # columns of `cores`


class Core(NamedTuple):
    """{x : normals (x - origin) <= offsets}; with no offsets, {x : |normals (x - origin)|_2 <= bound}."""

    normals: Floats
    offsets: Floats | None
    origin: Floats
    inner: Floats  # a point inside
    law: int = 0  # under which it is invariant
    bound: float = 1.0

    @property
    def kind(self) -> int:
        return ELLIPSOID if self.offsets is None else POLYTOPE


class Targets(NamedTuple):
    cores: Integers
    normals: Floats
    offsets: Floats
    origins: Floats
    metric: Floats  # (n, n): under which a core is about a unit ball
    widths: Floats  # of that ball, along each state
    has_paving: bool
    # The paving, as `BoxUnion` indexes it.
    hull: Floats
    child: Integers
    axis: Integers
    cut: Floats
    is_full: Integers


def gather(cores: Sequence[Core], paving: BoxUnion | None, widths: Floats) -> Targets:
    """`widths` are the safe set's, or stand for them."""
    size, ends = len(widths), np.cumsum([0, *(len(core.normals) for core in cores)])
    offsets = [np.full(size, core.bound) if core.offsets is None else core.offsets for core in cores]
    rows = [(core.kind, core.law, *ends[place : place + 2]) for place, core in enumerate(cores)]
    metric = _metric(cores[0] if cores else None, widths)
    return Targets(
        cores=np.array(rows, np.int64).reshape(-1, 4),
        normals=np.ascontiguousarray(np.vstack([np.empty((0, size)), *(core.normals for core in cores)])),
        offsets=np.concatenate([np.empty(0), *offsets]),
        origins=np.array([core.origin for core in cores], float).reshape(-1, size),
        metric=np.ascontiguousarray(metric / widths),
        widths=np.linalg.norm(np.linalg.inv(metric), axis=1) * widths,
        has_paving=paving is not None,
        hull=np.array(paving.hull if paving else [[np.inf] * size, [-np.inf] * size]),
        child=np.array(paving.child if paving else [0], np.int64),
        axis=np.array(paving.axis if paving else [0], np.int64),
        cut=np.array(paving.cut if paving else [0], float),
        is_full=np.array(paving.is_full if paving else [0], np.int8),
    )


def _metric(core: Core | None, widths: Floats) -> Floats:
    """In units of the widths. It only weighs one enclosure against another, so no proof rests on it."""
    rows = np.diag(2 / widths)
    if core is not None and core.offsets is None:
        rows = core.normals
    elif core is not None and core.offsets is not None:
        room = core.offsets - core.normals @ (core.inner - core.origin)
        own = core.normals / np.maximum(room, 1e-3 * np.abs(core.normals) @ widths / len(room) + TINY)[:, None]
        rows = np.vstack([own * np.sqrt(min(len(widths) / len(room), 1)), rows])
    return np.asarray(np.linalg.qr(rows * widths, mode="r"))
