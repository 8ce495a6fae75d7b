"""The set that `funnel` proves: cores, backup laws, and the states from which every run enters a core."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dsps.compiler.intervals.arithmetic import round_up
from dsps.compiler.intervals.roundoff import EPSILON
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import Law
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cores import EllipsoidCore, PolytopeCore, shape_of
from dsps.runtime.checkers.cores.turning import turned, turned_axes
from dsps.runtime.checkers.frame import frame_of
from dsps.runtime.numerics.funnel.cores.targets import Core
from dsps.runtime.numerics.funnel.engine import Backup, Funnel
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget


@dataclass(frozen=True, eq=False)
class Basin:
    model: Model
    widths: Floats  # of the safe set's box, or of what stands for it
    steps: int
    cores: list[dict[str, Any]] = field(default_factory=list)  # as saved; the largest first
    core_laws: list[int] = field(default_factory=list)  # under which each is invariant; 0 with no controls
    laws: list[Law] = field(default_factory=list)
    paving: Floats | None = None  # (k, n, 2): one box or more, whose union is invariant
    return_steps: int = 0  # if not 0, the paving is not invariant, but its runs are back in it within so many
    core_volume: Volume = field(default=Volume(0.0))  # of the largest core
    stable_rests: Floats | None = None  # that got no core

    @property
    def is_empty(self) -> bool:
        return not self.cores and self.paving is None

    @cached_property
    def shapes(self) -> list[PolytopeCore | EllipsoidCore]:
        return [shape_of(saved, len(self.widths)) for saved in self.cores]

    @cached_property
    def union(self) -> BoxUnion:
        boxes = np.empty((0, len(self.widths), 2)) if self.paving is None else self.paving
        return BoxUnion(boxes, frame_of(self.model.safe.box))

    @cached_property
    def funnel(self) -> Funnel:
        cores = [
            copy
            for saved, shape, law in zip(self.cores, self.shapes, self.core_laws, strict=True)
            for copy in _on_both_sides(_target(shape, law), self.model, turned_axes(self.model, saved))
        ]
        backups = [Backup(law.expressions(self.model), law.saturation) for law in self.laws]
        paving = None if self.paving is None else self.union
        return Funnel(self.model, cores, self.widths, self.steps, backups, paving)

    @property
    def rests(self) -> Floats:
        """A state well inside each core. A paving has one only where there is no other core."""
        if self.cores or self.paving is None:
            return np.array([shape.rest for shape in self.shapes])
        return np.asarray(largest_box(self.paving).mean(axis=1)[None])

    def returns(self, budget: Budget | None = None) -> bool:
        """Whether each run from the paving stays safe until it is in the paving again, a step or more later."""
        if self.paving is None:
            return False
        alone = replace(self, steps=self.return_steps, cores=[], core_laws=[]).funnel
        passage = alone.follow(self.paving[:, :, 0], self.paving[:, :, 1], budget)
        return bool((passage.is_proved & (passage.steps > 0)).all())

    def closed_models(self) -> list[Model]:
        """One for each core."""
        return [
            turned(self.laws[law].closing(self.model) if self.laws else self.model, turned_axes(self.model, saved))
            for saved, law in zip(self.cores, self.core_laws, strict=True)
        ]


def largest_box(boxes: Floats) -> Floats:
    return np.asarray(boxes[np.diff(boxes).prod(axis=1).argmax()])


def _target(shape: PolytopeCore | EllipsoidCore, law: int) -> Core:
    if isinstance(shape, EllipsoidCore):
        return Core(shape.matrix, None, shape.centre, shape.centre, law)
    return Core(shape.A, shape.b, np.zeros(len(shape.rest)), shape.rest, law)


def _on_both_sides(core: Core, model: Model, axes: list[int]) -> list[Core]:
    """A core across a seam, and its copy a turn lower, shrunk by the rounding of that turn."""
    copies = [core]
    for axis, (width, radius) in ((each.axis, each.turn) for each in model.periodic if each.axis in axes):
        turn = float(width) * np.eye(len(core.origin))[axis]
        doubt = 2 * round_up(radius) + 2.0**-50 * (turn[axis] + abs(core.origin[axis]))
        for copy in copies[:]:
            lower = copy._replace(origin=copy.origin - turn, inner=copy.inner - turn)
            moves = np.abs(copy.normals[:, axis]) * doubt
            if copy.offsets is None:
                copies.append(lower._replace(bound=copy.bound - 2 * float(moves.sum()) - EPSILON))
            else:
                copies.append(lower._replace(offsets=np.nextafter(copy.offsets - moves, -np.inf)))
    return copies
