"""A funnel's laws and planning as they are saved. Reading raises ValueError for what is damaged."""

from typing import Any

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.checkers.cores.shapes import axes_of, listed, numbers
from dsps.runtime.numerics.funnel.engine import Planning
from dsps.runtime.support.arrays import Floats, require_count, require_type

_MOST_STEPS = 2**26


def law_rows(law: BackupLaw) -> Floats:
    """For each control: the rest, its gain, its input at rest and its saturation."""
    return np.column_stack([np.tile(law.rest, (len(law.input), 1)), law.gain, law.input, law.saturation])


def law_terms(law: BackupLaw) -> dict[str, Any]:
    terms = {
        "holding": None if law.holding is None else law.holding.tolist(),
        "stilled": [axis for axis, _ in law.cancels] or None,
        "stilling": [control for _, control in law.cancels] or None,
        "backup": law.backup,
    }
    return {name: value for name, value in terms.items() if value is not None}


def read_law(model: Model, rows: Floats, terms: dict[str, Any], turns_by_safe_set: bool) -> BackupLaw:
    size = len(model.states)
    require_type(terms, "law_terms", dict)
    holding = numbers(terms["holding"], "holding", (len(rows), size)) if "holding" in terms else None
    cancels = tuple(zip(axes_of(terms, "stilled", size), axes_of(terms, "stilling", len(rows)), strict=True))
    require_count(backup := terms.get("backup", 0), "backup")
    if "backup" in terms and backup >= len(model.backups):
        raise ValueError("a law is a `backup` that the model lacks")
    law = BackupLaw(
        rows[0, :size],
        rows[:, -3],
        rows[:, size:-3],
        rows[:, -2:],
        turns_by_safe_set,
        holding,
        cancels,
        terms.get("backup"),
    )
    if cancels:
        law.unclipped(model)
    return law


def read_planning(model: Model, saved: dict[str, Any]) -> Planning | None:
    if not saved:
        return None
    for name in ("horizon", "substeps"):
        require_count(saved.get(name), name)
    depths = numbers(listed(saved, "depths"), "depths", (len(model.safe.constraints),))
    if not (0 < saved["horizon"] * saved["substeps"] < _MOST_STEPS and (depths > 0).all()):
        raise ValueError("`planning` is out of range")
    return Planning(saved["horizon"], saved["substeps"], depths.tolist())
