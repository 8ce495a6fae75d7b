"""What `polytope` says."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

from dsps.runtime.methods.messages.common import (
    LOOSE_BOUNDS,
    STOPS,
    at_most,
    counted,
    may_be_missing,
)

MAXIMAL = "This is the maximal set."
SAMPLED_OUTER = "The outer bound is proved, but its volume is an estimate, with its error added."
NO_POLYTOPE = "No invariant polytope could be proved, which does not show that there is no invariant set."
NO_SURVIVOR = "No simulated run stayed in the safe set, so there was nowhere to look for a polytope."
TOO_THIN = f"What may be safe is too thin to resolve in floating point, and may still hold states. {LOOSE_BOUNDS}"
NOT_SHOWN_MAXIMAL = "This polytope is not shown to be the maximal set, which may be unbounded."
UNBOUNDED = "The set is unbounded."
BOUNDED_PART = (
    "No invariant set was proved without cutting the safe set where it has no limit. This one was sought within "
    "bounds that dsps chose, so the maximal set may reach further."
)
CHOSEN_INPUTS = "A control has no limit, and only inputs within bounds that dsps chose were tried."
TILTED_ROWS = (
    "`A` and `b` are rounded, so far out they may pass a state just outside the set. `contains` is exact, and so are "
    "`exact_A` and `exact_b` in the JSON export."
)
NO_REACH = "The polytopes' backward reach was not measured, and is left out."


def no_room_to_rest(pinned: Mapping[str, Fraction], controls: Sequence[str]) -> str:
    """`pinned` holds the states that rest only on a limit, and the controls that rest only at a value other than 0."""
    values = " and ".join(f"`{name}` = {float(value):.6g}" for name, value in pinned.items())
    where = f"with {values}" if pinned else "on the border of the safe set or of the control set, if at all"
    inputs = [name for name in pinned if name in controls]
    other = f", or count `{inputs[0]}` from that value, since an input of 0 is exact" if inputs else ""
    return (
        f"The plant can be held at rest only {where}, which leaves a controller no room for rounding. "
        f"Widen the limit in the way a little{other}."
    )


def nearly_maximal(loss: float, has_width: bool = True) -> str:
    unit = "the safe set's width" if has_width else "the working scale"
    return f"This is the maximal set, to within {at_most(loss, 1)} of {unit} at each facet."


def not_maximal(inner: float, outer: float) -> str:
    return f"This polytope is not shown to be the maximal set: {may_be_missing(inner, outer)}."


def room_for_rounding(inner: float, outer: float) -> str:
    """The exact iteration ended, and the polytope has only the least margin."""
    return f"The polytope leaves room for rounding: {may_be_missing(inner, outer)}."


def cut_short(stopped_by: str, inner: float, outer: float | None) -> str:
    """The time limit is shared out among the stages, so one can be cut short long before it."""
    cause = "its share of the time limit" if stopped_by == "time_limit" else STOPS[stopped_by]
    loss = "" if outer is None else f", and {may_be_missing(inner, outer)}"
    return f"A stage of the search was cut short by {cause}{loss}."


def unstable(size: float) -> str:
    """The eigenvalue is certified, and nothing can counter it."""
    figure = f"{size:.6g}" if size > 1.00001 else f"1 + {size - 1:.2g}"
    return (
        f"No state is proved safe: the model is unstable, with an eigenvalue of size {figure}, so the maximal set "
        "has no volume."
    )


def driven_out(steps: int) -> str:
    """Exact multipliers show that the outer bound is empty."""
    return f"The maximal set is empty: every state can be driven out of the safe set within {counted(steps, 'step')}."


TOO_MUCH_NOISE = "The disturbances are too large: without those that only add, an equilibrium would stay safe."


def with_reach(polytope_volume: float, steps: int) -> str:
    return (
        f"The set is the polytopes (volume {polytope_volume:.4g}) and every state proved to enter them safely within "
        f"{steps} steps. `contains` and `query` test all of it, and exports hold the polytopes; reach = 0 "
        "leaves the rest out."
    )
