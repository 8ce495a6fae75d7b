"""What the check of a proof found."""

from dataclasses import dataclass
from typing import Any, Literal

from dsps.compiler.algebra.enclosed import ball_of
from dsps.compiler.model.definition import Model

_HELD = "each disturbance is held for a whole period, so one that varies within it is not covered"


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
    """What any proof about the model rests on or leaves out, and nobody proved."""
    unproved = [f"the plant between samples: {sentence}" for sentence in sampling_of(model)]
    if not model.is_covered:
        unproved.append("that every safe state has a mode, which the proof assumes; write one guard as `otherwise`")
    return tuple(unproved)


def sampling_of(model: Model) -> list[str]:
    """What a `period` makes of any guarantee, if there is one."""
    if (sampling := model.plant.sampling) is None:
        return []
    sentence = f"the guarantee is for the samples, one every {float(ball_of(sampling.period).middle):.6g}"
    if sampling.by_euler:
        sentence += ", and the model is Euler's step, not the exact flow"
    return [sentence, _HELD] if model.disturbances else [sentence]
