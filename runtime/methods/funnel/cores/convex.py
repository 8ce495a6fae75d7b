"""A polytope or an ellipsoid that no step leaves, about one equilibrium. `funnel.convex` searches for it."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
import sympy

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores import EllipsoidCore, PolytopeCore, check_core, converges, shape_of
from dsps.runtime.checkers.cores.seam_shift import turned, turned_axes
from dsps.runtime.checkers.cores.shapes import axes_of
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex import find_cores
from dsps.runtime.methods.funnel.convex.finder import FoundCores
from dsps.runtime.methods.funnel.convex.volumes import volume_of
from dsps.runtime.methods.funnel.cores.core import Core
from dsps.runtime.numerics.funnel.cores.targets import Convex, Target
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_FOR_ROUNDING = 1e-9
_INSCRIBED = 1 - 1e-6  # keeps a box inside an ellipsoid through the rounding of its rows


class ConvexCore(Core):
    """It has no bound on its `free` states, which nothing reads.

    It is proved for the plant in which each step sets those to 0. So its slice at 0 is invariant, whatever they are.
    """

    claims = ("each core lies in the safe set", "no step leaves a core, under any mode or disturbance")

    def __init__(self, model: Model, saved: dict[str, Any], law: BackupLaw | None) -> None:
        super().__init__(model, saved, law)
        self._free, self._turned = axes_of(saved, "free", len(self.rest)), turned_axes(model, saved)
        self.shape = _slice(shape_of(saved, len(self.rest)), self._free)

    @property
    def held_axes(self) -> list[int]:
        return [axis for axis in range(len(self.rest)) if axis not in self._free]

    def check(self) -> None:
        check_core(self._closed(), self.saved)

    def converges(self) -> bool:
        return not self._free and converges(self._closed(), self.saved)

    def _closed(self) -> Model:
        closed = self.law.closing(self.model) if self.law else self.model
        if not set(self._free) <= set(free_axes(closed) if self._free else ()):
            raise NotProved("a core leaves a state free that something reads")
        return turned(_zeroed(closed, self._free), self._turned)

    def targets(self, laws: Sequence[BackupLaw], own: int) -> list[Target]:
        """Across a seam, also its copy a turn lower, shrunk by the rounding of that turn."""
        shape, size = self.shape, len(self.rest)
        if isinstance(shape, EllipsoidCore):
            copies = [Convex(shape.matrix, None, shape.centre, shape.centre, own)]
        else:
            copies = [Convex(shape.A, shape.b, np.zeros(size), shape.rest, own)]
        for axis, (width, radius) in (
            (each.axis, each.turn) for each in self.model.periodic if each.axis in self._turned
        ):
            turn = float(width) * np.eye(size)[axis]
            doubt = 2 * round_up(radius) + 4 * EPSILON * (turn[axis] + abs(copies[0].origin[axis]))
            for copy in copies[:]:
                lower = copy._replace(origin=copy.origin - turn, inner=copy.inner - turn)
                moves = np.abs(copy.normals[:, axis]) * doubt
                if copy.offsets is None:
                    copies.append(lower._replace(bound=copy.bound - 2 * float(moves.sum()) - EPSILON))
                else:
                    copies.append(lower._replace(offsets=np.nextafter(copy.offsets - moves, -np.inf)))
        return list(copies)

    def halfspaces(self) -> tuple[Floats, Floats]:
        """For an ellipsoid, a box inside."""
        if isinstance(shape := self.shape, PolytopeCore):
            room = shape.b - shape.A @ shape.rest  # a controller needs some of it for rounding
            return shape.A, shape.b - _FOR_ROUNDING * room if self.model.controls else shape.b
        normals, size = np.vstack([shape.matrix, -shape.matrix]), len(self.rest)
        rounding = (size + 2) * 4 * EPSILON * np.abs(normals) @ np.abs(shape.centre)
        return normals, normals @ shape.centre + _INSCRIBED / np.sqrt(size) - rounding


def free_axes(model: Model) -> list[int]:
    """Neither the plant nor the safe set reads them: a distance along a road, or a clock."""
    limited, periodic = symbols_in(model.safe.condition), {each.axis for each in model.periodic}
    motion = Motion(model)
    unread = motion.unread | (motion.constant - set().union(*motion.reads) - motion.in_conditions)
    return [axis for axis in sorted(unread - periodic) if model.states[axis].symbol not in limited]


def search_convex(
    model: Model, law: BackupLaw | None, budget: Budget, guess: Floats | None, effort: float = 1.0
) -> FoundCores:
    """About the state `guess`, or else where simulated trajectories end."""
    closed = law.closing(model) if law else model
    free = free_axes(closed)
    held = [axis for axis in range(len(model.states)) if axis not in free]
    guesses = None if guess is None else np.where(np.isin(range(len(guess)), free), 0.0, guess)[None]
    found = find_cores(_zeroed(closed, free), budget, guesses, effort)
    if not free:
        return found
    saved = [{**core, "free": free} for core in found.saved if not np.any(np.take(core["rest"], free))]
    sides = model.safe.window or model.safe.limits
    stretch = float(np.prod([float(sides[axis][1] - sides[axis][0]) for axis in free]))
    slices = [volume_of(_within(ConvexCore(model, core, law).shape, held), budget) for core in saved]
    volumes = [Volume(value * stretch, error and error * stretch) for value, error in slices]
    return found._replace(saved=saved, volumes=volumes)


def _zeroed(model: Model, free: list[int]) -> Model:
    if not free:
        return model

    def replaced(values: Sequence[Any], other: Any) -> tuple[Any, ...]:
        return tuple(other if axis in free else value for axis, value in enumerate(values))

    safe, side = model.safe, (Fraction(-1), Fraction(1))
    modes = tuple(replace(mode, updates=replaced(mode.updates, sympy.S.Zero)) for mode in model.modes)
    return replace(model, modes=modes, safe=replace(safe, window=replaced(safe.window or safe.limits, side)))


def _slice(shape: PolytopeCore | EllipsoidCore, free: list[int]) -> PolytopeCore | EllipsoidCore:
    if shape.rest[free].any():
        raise ValueError("a core's `rest` is not 0 in a free state")
    is_held = ~np.isin(range(len(shape.rest)), free)
    if isinstance(shape, EllipsoidCore):
        return shape._replace(matrix=shape.matrix * is_held)
    matters = (shape.A * is_held).any(axis=1) | (shape.b < 0) | (not free)
    return shape._replace(A=(shape.A * is_held)[matters], b=shape.b[matters])


def _within(shape: PolytopeCore | EllipsoidCore, axes: list[int]) -> PolytopeCore | EllipsoidCore:
    if isinstance(shape, EllipsoidCore):
        return EllipsoidCore(shape.centre[axes], np.asarray(np.linalg.qr(shape.matrix[:, axes], mode="r")))
    return PolytopeCore(shape.A[:, axes], shape.b, shape.rest[axes])
