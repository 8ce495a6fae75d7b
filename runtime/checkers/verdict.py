"""What the check of a proof found."""

from dataclasses import dataclass
from typing import Any, Literal

from dsps.compiler.model.definition import Model


@dataclass(frozen=True)
class Verdict:
    """True as a condition only if proved."""

    status: Literal["proved", "refuted", "unknown"]
    reason: str
    checked: tuple[str, ...] = ()
    not_checked: tuple[str, ...] = ()
    counterexample: dict[str, Any] | None = None

    def __bool__(self) -> bool:
        return self.status == "proved"


class NotProved(Exception):
    """A checker's refusal; the message says what failed."""


def assumptions_of(model: Model) -> tuple[str, ...]:
    """What any proof about the model rests on, and nobody proved."""
    if model.is_covered:
        return ()
    return ("that every safe state has a mode, which the proof assumes; write one guard as `otherwise`",)
