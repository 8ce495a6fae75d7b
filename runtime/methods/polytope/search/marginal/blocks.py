"""The parts of a plant that share no state, control or limit. Each can be iterated alone, in few dimensions."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from dsps.compiler.algebra.scaling import Scaling
from dsps.compiler.targets.affine import AffineSystem, Branch, Map, Push, Row
from dsps.runtime.methods.polytope.search.marginal.scaling import ScaledProblem


def steered_blocks(system: AffineSystem, rows: Sequence[Row]) -> Iterator[list[int]]:
    """The variables of each part that has both a state and a control."""
    used = np.array([[bool(a) for a in row.normal] for row in (*rows, *system.inputs)]).reshape(-1, system.size)
    links = used.T @ used
    for step in system.maps:
        for axis, column in enumerate(step.columns[:-1]):
            links[axis, [own for own, _ in column]] = True
    count, labels = connected_components(links, directed=False)
    for axes in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        if axes[0] < system.states <= axes[-1]:
            yield axes


def part_of(frame: ScaledProblem, axes: list[int]) -> ScaledProblem:
    """Without the errors of enclosed numbers."""
    system, places = frame.system, {axis: place for place, axis in enumerate(axes)}

    def pushes(whole: Iterable[Push]) -> tuple[Push, ...]:
        return tuple(tuple((places[axis], a) for axis, a in push if axis in places) for push in whole)

    def rows(whole: Iterable[Row]) -> tuple[Row, ...]:
        own = (row._replace(normal=tuple(row.normal[axis] for axis in axes)) for row in whole)
        return tuple(row for row in own if any(row.normal))

    maps = tuple(
        Map(pushes(step.columns[axis] for axis in (*axes, -1)), tuple(map(pushes, step.noise)), step.denominator)
        for step in system.maps
    )
    part = AffineSystem(
        sum(axis < system.states for axis in axes),
        Scaling(*(tuple(values[axis] for axis in axes) for values in system.scaling)),
        rows(system.safe),
        (),
        rows(system.inputs),
        (Branch("", (), (), maps),),
        frozenset((places[axis], side) for axis, side in system.open_sides if axis in places),
    )
    rests = [[tuple(point[axis] for axis in axes) for point in own] for own in frame.rests]
    return ScaledProblem(part, list(rows(frame.rows)), rests, frame.is_cut)
