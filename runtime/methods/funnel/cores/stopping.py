"""States from which the plant can brake to a standstill wherever it is. `checkers/cores/stopping.py` has the lemma."""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores.stopping import DRIFTS, StoppingSet, shape_of_stop, stopping_set
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods import messages
from dsps.runtime.methods.funnel.cores.core import Core
from dsps.runtime.numerics.funnel.cores.targets import Stop, Target


class StoppingCore(Core):
    claims = ("under a stopping controller some states die away, and bound how far the others can go",)

    def __init__(self, model: Model, saved: dict[str, Any], law: BackupLaw | None) -> None:
        super().__init__(model, saved, law)
        self._shape = shape_of_stop(saved, len(self.rest))

    @cached_property
    def _proved(self) -> StoppingSet:
        """Its bounds are derived anew, and never saved."""
        try:
            return stopping_set(self.model, self.law, self._shape)
        except (ValueError, OverflowError) as error:
            raise NotProved(f"the core is damaged, or is of another model: {error}") from None

    def check(self) -> None:
        _ = self._proved

    def targets(self, laws: Sequence[BackupLaw], own: int) -> list[Target]:
        with suppress(NotProved):
            return [Stop(self._proved, own)]
        return []

    def notes(self) -> list[str]:
        names = self.model.state_names
        drifting = [name for name, role in zip(names, self._proved.roles, strict=True) if role == DRIFTS]
        return [messages.stops([names[axis] for axis in self._shape.decaying], drifting)]

    @property
    def held_axes(self) -> list[int]:
        return self._shape.decaying
