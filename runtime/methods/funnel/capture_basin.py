"""The set that `funnel` proves: cores, backup controllers, and the states from which every trajectory enters a core."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.box_union import BoxUnion
from dsps.runtime.checkers.cell_grid import cell_grid_of
from dsps.runtime.methods.funnel.cores import Core
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.funnel.engine import Funnel, Planning, TubeResults
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget


@dataclass(frozen=True, eq=False)
class CaptureBasin:
    model: Model
    widths: Floats  # of the safe set's box, or of what stands for it
    steps: int
    cores: list[Core] = field(default_factory=list)  # the largest first
    core_laws: list[int] = field(default_factory=list)  # under which each is invariant; 0 with no controls
    laws: list[BackupLaw] = field(default_factory=list)
    paving: Floats | None = None  # (k, n, 2): one box or more, whose union is invariant
    return_steps: int = 0  # if not 0, the paving is not invariant, but its runs are back in it within so many
    core_volume: Volume = field(default=Volume(0.0))  # of the largest core
    stable_rests: Floats | None = None  # that got no core
    planning: Planning | None = None
    safe_box: Floats | None = None  # (n, 2): proved by the funnel, where no core has an explicit form
    switching: Model | None = None  # the user's, if `model` is its averaged one

    @property
    def is_empty(self) -> bool:
        return not self.cores and self.paving is None

    @cached_property
    def union(self) -> BoxUnion:
        boxes = np.empty((0, len(self.widths), 2)) if self.paving is None else self.paving
        return BoxUnion(boxes, cell_grid_of(extent_of(self.model.safe)))

    @cached_property
    def funnel(self) -> Funnel:
        owners = zip(self.cores, self.core_laws, strict=True)
        targets = [target for core, law in owners for target in core.targets(self.laws, law)]
        paving = None if self.paving is None else self.union
        funnel = Funnel(self.model, targets, self.widths, self.steps, self.laws, paving, self.planning)
        # A filter needs to know which law brings a state back.
        return funnel.leaving_paving() if self.return_steps and self.laws else funnel

    @property
    def rests(self) -> Floats:
        """A state well inside each core. A paving has one only where there is no other core."""
        if self.cores or self.paving is None:
            return np.array([core.rest for core in self.cores])
        return np.asarray(largest_box(self.paving).mean(axis=1)[None])

    def dynamics_like(self, dynamics: Dynamics) -> Dynamics:
        """The user's, averaged if its own model is."""
        return Dynamics(replace(self.model, safe=dynamics.model.safe)) if self.switching else dynamics

    def with_law(self, law: BackupLaw) -> "CaptureBasin":
        return replace(self, laws=[*self.laws, law])

    def with_core(self, core: Core, volume: Volume | None = None) -> "CaptureBasin":
        """And its law, as the last. A core with no explicit form has no volume."""
        index, basin = len(self.laws), self.with_law(core.law) if core.law else self
        if volume is None or (self.cores and volume.value <= self.core_volume.value):
            return replace(basin, cores=[*self.cores, core], core_laws=[*self.core_laws, index])
        return replace(basin, cores=[core, *self.cores], core_laws=[index, *self.core_laws], core_volume=volume)

    def returns(self, budget: Budget | None = None) -> bool:
        """Whether each run from the paving stays safe until it is in the paving again, a step or more later."""
        return self.paving is not None and bool(self.ways_back(self.paving, budget).is_proved.all())

    def ways_back(self, cells: Floats, budget: Budget | None) -> TubeResults:
        """To the paving or a core, under the first law or a core's own."""
        alone = replace(self, steps=self.return_steps, planning=None).funnel.leaving_paving()
        return alone.follow(cells[:, :, 0], cells[:, :, 1], budget, range(1))


def largest_box(boxes: Floats) -> Floats:
    return np.asarray(boxes[np.diff(boxes).prod(axis=1).argmax()])
