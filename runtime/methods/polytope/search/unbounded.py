"""Where to start if the safe set or a control has no box."""

from fractions import Fraction

from dsps.compiler.algebra.limits import End, Limits, is_bounded
from dsps.compiler.algebra.scaling import scaling_near
from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import AffineSystem, affine_system
from dsps.compiler.targets.affine.form import affine_form_of
from dsps.compiler.targets.affine.parts import Sides
from dsps.compiler.targets.affine.sets import ZERO
from dsps.dsl import ModelError
from dsps.runtime.checkers.polytope.rows import axis_row
from dsps.runtime.methods.polytope.programs.lp import cutting_cube
from dsps.runtime.methods.polytope.search.first_iterates import circumscribed
from dsps.runtime.methods.polytope.search.rescaling import FirstIterate
from dsps.runtime.methods.polytope.search.state_bounds import StateBounds

_FAR = 100  # an invented bound, in guessed scales: any further, and the margins would swallow the set's detail
_ROOM = Fraction(1, 100)  # of a proved range, which keeps the cube's sides off the maximal set
_FINEST = Fraction(1, 10**6)  # of a guessed scale; a proved range may be a point


def proved_start(model: Model, bounds: StateBounds) -> FirstIterate | None:
    """Its cube holds the maximal set, and is open where no bound is known. None if no proof could be that open."""
    states, limits = len(model.states), _with_room(model, bounds.limits)
    open_sides = _open_sides(limits[:states])
    try:
        system = _system(model, (*limits[:states], *_cut(model, limits)[states:]), open_sides, bounds)
    except ModelError:
        return None
    if open_sides and system.curved:
        return None
    found = sorted(_open_sides(model.safe.limits) - open_sides)
    cube = [axis_row(axis, side, side, system.size) for axis, side in found]
    return FirstIterate(system, [*cube, *circumscribed(model, system)], bounds.steps)


def invented_start(model: Model, bounds: StateBounds) -> FirstIterate:
    """A large box, which stays open only in the states that nothing observes."""
    states, limits = len(model.states), _with_room(model, bounds.limits)
    hidden = set() if _is_surveyed(model) else _unobserved(model)
    open_sides = frozenset((axis, side) for axis, side in _open_sides(limits[:states]) if axis in hidden)
    system = _system(model, _cut(model, limits), open_sides, bounds)
    invented = sorted(_open_sides(model.safe.limits) - open_sides)
    cube = [axis_row(axis, side, side, system.size)._replace(outer=None) for axis, side in invented]
    return FirstIterate(system, [*cube, *cutting_cube(system.safe)], is_invented=True)


def _system(model: Model, limits: Limits, open_sides: Sides, bounds: StateBounds) -> AffineSystem:
    system = affine_system(model, scaling_near(limits), open_sides)
    return system._replace(cuts_inputs=not is_bounded(bounds.limits[system.states :]))


def _open_sides(limits: Limits) -> Sides:
    return frozenset(
        (axis, side)
        for axis, ends in enumerate(limits)
        for side, end in zip((-1, 1), ends, strict=True)
        if not isinstance(end, Fraction)
    )


def _with_room(model: Model, limits: Limits) -> Limits:
    given = (*model.safe.limits, *(side for region in model.controls for side in region.limits))
    sides: list[tuple[End, End]] = []
    for own, ends, guess in zip(given, limits, scaling_near(given).radius, strict=True):
        low, high = min(ends), max(ends)  # they cross only if the maximal set is empty
        room = 0 if own == ends else max((high - low) * _ROOM, guess * _FINEST)
        sides.append((low - room, high + room))
    return tuple(sides)


def _cut(model: Model, limits: Limits) -> Limits:
    """With a far end for each infinite one, that leaves the window inside. A survey keeps near the window."""
    window = model.safe.window or ()
    sides: list[tuple[End, End]] = []
    for axis, ((low, high), centre, radius) in enumerate(zip(limits, *scaling_near(limits), strict=True)):
        seen = [2 * abs(end - centre) for side in window[axis : axis + 1] for end in side if isinstance(end, Fraction)]
        reach = max(seen) if len(seen) == 2 and _is_surveyed(model) else max([_FAR * radius, *seen])
        sides.append(
            (
                low if isinstance(low, Fraction) else centre - reach,
                high if isinstance(high, Fraction) else centre + reach,
            )
        )
    return tuple(sides)


def _is_surveyed(model: Model) -> bool:
    """Under guards or in a curved safe set, the search starts from simulated runs."""
    form = affine_form_of(model)
    return None in form.safe.values() or any(guard.planes for mode in form.modes for guard in mode.guards)


def _unobserved(model: Model) -> set[int]:
    """The states on which no safe plane depends, at any time."""
    form, axes = affine_form_of(model), set(range(len(model.states)))
    planes = [plane for plane in form.safe.values() if plane]
    matrices = [matrix for mode in form.modes for step in mode.steps for matrix in step.matrix]
    fresh = {axis for axis in axes for plane in planes if plane[axis] != ZERO}
    while fresh:
        axes -= fresh
        fresh = {axis for axis in axes if any(matrix[row, axis] for matrix in matrices for row in fresh)}
    return axes
