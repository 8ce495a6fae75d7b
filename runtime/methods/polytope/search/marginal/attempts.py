"""When this search is called for, and what it tries in turn."""

import itertools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.polytope.rows import axis_row, moved
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.job import Job
from dsps.runtime.methods.polytope.programs.lp import cutting_cube
from dsps.runtime.methods.polytope.search.floating.projection import TooThin
from dsps.runtime.methods.polytope.search.iteration import Iterate
from dsps.runtime.methods.polytope.search.marginal.blocks import part_of, steered_blocks
from dsps.runtime.methods.polytope.search.marginal.equilibria import constant_axes, steady, steered_axes
from dsps.runtime.methods.polytope.search.marginal.exact import piece_of
from dsps.runtime.methods.polytope.search.marginal.iteration import Perturbation, TooNarrow, settled
from dsps.runtime.methods.polytope.search.marginal.scaling import ScaledProblem, frame_of
from dsps.runtime.methods.polytope.search.margins import Proved, proved, stage_seconds
from dsps.runtime.methods.polytope.search.outer import is_proved_empty
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate
from dsps.runtime.support.errors import SolveError

_MOST_VARIABLES, _MOST_MAPS = 10, 8
_ROOM = 1e-8  # for a controller in doubles
_INSET = Fraction(1, 2**10)  # of a constant state's range, where its end leaves no room and needs an input other than 0
_ATTEMPTS = (
    (Perturbation(2**12, 1e-7), Fraction(0)),
    (Perturbation(2**12), _INSET),
    (Perturbation(2**7, 1e-4), Fraction(0)),
)
_SECONDS, _ALL_SECONDS = 12.0, 24.0
_WIDENINGS = tuple(8**power for power in range(8))


class MarginalSet(NamedTuple):
    frame: ScaledProblem
    proved: Proved


def may_serve(start: FirstIterate) -> bool:
    """A quick test, that lists no equilibria."""
    system = start.system
    is_plain = system.has_controls and not (system.curved or system.has_guards or start.is_invented)
    if not (is_plain and system.size <= _MOST_VARIABLES and 0 < len(system.maps) <= _MOST_MAPS):
        return False
    return bool(constant_axes(system)) or is_cramped(ScaledProblem(system, list(start.rows), [], False))


def is_cramped(frame: ScaledProblem) -> bool:
    """Whether a margin leaves no equilibrium, at all or at an end of a constant state's range."""
    system = frame.system
    ends = [
        [axis_row(axis, side, end(point[axis] for point in frame.points), system.size)]
        for axis in sorted(constant_axes(system))
        for side, end in ((1, min), (-1, max))
    ]
    steered = steered_axes(system)
    rows = [moved(r, -_ROOM) if any(r.normal[axis] for axis in steered) else r for r in (*frame.rows, *system.inputs)]
    return any(
        is_proved_empty(system, [*cutting_cube(rows, system.open_sides), *own, *itertools.chain(*still)])
        for still in steady(system, frame.rows)
        for own in ends or [[]]
    )


def pinned(model: Model, frame: ScaledProblem) -> dict[str, Fraction]:
    """The states that rest only on a limit, and the controls that rest only at one value but 0, with those values."""
    system, found = frame.system, {}
    for points, (axis, variable) in itertools.product(frame.rests, enumerate(model.variables[: system.size])):
        values = {system.scaling.centre[axis] + system.scaling.radius[axis] * point[axis] for point in points}
        if len(values) == 1 and (values <= set(model.safe.limits[axis]) if axis < system.states else values != {0}):
            found[variable.name] = values.pop()
    return found


def search(job: Job, start: FirstIterate, frame: ScaledProblem) -> MarginalSet | None:
    system, names = frame.system, pinned(job.model, frame)
    held = [axis for axis, variable in enumerate(job.model.variables) if variable.name in names]
    if any(axis in held for own in held if own >= system.states for axis, _ in system.maps[0].columns[own]):
        return None  # only an input of 0 is exact
    whole = job.budget.part(min(job.budget.seconds_left * 0.9, stage_seconds(job, _ALL_SECONDS)))
    widenings = list(_WIDENINGS)
    for shake, inset in _ATTEMPTS:
        budget = whole.part(stage_seconds(job, _SECONDS))
        while widenings and not budget.stop_reason:
            frame = frame_of(job.model, start, widenings[0], inset)
            try:
                if found := _attempt(job._replace(budget=budget), frame, shake):
                    return MarginalSet(frame, found)
            except TooNarrow:
                widenings.pop(0)
                continue
            except (SolveError, NotProved, TooThin):
                pass  # a wider shake makes fewer facets
            break
    return None


def _attempt(job: Job, frame: ScaledProblem, shake: Perturbation) -> Proved | None:
    if not all(frame.rests):
        return None
    system = frame.system
    tables = [np.empty((0, system.size + 2))]
    for axes in steered_blocks(system, frame.rows):
        part = part_of(frame, axes)
        if part.rows:
            table = settled(part, shake if constant_axes(part.system) or is_cramped(part) else None, job.budget)
            tables.append(np.zeros((len(table), system.size + 2)))
            tables[-1][:, [*axes, -2, -1]] = table
    piece = piece_of(system, frame.rows, np.vstack(tables), frame.points, job.budget)
    return proved(job, system, Iterate(piece, "closed", 0))
