"""What the check of a proof found."""

from dataclasses import dataclass
from typing import Any, Literal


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
