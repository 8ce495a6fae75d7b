"""The check of a saved core. Nothing in it is trusted."""

from functools import partial
from typing import Any

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.cores.ellipsoid import check_ellipsoid
from dsps.runtime.checkers.cores.polytope import check_polytope
from dsps.runtime.checkers.cores.shapes import PolytopeCore, SavedChoices, layout_of, listed, shape_of
from dsps.runtime.checkers.cores.system import LocalModel
from dsps.runtime.checkers.verdict import NotProved


def check_core(model: Model, saved: dict[str, Any]) -> None:
    """Raises NotProved unless each state of the core is safe, and each step from it is defined and ends in it."""
    try:
        with np.errstate(all="ignore"):
            size = len(model.states)
            core = shape_of(saved, size)
            setting = LocalModel(model, layout_of(saved, size))
            system = setting.system(partial(SavedChoices, saved))
            if isinstance(core, PolytopeCore):
                check_polytope(core, setting.scale, system, listed(saved, "multipliers"))
            else:
                check_ellipsoid(core, setting.scale, system, listed(saved, "multipliers"))
    except ValueError as error:
        raise NotProved(f"the core is damaged, or is of another model: {error}") from None
