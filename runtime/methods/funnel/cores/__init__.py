"""The kinds of core, or terminal set. A module has one: what is saved of it, its check, and its row in the funnel."""

from typing import Any

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.backups import BackupLaw
from dsps.runtime.methods.funnel.cores.convex import ConvexCore
from dsps.runtime.methods.funnel.cores.core import Core
from dsps.runtime.methods.funnel.cores.settling import SettlingCore
from dsps.runtime.methods.funnel.cores.stopping import StoppingCore
from dsps.runtime.support.arrays import require_type

__all__ = ["Core", "read_core"]

_KINDS: dict[Any, type[Core]] = {"stopping": StoppingCore, "settling": SettlingCore}


def read_core(model: Model, saved: dict[str, Any], law: BackupLaw | None) -> Core:
    """Raises ValueError if it is damaged."""
    require_type(saved, "core", dict)
    require_type(saved.get("kind"), "kind", str)
    return _KINDS.get(saved["kind"], ConvexCore)(model, saved, law)
