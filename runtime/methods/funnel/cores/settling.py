"""A box that the funnel sets about each tube that comes to rest, and proves there. The lemma is with its test of entry.

Only the box's shape is saved, and no proof rests on that. So it serves where equilibria fill a line or a plane, where
some states drift, and where the disturbances are too large for one linearisation.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores.shapes import axes_of, exact_inverse, numbers
from dsps.runtime.methods import messages
from dsps.runtime.methods.funnel.cores.core import Core
from dsps.runtime.numerics.funnel.cores.settling import DRIFTS, IS_KEPT, RETURNS, STAYS
from dsps.runtime.numerics.funnel.cores.targets import Hold, Target
from dsps.runtime.support.arrays import require_count

LONGEST_STRIDE = 2**14


class SettlingCore(Core):
    claims = ("nothing but the safe set reads a state that a settling core lets drift",)

    def __init__(self, model: Model, saved: dict[str, Any], law: BackupLaw | None) -> None:
        super().__init__(model, saved, law)
        size, motion = len(self.rest), Motion(model)
        self._held, staying = axes_of(saved, "held", size), axes_of(saved, "staying", size)
        roles = dict.fromkeys(motion.unread, DRIFTS) | dict.fromkeys(kept_axes(motion), IS_KEPT)
        roles |= {axis: STAYS if axis in staying else RETURNS for axis in self._held}
        if len(roles) < size:
            raise ValueError("a settling core lets a state drift that something reads")
        self._roles, block = np.array([roles[axis] for axis in range(size)], np.int32), np.ix_(self._held, self._held)
        self._edges, self._normals = np.zeros((2, size, size))
        if self._held:
            self._edges[block] = numbers(saved.get("edges"), "edges", (len(self._held),) * 2)
            self._normals[block] = [list(map(_double, row)) for row in exact_inverse(self._edges[block])]
        require_count(stride := saved.get("stride"), "stride")
        self._floor, self.stride = float(numbers([saved.get("floor")], "floor", (1,))[0]), int(stride or 0)
        if not (self._floor >= 0 and 0 < self.stride <= LONGEST_STRIDE):
            raise ValueError("a settling core's `floor` or `stride` is out of range")

    @property
    def held_axes(self) -> list[int]:
        return self._held

    def notes(self) -> list[str]:
        drifting = [name for name, role in zip(self.model.state_names, self._roles, strict=True) if role == DRIFTS]
        return [messages.settles(self.law is not None and self.law.holding is not None, drifting)]

    def check(self) -> None:
        """Reading it has checked each state's role, and the funnel proves all else for each state that is asked."""

    def targets(self, laws: Sequence[BackupLaw], own: int) -> list[Target]:
        """If it holds the plant anywhere, a user's law leads to it, and so does any other about the same point."""
        is_anywhere = self.law is not None and self.law.holding is not None
        others = [
            index
            for index, law in enumerate(laws if is_anywhere else ())
            if law.backup is not None or (law.holding is not None and (law.rest == self.rest).all())
        ]
        return [Hold([own, *others], self._roles, self._edges, self._normals, self._floor, self.stride)]


def _double(entry: Any) -> float:
    if entry and not 1e-280 < abs(entry) < 1e280:
        raise ValueError("a settling core's `edges` are beyond the doubles")
    return float(entry)


def kept_axes(motion: Motion) -> set[int]:
    """No control reaches them, and they stay in a range that is known from the start."""
    return motion.constant | motion.ranged.keys()


def drifting_axes(model: Model) -> set[int]:
    """Nothing but the safe set reads them, and it leaves them a way out."""
    periodic, limits = {each.axis for each in model.periodic}, model.safe.limits
    return {axis for axis in Motion(model).unread if axis in periodic or math.inf in map(abs, limits[axis])}
