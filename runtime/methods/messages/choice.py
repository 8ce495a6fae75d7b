"""What is said of the choice of a method."""

from collections.abc import Sequence

from dsps.runtime.methods.messages.common import (
    counted,
)

LINEAR = "the model is linear with a polytopic safe set"
FOLLOWS_RUNS = "following runs into a core takes any model"


def is_of_kind(kind: str, states: int) -> str:
    return f"the model is {kind}, with {counted(states, 'state')}"


def suits_boxes(states: int) -> str:
    return f"with {counted(states, 'state')}, boxes can bracket the maximal set from both sides"


def strains_boxes(states: int) -> str:
    return f"boxes take any model, though {states} states are many for them"


def chose(method: str, reason: str, is_first: bool, first_proved_some: bool) -> str:
    if is_first:
        return f"Chose {method}: {reason}."
    return f"Chose {method}: {reason}, and the first choice proved {'less' if first_proved_some else 'nothing'}."


def chose_by_setting(method: str, setting: str) -> str:
    return f"Chose {method}: `{setting}` is a setting of it."


def failed_too(method: str, reasons: Sequence[str]) -> list[str]:
    return [tried_too(method, False), *(f"By {method}: {reason}" for reason in reasons)]


def tried_too(method: str, proved_some: bool) -> str:
    return f"Tried {method} too, which proved {'less' if proved_some else 'no state safe'}."
