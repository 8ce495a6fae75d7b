"""One run of a model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import variables_of
from dsps.runtime.support.arrays import Floats


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`states` starts with the start, and has one row more than there are steps."""

    model: Model
    states: Floats
    modes: tuple[str, ...]
    disturbances: tuple[dict[str, float], ...]
    controls: Floats
    escaped: bool

    def to_dict(self) -> dict[str, Any]:
        """A state at which the model is undefined holds null."""
        states = np.where(np.isfinite(self.states), self.states, np.array(None)).tolist()
        names = self.model.control_names
        steps = [
            {"mode": mode, "disturbance": disturbance, "state": state}
            | ({"control": dict(zip(names, control, strict=True))} if names else {})
            for mode, disturbance, control, state in zip(
                self.modes, self.disturbances, self.controls.tolist(), states[1:], strict=True
            )
        ]
        return {"start": states[0], "steps": steps}


def from_moves(
    model: Model,
    tables: list[Floats],
    states: Floats,
    moves: Any,
    escaped: bool,
    controls: Floats | None = None,
) -> Trajectory:
    """A move counts through the modes' tables of disturbances, as in `Dynamics.successors`."""
    listed = [
        (mode.name, dict(zip((v.name for v in variables_of(mode.disturbances)), row, strict=True)))
        for mode, table in zip(model.modes, tables, strict=True)
        for row in table.tolist()
    ]
    taken = [listed[int(move)] for move in moves]
    modes, disturbances = tuple(name for name, _ in taken), tuple(values for _, values in taken)
    inputs = np.zeros((len(modes), len(model.control_names))) if controls is None else controls
    return Trajectory(model, states, modes, disturbances, inputs, escaped)
