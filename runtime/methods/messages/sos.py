"""What `sos` says."""

from dsps.compiler.model.definition import Model
from dsps.runtime.methods.messages.common import (
    LOOSE_BOUNDS,
    little_room,
    other_methods,
)
from dsps.runtime.support.budget import GIGABYTE

LOCAL_SET = "The polynomial is positive at every unsafe state, so `polynomial` <= 0 alone gives the set."


def program_too_large(model: Model, degree: int, memory: float, fitting: int | None, has_multipliers: bool) -> str:
    if fitting:
        advice = [f"degree = {fitting} would fit."]
    else:
        advice = ["no degree would fit.", *other_methods(model, ["sos"])]
        if has_multipliers:
            advice.insert(1, "Lower the multipliers' degrees.")
    return f"the program of degree {degree} is too large for {memory / GIGABYTE:.3g} GB; {' '.join(advice)[:-1]}"


def lowered_degree(wanted: int, used: int) -> str:
    return f"The degree is {used}, since the program of the default degree {wanted} would be too large."


def inside_paving(lost_share: float) -> str:
    return (
        "The set is proved safe because it lies inside a proved paving; it is not shown to be invariant itself. "
        f"It was shrunk by about {lost_share:.1%} to fit."
    )


def refuted(escaped: int, sampled: int) -> str:
    return f"The solver's set is not safe: {escaped} of {sampled} sampled states escape. Do not use it."


def only_numerical(sampled: int, steps: int) -> str:
    return (
        f"The set is not proved: no certificate passed the exact check. None of {sampled} sampled states escaped "
        f"in {steps:,} steps."
    )


def no_polynomial(is_paper: bool, fitting_degree: int | None) -> str:
    """`fitting_degree` is a higher one whose program fits in memory."""
    warning = "The set is empty, which does not show that the maximal set is."
    if is_paper:
        return f"{warning} Try form = robust."
    return f"{warning} Try a higher `degree`, such as {fitting_degree}." if fitting_degree else warning


def no_room_for_polynomial(outer_volume: float) -> str:
    return (
        f"The set is empty, and boxes rule out nearly all of the safe set. {little_room(outer_volume)} {LOOSE_BOUNDS}"
    )
