"""The check of a saved core. Nothing in it is trusted."""

from functools import partial
from typing import Any

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.cores.ellipsoid import check_ellipsoid
from dsps.runtime.checkers.cores.polytope import check_polytope
from dsps.runtime.checkers.cores.shapes import (
    PolytopeCore,
    SavedChoices,
    listed,
    modes_of,
    scale_of,
    shape_of,
    slabs_of,
)
from dsps.runtime.checkers.cores.system import Setting, System
from dsps.runtime.checkers.verdict import NotProved


def check_core(model: Model, saved: dict[str, Any]) -> None:
    """Raises NotProved unless each state of the core is safe, and each step from it is defined and ends in it."""
    checked_system(model, saved)


def checked_system(model: Model, saved: dict[str, Any]) -> tuple[Setting, System]:
    """The abstraction, which is then known to hold all over the core."""
    try:
        with np.errstate(all="ignore"):
            size = len(model.states)
            core = shape_of(saved, size)
            setting = Setting(model, core.rest, scale_of(saved, size), modes_of(saved), slabs_of(saved, size))
            system = setting.system(partial(SavedChoices, saved))
            if isinstance(core, PolytopeCore):
                check_polytope(core, setting.scale, system, listed(saved, "multipliers"))
            else:
                check_ellipsoid(core, setting.scale, system, listed(saved, "multipliers"))
    except ValueError as error:
        raise NotProved(f"the core is damaged, or is of another model: {error}") from None
    return setting, system
