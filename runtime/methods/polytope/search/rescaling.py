"""A working scale that fits the maximal set, where the safe set's box or a control's range is far larger.

Tolerances and margins are relative to the scale, so in a box that stands for "no limit" they would swallow the set.
With no guards, the unit cube of every scaling here is proved to hold the maximal set, and each input that keeps a
state in it. So what holds on the cube still bounds the maximal set. With guards, nothing rests on the scale.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from dsps.compiler.algebra.limits import Box, is_bounded
from dsps.compiler.algebra.scaling import Scaling, scaling_near, scaling_of
from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import limits_of
from dsps.compiler.targets.affine import AffineSystem, Row, affine_system
from dsps.runtime.checkers.polytope.farkas import slack
from dsps.runtime.checkers.polytope.rows import as_floats, axis_row, moved, preimage, relaxed, size_bits
from dsps.runtime.methods.polytope.programs.lp import Polyhedron, cutting_cube
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

_WORTHWHILE = 30  # an axis is scaled anew if it shrinks by this factor
_BLUR = 1e-7  # by which rows are loosened, so that HiGHS sees a slab that is thinner than its tolerance
_ROOM = Fraction(101, 100)  # keeps the cube's sides off the maximal set
_FINEST = Fraction(1, 10**9)  # of an axis's centre, or of one unit; a set may shrink to a point for ever
_MOST_MAPS = 8  # any of them give a bound


class FirstIterate(NamedTuple):
    """Where an iteration begins."""

    system: AffineSystem
    rows: Sequence[Row]  # with their `outer` they hold all over the maximal set. They imply the safe set's planes
    steps: int = 0  # a state that breaks one of them can be driven out within so many steps
    is_invented: bool = False  # the cube is not known to hold the maximal set, so nothing bounds that from outside

    @property
    def is_rescaled(self) -> bool:
        return self.steps > 0 or self.is_invented


def rescaled(model: Model, start: FirstIterate, budget: Budget) -> FirstIterate:
    """Refits while one step's preimages shrink an axis."""
    tighter = refitted(model, start, budget)
    while tighter:
        start, tighter = tighter, refitted(model, tighter, budget)
    return start


def refitted(model: Model, start: FirstIterate, budget: Budget) -> FirstIterate | None:
    """In a scale that fits the rows and their preimages. None if that would gain little."""
    limits = limits_of((model.safe, *model.controls))
    old, whole = start.system.scaling, scaling_near(limits)
    if start.system.curved or start.system.open_sides or start.system.cuts_inputs or start.is_invented:
        return None
    if (box := _bounding_box(start, budget)) is None:
        return None
    sides = []
    for (low, high), centre, radius, widest in zip(box, old.centre, old.radius, whole.radius, strict=True):
        middle = centre + radius * (low + high) / 2
        half = max(radius * (high - low) / 2 * _ROOM, _FINEST * max(abs(middle), min(widest, Fraction(1))))
        (new_centre,), (new_radius,) = scaling_of(((middle - half, middle + half),))
        sides.append((new_centre, new_radius) if new_radius * _WORTHWHILE < radius else (centre, radius))
    if (scaling := Scaling(*zip(*sides, strict=True))) == old:
        return None
    system = affine_system(model, scaling)
    shrunk = [
        axis
        for axis in range(system.states)
        if scaling.radius[axis] != whole.radius[axis] or not is_bounded((limits[axis],))
    ]
    cube = [axis_row(axis, side, side, system.size) for axis in shrunk for side in (-1, 1)]
    return FirstIterate(system, [*cube, *cutting_cube(system.safe)], start.steps + 1)


def _bounding_box(start: FirstIterate, budget: Budget) -> Box | None:
    """Of the scaled states and controls from which a step can keep to the rows. None if none was proved."""
    size = start.system.size
    targets = [axis_row(axis, side, 0, size) for axis in range(size) for side in (-1, 1)]
    reaches = []
    for case in _cases(start):
        premises = [moved(row, _BLUR) for row in cutting_cube(case)]
        try:
            if found := _reaches(premises, targets, budget):
                reaches.append(found)
        except SolveError:  # out of time, or HiGHS gave up: the scale that there is stays sound
            return None
    if not reaches:
        return None
    farthest = list(map(max, zip(*reaches, strict=True)))
    return tuple((-low, high) for low, high in zip(farthest[::2], farthest[1::2], strict=True))


def _cases(start: FirstIterate) -> Iterator[list[Row]]:
    """Each state of the maximal set, with an input that keeps it there, meets all the rows of one case."""
    system = start.system
    groups = [[branch] for branch in system.branches] if system.has_guards else [list(system.branches)]
    for branches in groups:
        maps = [step for branch in branches for step in branch.maps][:_MOST_MAPS]
        guard = [row for branch in branches for row in branch.guard]
        preimages = [preimage(row, step) for row in start.rows for step in maps]
        yield [*relaxed([*start.rows, *system.inputs]), *guard, *relaxed(preimages)]


def _reaches(premises: Sequence[Row], targets: Sequence[Row], budget: Budget) -> list[Fraction] | None:
    """How far past each target the premises may go. HiGHS proposes multipliers, and the bound is exact for any."""
    size = len(targets[0].normal)
    polyhedron, reaches = Polyhedron(size, premises), []
    for target, normal in zip(targets, as_floats(targets, size)[0], strict=True):
        budget.require_time("a scale was found")
        if polyhedron.maximum(normal) == -math.inf:
            return None
        solution = polyhedron.solution()
        multipliers = list(zip(solution.rows.tolist(), solution.multipliers.tolist(), strict=True))
        if (found := slack(premises, multipliers, target)) is None:
            return None
        reaches.append(-found[0] * 2 ** size_bits(target))
    return reaches
