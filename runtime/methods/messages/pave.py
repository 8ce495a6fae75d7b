"""What `pave` says."""

from dsps.compiler.model.definition import Model
from dsps.runtime.methods.messages.common import (
    LOOSE_BOUNDS,
    STOPS,
    at_most,
    little_room,
    may_be_missing,
    within_window,
)

WINDOW_MAY_MATTER = "A state whose runs leave the window stays undecided, so a wider `window` may narrow the bracket."


def no_state(model: Model) -> str:
    return within_window(model, "The maximal set is provably empty: every state can be driven out.")


def runs_leave_window(gap: float) -> str:
    """The inner set is within the target of the states that may stay in the window."""
    return (
        f"The bracket is sound, but {100 * gap:.3g}% of the safe set within the window is undecided, mostly since runs "
        "may leave the window, which is no escape. Widen the `window`."
    )


def wide_bracket(gap: float, target: float, stopped_by: str) -> str:
    return (
        f"The bracket is sound, but {100 * gap:.3g}% of the safe set wide, not {100 * target:.3g}%: "
        f"{STOPS[stopped_by]} stopped it."
    )


def coarse_bracket(inner: float, outer: float) -> str:
    return (
        "`gap` is a share of the safe set, and the set is small beside that: "
        f"{may_be_missing(inner, outer)}. Lower `gap`. {LOOSE_BOUNDS}"
    )


def no_inner_boxes(stopped_by: str | None, target: float) -> str:
    advice = " Try a smaller `gap`." if not stopped_by and target > 0 else ""
    return (
        "The inner set is empty, and the method could not tell whether the maximal set is. Boxes lose a set that "
        f"is thinner than they are, or that contracts slowly or not at all.{advice}"
    )


def tiny_outer_boxes(outer_volume: float) -> str:
    return (
        f"The inner set is empty, and the maximal set is provably tiny beside the safe set. "
        f"{little_room(outer_volume)} {LOOSE_BOUNDS}"
    )


FEW_INPUTS = "Not every cell's inputs were widened, so `filter` may step in more often than it needs to."


def single_inputs(share: float) -> str:
    return f"The smallest boxes, which hold {at_most(100 * share)}% of the set, have one certified input each."


def drifts_out_of_boxes(state: str) -> str:
    """It moves one way only, the safe set does not let it run on, and no wedge was proved."""
    return (
        f"`{state}` stands in the way: it moves one way only, and `pave` found no input that brings it to rest, so no "
        "box maps into the set. The outer set holds all the same. `funnel` may prove a set."
    )
