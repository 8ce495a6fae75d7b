"""The cores in which a funnel may end, and the test that an enclosure lies in one."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.numerics.funnel.forms import CENTRE, CORE_LAW, HINT, SLACK, TINY, UP, USED, radius, reach, spread_of
from dsps.runtime.numerics.funnel.program import BALL, FIRST_STATE, STATES
from dsps.runtime.numerics.jit import helper, inlined
from dsps.runtime.support.arrays import Flags, Floats, Integers

IS_ELLIPSOID, LAW, FIRST_FACET, LAST_FACET = range(4)  # columns of `cores`


class Core(NamedTuple):
    """{x : normals (x - origin) <= offsets}; with no offsets, {x : |normals (x - origin)|_2 <= bound}."""

    normals: Floats
    offsets: Floats | None
    origin: Floats
    inner: Floats  # a point inside
    law: int = 0  # under which it is invariant
    bound: float = 1.0


class Targets(NamedTuple):
    cores: Integers
    normals: Floats
    offsets: Floats
    origins: Floats
    metric: Floats  # see `merging.settle`
    # A paving, as `BoxUnion` indexes it. With none, its hull is empty.
    hull: Floats
    child: Integers
    axis: Integers
    cut: Floats
    is_full: Flags


def gather(cores: Sequence[Core], paving: BoxUnion | None, widths: Floats) -> Targets:
    """`widths` are the safe set's, or stand for them."""
    size, ends = len(widths), np.cumsum([0, *(len(core.normals) for core in cores)])
    offsets = [np.full(size, core.bound) if core.offsets is None else core.offsets for core in cores]
    rows = [(core.offsets is None, core.law, *ends[place : place + 2]) for place, core in enumerate(cores)]
    return Targets(
        cores=np.array(rows, np.int64).reshape(-1, 4),
        normals=np.ascontiguousarray(np.vstack([np.empty((0, size)), *(core.normals for core in cores)])),
        offsets=np.concatenate([np.empty(0), *offsets]),
        origins=np.array([core.origin for core in cores], float).reshape(-1, size),
        metric=np.ascontiguousarray(_metric(cores[0] if cores else None, widths)),
        hull=np.array(paving.hull if paving else [[np.inf] * size, [-np.inf] * size]),
        child=np.array(paving.child if paving else [0], np.int64),
        axis=np.array(paving.axis if paving else [0], np.int64),
        cut=np.array(paving.cut if paving else [0], float),
        is_full=np.array(paving.is_full if paving else [False]),
    )


def _metric(core: Core | None, widths: Floats) -> Floats:
    """It only weighs one enclosure against another, so no proof rests on it."""
    rows = np.diag(2 / widths)
    if core is not None and core.offsets is None:
        rows = core.normals
    elif core is not None and core.offsets is not None:
        room = core.offsets - core.normals @ (core.inner - core.origin)
        own = core.normals / np.maximum(room, 1e-3 * np.abs(core.normals) @ widths / len(room) + TINY)[:, None]
        rows = np.vstack([own * np.sqrt(min(len(widths) / len(room), 1)), rows])
    triangle = np.linalg.qr(rows * widths, mode="r")
    return np.vstack([triangle / widths, np.linalg.norm(np.linalg.inv(triangle), axis=1) * widths])


@helper
def has_entered(program: Any, targets: Any, work: Any) -> bool:
    """If so, `state` holds the law of the core."""
    for core in range(len(targets.cores)):
        if (
            _in_ellipsoid(program, targets, work, core)
            if targets.cores[core, IS_ELLIPSOID]
            else _in_polytope(program, targets, work, core)
        ):
            work.state[CORE_LAW] = targets.cores[core, LAW]
            return True
    return _in_paving(program, targets, work)


@inlined
def _along(program: Any, targets: Any, work: Any, core: int, facet: int) -> tuple[float, float, float]:
    """The row's value at the centre; how far the slack and rounding can move it; and how far the whole box can."""
    value = slack = box = 0.0
    rounding = (program.sizes[STATES] + 4) * 2.0**-52
    for axis in range(program.sizes[STATES]):
        weight, register = targets.normals[facet, axis], FIRST_STATE + axis
        offset = work.values[register, CENTRE] - targets.origins[core, axis]
        value += weight * offset
        slack += abs(weight) * (work.values[register, SLACK] + rounding * (abs(offset) + radius(work, register)))
        box += abs(weight) * radius(work, register)
    return value, slack * UP + TINY, box * UP


@helper
def _load_row(program: Any, targets: Any, work: Any, facet: int) -> None:
    """The row times the states' columns, in the free row of ONE."""
    image = work.forms[0]
    for column in range(np.uint64(work.state[USED])):
        image[column] = 0.0
    for axis in range(program.sizes[STATES]):
        weight, form = targets.normals[facet, axis], work.forms[FIRST_STATE + axis]
        for column in range(np.uint64(work.counts[FIRST_STATE + axis])):
            image[column] += weight * form[column]


@inlined
def _in_polytope(program: Any, targets: Any, work: Any, core: int) -> bool:
    """Begins at the facet that failed last, since it will most likely fail again."""
    first, count = targets.cores[core, FIRST_FACET], targets.cores[core, LAST_FACET] - targets.cores[core, FIRST_FACET]
    hint = work.state[HINT] - first if first <= work.state[HINT] < first + count else 0
    for place in range(hint, hint + count):
        facet = first + (place if place < count else place - count)
        value, slack, box = _along(program, targets, work, core, facet)
        room = (targets.offsets[facet] - value) / UP
        if slack < room and not slack + box < room:
            _load_row(program, targets, work, facet)
            box = spread_of(work.forms[0], program.sizes[BALL], work.state[USED])
        if not slack + box < room:
            work.state[HINT] = facet
            return False
    return True


@inlined
def _in_ellipsoid(program: Any, targets: Any, work: Any, core: int) -> bool:
    """By the triangle inequality, over the centre, the ellipsoid and each generator."""
    first, last = targets.cores[core, FIRST_FACET], targets.cores[core, LAST_FACET]
    squares, lengths, used = 0.0, work.importance, work.state[USED]
    for facet in range(first, last):
        value, slack, _ = _along(program, targets, work, core, facet)
        squares += (abs(value) + slack) ** 2
    if not squares < 1:
        return False
    for column in range(used):
        lengths[column] = 0.0
    for facet in range(first, last):
        _load_row(program, targets, work, facet)
        for column in range(used):
            lengths[0 if column < program.sizes[BALL] else column] += work.forms[0, column] ** 2
    total = np.sqrt(squares)
    for column in range(used):
        total += np.sqrt(lengths[column])
    return bool(total * UP * UP < targets.offsets[first])


@inlined
def _in_paving(program: Any, targets: Any, work: Any) -> bool:
    for axis in range(program.sizes[STATES]):
        centre, half = work.values[FIRST_STATE + axis, CENTRE], reach(work, FIRST_STATE + axis)
        if not (targets.hull[0, axis] <= centre - half and centre + half <= targets.hull[1, axis]):
            return False
    work.stack[0], height = 0, 1
    while height:
        height -= 1
        node = work.stack[height]
        if targets.is_full[node]:
            continue
        if not targets.child[node] or height + 2 > len(work.stack):
            return False
        register = FIRST_STATE + targets.axis[node]
        centre, half = work.values[register, CENTRE], reach(work, register)
        for side in range(2):
            if centre + half >= targets.cut[node] if side else centre - half <= targets.cut[node]:
                work.stack[height], height = targets.child[node] + side, height + 1
    return True
