"""What every kind of core has."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores.shapes import numbers
from dsps.runtime.numerics.funnel.cores.targets import Target
from dsps.runtime.numerics.funnel.engine import Funnel
from dsps.runtime.support.arrays import Floats


class Core(ABC):
    """States from which the plant is safe forever, under its law if the plant has controls. `saved` is plain JSON."""

    claims: tuple[str, ...]  # that `check` proves

    def __init__(self, model: Model, saved: dict[str, Any], law: BackupLaw | None) -> None:
        self.model, self.saved, self.law = model, saved, law
        self.rest = numbers(saved.get("rest"), "rest", (len(model.states),))  # a state in it

    @abstractmethod
    def check(self) -> None:
        """Raises NotProved. It trusts nothing that is saved."""

    @abstractmethod
    def targets(self, laws: Sequence[BackupLaw], own: int) -> list[Target]:
        """For the funnel's test of entry. Its own law has that place among the laws."""

    @property
    def held_axes(self) -> list[int]:
        """The states that a law for it must bring to an equilibrium."""
        return list(range(len(self.rest)))

    def notes(self) -> list[str]:
        """What a user should know of it."""
        return []

    def converges(self) -> bool:
        """Whether each trajectory in it is proved to tend to one equilibrium."""
        return False

    def funnel(self, widths: Floats, steps: int) -> Funnel:
        """Into this core alone."""
        laws = [self.law] if self.law else []
        return Funnel(self.model, self.targets(laws, 0), widths, steps, laws)

    def halfspaces(self) -> tuple[Floats, Floats] | None:
        """`A x <= b` in it, if it has an explicit form."""
        return None
