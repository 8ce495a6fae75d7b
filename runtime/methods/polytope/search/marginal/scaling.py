"""The scale and the first rows of a search for a plant that rests on a limit, or drifts."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from dsps.compiler.algebra.limits import as_box, is_bounded
from dsps.compiler.algebra.scaling import Scaling, scaling_of, short_above
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, Row, affine_system
from dsps.runtime.checkers.polytope.rows import Point, axis_row, matrix_of
from dsps.runtime.methods.polytope.programs.extent import restated
from dsps.runtime.methods.polytope.search.marginal.equilibria import constant_axes, drifting_axes, rests
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate

_FIRST_STEPS = 64  # a drifting state's first scale is what it can move in so many
_UNSEEN_STEPS = 200
_PAST_WINDOW = Fraction(1, 50)  # of its width, for a constant state; one that must match it gets twice that


class ScaledProblem(NamedTuple):
    system: AffineSystem
    rows: list[Row]
    rests: list[list[Point]]  # for each steady disturbance
    is_cut: bool  # a state that does not drift was given a bound

    @property
    def points(self) -> list[Point]:
        return sorted({point for own in self.rests for point in own})


def frame_of(model: Model, start: FirstIterate, widening: int = 1, inset: Fraction = Fraction(0)) -> ScaledProblem:
    """Its cube holds the start's, but for the open sides. Constant states give up the share `inset` of their range."""
    old = start.system
    drifting = sorted(drifting_axes(old) & {axis for axis, _ in old.open_sides})
    box = [_range(model, old, axis) for axis in range(old.size)]
    cuts = [(axis, side) for axis, side in sorted(old.open_sides) if axis not in drifting]
    scaling = _scaling(old, box, drifting, widening)
    system = affine_system(model, scaling, old.open_sides)._replace(cuts_inputs=old.cuts_inputs)
    rows = [restated(row, old, system)._replace(outer=None) for row in start.rows if row not in old.safe]
    rows += system.safe
    for axis, side in cuts:
        end = (box[axis][side > 0] - scaling.centre[axis]) / scaling.radius[axis]
        rows.append(axis_row(axis, side, end, system.size)._replace(outer=None))
    found = rests(system, rows)
    if all(found) and (matched := list(_matched(system, found, inset))):
        rows += [row for row in matched if row[:2] not in [other[:2] for other in rows]]
        found = rests(system, rows)
    return ScaledProblem(system, rows, found, bool(cuts))


def _range(model: Model, old: AffineSystem, axis: int) -> tuple[Fraction, Fraction]:
    """That of the start, with a bound just past the window on each open side."""
    centre, radius = old.scaling.centre[axis], old.scaling.radius[axis]
    if axis >= old.states:
        return centre - radius, centre + radius
    seen = (model.safe.window or ())[axis : axis + 1]
    ((low, high),) = as_box(seen) if seen and is_bounded(seen) else (_default_window(old, centre),)
    room = (high - low) * _PAST_WINDOW * (1 if axis in constant_axes(old) else 2)
    least, most = model.safe.limits[axis]
    return (
        low - room if (axis, -1) in old.open_sides else Fraction(max(least, centre - radius)),
        high + room if (axis, 1) in old.open_sides else Fraction(min(most, centre + radius)),
    )


def _default_window(system: AffineSystem, centre: Fraction) -> tuple[Fraction, Fraction]:
    """Stands for a window: as far as the controls can take a state in some hundreds of steps."""
    pushes = abs(matrix_of(system.maps[0], system.states))[:, system.states : system.size].sum(axis=1)
    moves = (Fraction(push) * radius for push, radius in zip(pushes, system.scaling.radius, strict=False))
    reach = short_above(_UNSEEN_STEPS * max(moves) or Fraction(1))
    return centre - reach, centre + reach


def _scaling(
    old: AffineSystem, box: Sequence[tuple[Fraction, Fraction]], drifting: list[int], widening: int
) -> Scaling:
    """A control is centred on 0, and so is a state with an enclosed coefficient: errors then vanish at rest."""
    enclosed = {axis for step in old.maps for axis, error in enumerate(step.column_errors) if error}
    centres, radii = map(list, scaling_of(tuple(box)))
    for axis, (low, high) in enumerate(box):
        if (axis >= old.states or axis in enclosed) and low <= 0 <= high:
            centres[axis], radii[axis] = Fraction(0), short_above(max(-low, high) or Fraction(1))
    slopes = abs(matrix_of(old.maps[0], old.states))
    slopes[:, drifting] = 0
    spans = [*(float(radius / before) for radius, before in zip(radii, old.scaling.radius, strict=True)), 1.0]
    moves = [Fraction(slopes[axis] @ spans) * old.scaling.radius[axis] for axis in drifting]
    for axis in drifting:  # one radius for all, so that rounding keeps a difference of two a difference
        sides = [side for side in (-1, 1) if (axis, side) not in old.open_sides]
        centres[axis] = box[axis][sides[0] > 0] if sides else Fraction(0)
        radii[axis] = short_above(_FIRST_STEPS * max(moves) or Fraction(1)) * widening
    return Scaling(tuple(centres), tuple(radii))


def _matched(system: AffineSystem, found: list[list[Point]], inset: Fraction) -> Iterator[Row]:
    """A constant state keeps to the values with an equilibrium. The iteration would only tend to these rows."""
    for axis in sorted(constant_axes(system)):
        low = max(min(point[axis] for point in own) for own in found)
        high = min(max(point[axis] for point in own) for own in found)
        for side, end in ((-1, low), (1, high)):
            yield axis_row(axis, side, end - side * inset * (high - low), system.size)._replace(outer=None)
