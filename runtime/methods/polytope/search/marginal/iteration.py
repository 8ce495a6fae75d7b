"""The backward iteration in doubles with no margin on the states, which a plant that rests on a limit cannot spare.

Each input is taken to be off by a small share of itself instead. That leaves a controller in doubles a range of inputs
in proportion to their size, and leaves an input of 0 exact.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dsps.compiler.intervals.work_clock import spend
from dsps.compiler.targets.affine import AffineSystem, Branch, Map, Push
from dsps.runtime.checkers.polytope.corners import supports
from dsps.runtime.checkers.polytope.rows import excess
from dsps.runtime.methods.polytope.search.floating import doubles
from dsps.runtime.methods.polytope.search.floating.doubles import OFFSET
from dsps.runtime.methods.polytope.search.floating.drift import control_ranges
from dsps.runtime.methods.polytope.search.floating.projection import Hulls, Projection
from dsps.runtime.methods.polytope.search.marginal.equilibria import drifting_axes, steered_axes
from dsps.runtime.methods.polytope.search.marginal.scaling import ScaledProblem
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_MOST_STEPS = 5000
_SETTLED, _SLACK = 1e-11, 1e-12
_MARGIN = 1e-8  # where there is room for one
_SPACING = 1.08  # of the steps at which the cut is measured
_PATIENCE, _LEADS, _LEAP = 16, 4, 256  # after so many steps, so many of the deepest cuts are followed so far ahead


class Perturbation(NamedTuple):
    """Each input is off by one part in `parts`."""

    parts: int
    tilt: float = 0.0  # a margin, per unit of the distance from the limits at rest, for room where an input is 0


class TooNarrow(Exception):
    """A drifting state needs more room than its scale gives."""


def settled(frame: ScaledProblem, shake: Perturbation | None, budget: Budget) -> Floats:
    """The facets that the iteration adds to the frame's. With no shake it keeps a margin. Raises SolveError."""
    states, margin = frame.system.states, 0.0 if shake else _MARGIN
    _require_room(frame, doubles.table_of(frame.rows, frame.system.size))
    maps = _with_input_error(frame.system, shake.parts) if shake else frame.system.maps
    system = frame.system._replace(branches=(Branch("", (), (), tuple(maps)),))
    projection, hulls = Projection(system, frame.rows, _SLACK), Hulls(states)
    table, measured, tilted = projection.start, 0, _tilting(frame, shake.tilt if shake else 0.0)
    for step in range(1, _MOST_STEPS):
        budget.require_time("the iteration ended")
        before, table = table, projection.before(table, margin)
        table[len(projection.start) :] = tilted(table[len(projection.start) :])
        if step < _SPACING * measured:
            continue
        measured, hull = step, hulls.of(before, _SLACK)
        budget.report(f"step {step}, {len(table)} rows")
        _require_room(frame, before[hull.facets])
        depths = supports(table[:, :states], hull.corners) - table[:, OFFSET]
        if depths.max() <= max(_SETTLED, margin / 2):
            return np.asarray(before[hull.facets[hull.facets >= len(projection.start)]])
        if step >= _PATIENCE:
            deepest = table[np.argsort(-depths, kind="stable")[:_LEADS]]
            table = np.vstack([table, _lookahead_rows(system, deepest, tilted, margin)])
        kept = hulls.of(table, _SLACK).facets
        table = np.vstack([projection.start, table[kept[kept >= len(projection.start)]]])
    raise SolveError("the iteration does not end")


def _tilting(frame: ScaledProblem, tilt: float) -> Callable[[Floats], Floats]:
    """Moves in each row that a control can act on, but not where the plant rests."""
    system, points = frame.system, frame.points
    limits = [row for row in frame.rows if not any(excess(row, point) for point in points)]
    change = tilt * doubles.table_of(limits, system.size).sum(axis=0)
    steered = sorted(steered_axes(system))
    return lambda table: table - np.outer(table[:, steered].any(axis=1), change)


def _lookahead_rows(system: AffineSystem, rows: Floats, tilted: Callable[[Floats], Floats], margin: float) -> Floats:
    """Where the controls can meet each row later on, doing their best for it alone: a long braking, with no hulls."""
    steps, (lowest, highest) = [doubles.step_of(step, system.states) for step in system.maps], control_ranges(system)
    found = []
    for _ in range(_LEAP):
        spend(5e-5 * len(steps))
        pulled = np.array([doubles.pulled_back(rows, step) for step in steps])
        slopes = pulled[..., system.states : system.size]
        pulled[..., OFFSET:] -= np.minimum(slopes * lowest, slopes * highest).sum(axis=2, keepdims=True)
        slopes[:] = 0
        rows = tilted(doubles.normalised(pulled[pulled[..., OFFSET].argmin(axis=0), np.arange(len(rows))]))
        rows[:, OFFSET] -= 2 * margin
        found.append(rows)
    return np.vstack(found)


def _require_room(frame: ScaledProblem, table: Floats) -> None:
    """Whatever the other states are, the drifting ones must be able to meet each row within the unit cube."""
    system = frame.system
    slopes = np.abs(table[:, : system.states])
    reach = slopes[:, sorted(drifting_axes(system) & dict(system.open_sides).keys())].sum(axis=1)
    if ((reach > 1e-9) & (slopes.sum(axis=1) - reach - table[:, OFFSET] > reach)).any():
        raise TooNarrow


def _with_input_error(system: AffineSystem, parts: int) -> list[Map]:
    """With each input too large or too small by one part in so many."""

    def times(push: Push, factor: int) -> Push:
        return tuple((axis, amount * factor) for axis, amount in push)

    def shaken(step: Map, signs: Sequence[int]) -> Map:
        factors = [*[parts] * system.states, *(parts + sign for sign in signs), parts]
        noise = tuple(tuple(times(push, parts) for push in group) for group in step.noise)
        return Map(tuple(map(times, step.columns, factors)), noise, step.denominator * parts)

    choices = list(itertools.product((-1, 1), repeat=system.size - system.states))
    return [shaken(step, signs) for step in system.maps for signs in choices]
