"""The cores, laid out in arrays for their tests of entry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import TINY
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cores.stopping import DECAYS, StoppingSet
from dsps.runtime.numerics.affine.program import ORDINARY, Bytecode
from dsps.runtime.numerics.funnel.cores.settling import Holds
from dsps.runtime.numerics.funnel.cores.stopping import Stops
from dsps.runtime.support.arrays import Floats, Integers

POLYTOPE, ELLIPSOID = range(2)  # kinds
KIND, OWN_LAW, FIRST_FACET, LAST_FACET = range(4)  # columns of `cores`
_MARGIN = 1e-9  # of a core's width


class Convex(NamedTuple):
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


class Stop(NamedTuple):
    proved: StoppingSet
    law: int


class Hold(NamedTuple):
    """As a row of `Holds`."""

    laws: list[int]  # its own, and then others that lead to it
    roles: Integers
    edges: Floats
    normals: Floats
    floor: float
    stride: int


Target = Convex | Stop | Hold


class Targets(NamedTuple):
    cores: Integers
    normals: Floats
    offsets: Floats
    origins: Floats
    metric: Floats  # (n, n): under which a core is about a unit ball
    widths: Floats  # of that ball, along each state
    margins: Floats  # that each unit of caution adds to each state in a step
    stops: Stops
    holds: Holds
    has_paving: bool
    paving_from: int  # the first step at which a tube may end there: 1 to show that it returns
    # The paving, as `BoxUnion` indexes it.
    hull: Floats
    child: Integers
    axis: Integers
    cut: Floats
    is_full: Integers


def gather(
    program: Bytecode, every: Sequence[Target], paving: BoxUnion | None, widths: Floats, ranges: Floats
) -> Targets:
    """`widths` are the safe set's, or stand for them. `ranges` are those of the controls and the disturbances."""
    cores = [core for core in every if isinstance(core, Convex)]
    stops = _stops(program, [core for core in every if isinstance(core, Stop)], ranges)
    size, ends = len(widths), np.cumsum([0, *(len(core.normals) for core in cores)])
    offsets = [np.full(size, core.bound) if core.offsets is None else core.offsets for core in cores]
    rows = [(core.kind, core.law, *ends[place : place + 2]) for place, core in enumerate(cores)]
    metric = _metric(cores[0] if cores else None, widths)
    own_widths = np.linalg.norm(np.linalg.inv(metric), axis=1) * widths
    is_exact = (stops.roles == DECAYS).any(axis=0) | (program.habits != ORDINARY)  # a margin would hide its limit
    return Targets(
        cores=np.array(rows, np.int64).reshape(-1, 4),
        normals=np.ascontiguousarray(np.vstack([np.empty((0, size)), *(core.normals for core in cores)])),
        offsets=np.concatenate([np.empty(0), *offsets]),
        origins=np.array([core.origin for core in cores], float).reshape(-1, size),
        metric=np.ascontiguousarray(metric / widths),
        widths=own_widths,
        margins=np.where(is_exact, 0.0, _MARGIN * own_widths),
        stops=stops,
        holds=_holds(program, [core for core in every if isinstance(core, Hold)], widths),
        has_paving=paving is not None,
        paving_from=0,
        hull=np.array(paving.hull if paving else [[np.inf] * size, [-np.inf] * size]),
        child=np.array(paving.child if paving else [0], np.int64),
        axis=np.array(paving.axis if paving else [0], np.int64),
        cut=np.array(paving.cut if paving else [0], float),
        is_full=np.array(paving.is_full if paving else [0], np.int8),
    )


def _stops(program: Bytecode, stops: list[Stop], ranges: Floats) -> Stops:
    size, sets = program.states, [stop.proved for stop in stops]
    return Stops(
        laws=np.array([stop.law for stop in stops], np.int32),
        roles=_stacked([each.roles for each in sets], (size,), np.int32),
        normals=_stacked([each.normals for each in sets], (size, size)),
        is_one_sided=_stacked([each.is_one_sided for each in sets], (size,), np.int32),
        travels=_stacked([each.travels for each in sets], (size, 2)),
        domains=_stacked([each.domain for each in sets], (size, 2)),
        coasting=np.array([each.coasting for each in sets], np.int32),
        coast_inputs=_stacked([each.coast_inputs for each in sets], (program.controls,)),
        ranges=ranges,
        first_segment=program.first_law + program.laws + 1,
    )


def _holds(program: Bytecode, holds: list[Hold], widths: Floats) -> Holds:
    size, of_law = program.states, np.full(max(program.laws, 1), -1, np.int32)
    for index, hold in enumerate(holds):
        of_law[hold.laws] = index
    for index, hold in enumerate(holds):
        of_law[hold.laws[0]] = index
    if any(of_law[hold.laws[0]] != index for index, hold in enumerate(holds)):
        raise ValueError("two settling cores have one law")
    return Holds(
        of_law=of_law,
        laws=np.array([hold.laws[0] for hold in holds], np.int32),
        roles=_stacked([hold.roles for hold in holds], (size,), np.int32),
        edges=_stacked([hold.edges for hold in holds], (size, size)),
        normals=_stacked([hold.normals for hold in holds], (size, size)),
        floors=np.array([hold.floor for hold in holds], float),
        strides=np.array([hold.stride for hold in holds], np.int32),
        widths=np.array(widths, float),
    )


def _stacked(rows: Sequence[Any], shape: tuple[int, ...], kind: type = float) -> Any:
    return np.array(rows, kind, order="C").reshape(len(rows), *shape)


def _metric(core: Convex | None, widths: Floats) -> Floats:
    """In units of the widths. It only weighs one enclosure against another, so no proof rests on it."""
    rows = np.diag(2 / widths)
    if core is not None and core.offsets is None:
        rows = np.vstack([core.normals, rows[~core.normals.any(axis=0)]])
    elif core is not None and core.offsets is not None:
        room = core.offsets - core.normals @ (core.inner - core.origin)
        own = core.normals / np.maximum(room, 1e-3 * np.abs(core.normals) @ widths / len(room) + TINY)[:, None]
        rows = np.vstack([own * np.sqrt(min(len(widths) / len(room), 1)), rows])
    return np.asarray(np.linalg.qr(rows * widths, mode="r"))
