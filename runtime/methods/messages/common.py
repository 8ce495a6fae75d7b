"""What any method may say."""

import math
from collections.abc import Collection, Sequence
from decimal import ROUND_CEILING, Context, Decimal

from dsps.compiler.model.definition import Model
from dsps.runtime.methods.applicability import PROVING, obstacle
from dsps.runtime.support.budget import STOP_WORDS

# The values of `stopped_by`.
STOPS = {
    **STOP_WORDS,
    "resolution": "the resolution of floating point",
    "size_limit": "the cap on the set's size",
    "step_limit": "the cap on steps",
    "solver": "a solver that gave up",
}
TRY_METHOD = "Try --method"
_SETTINGS = ("time_limit", "memory_limit")  # the stops that the user can move


def at_most(bound: float, digits: int = 3) -> str:
    """An upper bound in few digits, rounded up so that it is still one."""
    if not math.isfinite(bound):
        return str(bound)
    return f"{float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(bound))))):.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def either(options: Sequence[str]) -> str:
    return ", or ".join(options)


def as_sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}."


def stopped(stopped_by: str, by_wall_clock: bool = False) -> str:
    sentence = f"Stopped early by {STOPS[stopped_by]}; this is what was known by then."
    return f"{sentence} The wall clock ended it, so another run may differ." if by_wall_clock else sentence


def more_room(stopped_by: str | None) -> list[str]:
    return [f"Raise `{stopped_by}` to let the search go on."] if stopped_by in _SETTINGS else []


def other_methods(model: Model, tried: Collection[str]) -> list[str]:
    """Names only those that can take the model and have not had their turn."""
    left = [method for method in PROVING if method not in tried and not obstacle(model, method)]
    advice = [f"{TRY_METHOD} {' or '.join(left)}."] if left else []
    if not model.safe.has_box and all(region.has_box for region in model.controls):
        advice.append("With a `window` to say where to look, `pave` can take the model.")
    return advice


def may_be_missing(inner: float, outer: float) -> str:
    """`inner` is at most the set's volume, and `outer` at least the maximal set's."""
    share = 1 - max(inner, 0) / outer if 0 < outer < math.inf else 1.0
    return f"up to {at_most(100 * max(share, 0))}% of the maximal set may be missing"


def within_window(model: Model, sentences: str) -> str:
    """For what is known of the window alone, if there is one."""
    return f"Within the window: {sentences[0].lower()}{sentences[1:]}" if model.safe.window else sentences


def little_room(outer_volume: float) -> str:
    return f"The maximal set's volume is at most {at_most(outer_volume)}, but it may still hold states."


LOOSE_BOUNDS = "If a wide bound of the safe set stands for no limit, narrow it."
FLAT_SAFE_SET = "The safe set has no volume, or too little to measure."
TOO_FAST = (
    "Some simulated runs were too fast to integrate, and were counted as unsafe. No proof rests on them, but an "
    "estimate may be too small. Replace so fast a mode by its steady value."
)
