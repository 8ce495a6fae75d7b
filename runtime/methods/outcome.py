"""What a result has established, for all that choose or speak by it. A volume of 0.0 alone establishes nothing."""

from enum import IntEnum, auto

from dsps.runtime.results.result import Result

_TINY_SHARE = 0.02  # of the safe set


class Outcome(IntEnum):
    """Best first."""

    SAFE_STATES = auto()  # some states are proved safe
    NO_STATE = auto()  # the maximal set is proved empty
    NONE_IN_WINDOW = auto()  # the maximal set is proved to have no state in the window
    LITTLE_ROOM = auto()  # no state is proved safe, and nearly all of the safe set in the window is proved unsafe
    INCONCLUSIVE = auto()  # no state is proved safe, and little is ruled out
    UNPROVED = auto()  # the set is an estimate, numerical or refuted


def outcome_of(result: Result) -> Outcome:
    if result.guarantee != "proved":
        return Outcome.UNPROVED
    if not result._is_empty:
        return Outcome.SAFE_STATES
    if getattr(result, "maximal", False):
        return Outcome.NO_STATE
    if getattr(result, "outer_boxes", None) == 0:
        return Outcome.NONE_IN_WINDOW if result.model.safe.window else Outcome.NO_STATE
    if not result.model.safe.has_box:
        return Outcome.LITTLE_ROOM if result.outer_volume == 0 else Outcome.INCONCLUSIVE
    least_safe_volume = result.safe_volume - (result.safe_volume_error or 0)
    if result.outer_volume is not None and result.outer_volume < _TINY_SHARE * least_safe_volume:
        return Outcome.LITTLE_ROOM
    return Outcome.INCONCLUSIVE


def is_settled(result: Result) -> bool:
    """Whether it has proved some states safe, or that no set with a volume is there to be found."""
    found = outcome_of(result)
    return found in (Outcome.SAFE_STATES, Outcome.NO_STATE) or (
        found is Outcome.LITTLE_ROOM and not result.outer_volume
    )
