"""Proved bounds on the maximal set and on the inputs that keep it, where the model sets none.

With no guards, one step with one push of noise may be taken again and again. So each state of the maximal set, with
some inputs, meets the safe planes at every time of that run. HiGHS proposes a sum of those rows that bounds a variable,
and Arb bounds what the sum leaves over.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import flint
import numpy as np

from dsps.compiler.algebra.enclosed import from_arb, precision
from dsps.compiler.algebra.limits import End, Limits, is_bounded
from dsps.compiler.algebra.scaling import scaling_near
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine.form import AffineForm, AffineUpdate, BallMatrix, affine_form_of, matrix_of
from dsps.compiler.targets.affine.sets import Plane, faces_of
from dsps.runtime.methods.polytope.programs.lp import Polyhedron
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_BITS = 192
_MOST_STEPS = 4  # any of them give a bound
_LAST_TIME, _SPACING = 2**14, 4  # with no controls, each gap between the times is this share of the time so far
_CONTROLLED_TIMES = 40  # each brings the controls as new variables
_FAINT = 1e-9  # a row is of no use if its slopes are this small beside its constant, or its error this large


class StateBounds(NamedTuple):
    limits: Limits  # of the states, then the controls
    steps: int = 0  # a state beyond them can be driven out within so many


class _StateBound(NamedTuple):
    """side * x <= constant + leftover . |x|"""

    constant: Fraction
    leftover: list[Fraction]
    time: int


def confinement(model: Model, budget: Budget) -> StateBounds:
    form, bounds = affine_form_of(model), StateBounds(limits_of((model.safe, *model.controls)))
    planes = [plane for plane in form.safe.values() if plane]
    if len(planes) < len(form.safe):
        planes += faces_of(model.safe.limits)
    if not planes or any(guard.planes for mode in form.modes for guard in mode.guards):
        return bounds
    for step in [step for mode in form.modes if mode.guards for step in mode.steps][:_MOST_STEPS]:
        try:
            with precision(_BITS):
                bounds = bounds if is_bounded(bounds.limits) else _along(form, planes, step, bounds, model, budget)
        except SolveError:  # out of time, or HiGHS gave up
            break
    return bounds


def _along(
    form: AffineForm, planes: list[Plane], step: AffineUpdate, known: StateBounds, model: Model, budget: Budget
) -> StateBounds:
    states, later = len(model.states), limits_of(model.controls)
    horizon = states + (_CONTROLLED_TIMES if is_bounded(later) else 2)
    limits = (*known.limits, *later * (horizon - 1))
    timed = _steered_rows(form, planes, step, horizon) if later else _free_rows(planes, step)
    rows = [(time, row) for time, matrix in timed for row in matrix.tolist()]
    units, reaches = _reaches(rows, limits, budget)
    found = _resolved(reaches, limits, units)
    steps = max((reach.time for reach in reaches.values()), default=0)
    return known if found == limits else StateBounds(found[: len(known.limits)], max(known.steps, steps, 1))


def _balls(matrix: BallMatrix) -> Any:
    radii = flint.arb_mat(matrix.radius) * flint.arb(0, 1)
    return flint.arb_mat(matrix.middle) + radii


def _with_push(step: AffineUpdate) -> list[list[Any]]:
    """The matrix from (x, u, 1) to (x', 1)."""
    rows: list[list[Any]] = _balls(step.matrix).tolist()
    for group in map(_balls, step.noise):
        for axis, row in enumerate(rows):
            row[-1] += group[axis, 0]
    return [*rows, [0] * (len(rows[0]) - 1) + [1]]


def _free_rows(planes: list[Plane], step: AffineUpdate) -> Iterator[tuple[int, Any]]:
    """Over (x, 1), at each early time and at ever fewer late ones."""
    rows, leap = _balls(matrix_of(planes)), flint.arb_mat(_with_push(step))
    time, gap = 0, 1
    while time <= _LAST_TIME:
        yield time, rows
        if time > leap.nrows() and time >= 2 * gap * _SPACING:
            leap, gap = leap * leap, 2 * gap
        time, rows = time + gap, rows * leap


def _steered_rows(form: AffineForm, planes: list[Plane], step: AffineUpdate, horizon: int) -> Iterator[tuple[int, Any]]:
    """Over x, the controls of each time, and 1."""
    safe, advance = _balls(matrix_of(planes)), flint.arb_mat(_with_push(step))
    inputs = _balls(matrix_of(form.inputs)) if form.inputs else None
    states, controls = advance.nrows() - 1, advance.ncols() - advance.nrows()
    units = np.eye(states + horizon * controls + 1, dtype=int).tolist()
    now = flint.arb_mat([*units[:states], units[-1]])
    yield 0, safe * now
    for time in range(horizon):
        first = states + time * controls
        steered = flint.arb_mat([*now.tolist()[:-1], *units[first : first + controls], units[-1]])
        if inputs is not None:
            yield time + 1, inputs * steered
        now = advance * steered
        yield time + 1, safe * now


def _reaches(
    timed: Sequence[tuple[int, list[Any]]], limits: Limits, budget: Budget
) -> tuple[Floats, dict[tuple[int, int], _StateBound]]:
    """The units in which each variable is measured, and a bound for each infinite end that has one."""
    units = np.array(scaling_near(limits).radius, dtype=float)
    middle = np.array([[float(ball.mid()) for ball in row] for _, row in timed])
    radius = np.array([[float(ball.rad()) for ball in row] for _, row in timed])
    with np.errstate(all="ignore"):
        sizes = np.abs(middle[:, :-1] * units).max(axis=1)
        errors = (radius * np.r_[units, 1]).max(axis=1)
        is_clear = np.isfinite(sizes) & (errors < _FAINT * sizes) & (_FAINT * np.abs(middle[:, -1]) < sizes)
    kept = np.flatnonzero(is_clear).tolist()
    times, rows = [timed[index][0] for index in kept], [timed[index][1] for index in kept]
    middle, sizes = middle[kept], sizes[kept]
    normals, offsets = middle[:, :-1] * units / sizes[:, None], -middle[:, -1] / sizes
    polyhedron = _unlimited(normals, offsets)
    if polyhedron.maximum(np.zeros(len(units))) == -math.inf:  # any bound is then true, and looser rows give one
        rows = [[*row[:-1], -abs(row[-1]) - size] for row, size in zip(rows, sizes.tolist(), strict=True)]
        polyhedron = _unlimited(normals, np.abs(offsets) + 1)
    reaches = {}
    for axis, side in itertools.product(range(len(limits)), (-1, 1)):
        budget.require_time("the maximal set was bounded")
        target = side * np.eye(len(units))[axis]
        if isinstance(limits[axis][side > 0], Fraction) or math.isinf(polyhedron.maximum(target)):
            continue
        _, used, weights = polyhedron.solution()
        total = flint.arb_mat([(weights * units[axis] / sizes[used]).tolist()]) * flint.arb_mat([rows[i] for i in used])
        *slopes, constant = total.entries()
        leftover = [_upper(abs(slope - int(own))) for slope, own in zip(slopes, target, strict=True)]
        reaches[axis, side] = _StateBound(_upper(-constant), leftover, max(times[index] for index in used))
    return units, reaches


def _unlimited(normals: Floats, offsets: Floats) -> Polyhedron:
    size = normals.shape[1]
    polyhedron = Polyhedron(size, (), frozenset(itertools.product(range(size), (-1, 1))))
    polyhedron.add(normals, offsets)
    return polyhedron


def _upper(ball: Any) -> Fraction:
    return sum(from_arb(ball), Fraction(0))


def _resolved(reaches: dict[tuple[int, int], _StateBound], limits: Limits, units: Floats) -> Limits:
    """Let M be the largest of some variables, in their units. If each has |x| <= B + M / 2, then M <= 2 B."""
    sizes = {axis: Fraction(max(-low, high)) for axis, (low, high) in enumerate(limits) if is_bounded(((low, high),))}
    unit, none = [Fraction(value) for value in units.tolist()], [Fraction(0)] * len(limits)
    given = {
        (axis, side): _StateBound(side * end, none, 0)
        for axis, ends in enumerate(limits)
        for side, end in zip((-1, 1), ends, strict=True)
        if isinstance(end, Fraction)
    }
    known = reaches | given
    axes = {axis for axis in range(len(limits)) if (axis, -1) in known and (axis, 1) in known} - sizes.keys()

    def fixed(reach: _StateBound) -> Fraction:
        return reach.constant + sum(reach.leftover[other] * size for other, size in sizes.items())

    def share(reach: _StateBound) -> Fraction:
        return sum((reach.leftover[other] * unit[other] for other in axes), Fraction(0))

    def is_loose(axis: int, reach: _StateBound) -> bool:
        leaks = any(left and other not in axes and other not in sizes for other, left in enumerate(reach.leftover))
        return leaks or 2 * share(reach) > unit[axis]

    has_dropped = True
    while has_dropped:  # each variable that goes may loosen the others
        loose = {axis for axis in axes for side in (-1, 1) if is_loose(axis, known[axis, side])}
        axes -= loose
        has_dropped = bool(loose)
    largest = 2 * max((fixed(known[axis, side]) / unit[axis] for axis in axes for side in (-1, 1)), default=Fraction(0))

    def end(axis: int, side: int) -> End:
        if axis not in axes:
            return limits[axis][side > 0]
        return side * (fixed(known[axis, side]) + share(known[axis, side]) * max(largest, Fraction(0)))

    return tuple((end(axis, -1), end(axis, 1)) for axis in range(len(limits)))
