"""What a planned set says."""

import math

CHOSEN_LIMITS = (
    "A state or a control has no limit, and the plans keep within bounds that dsps chose. So the maximal set may reach "
    "further, and there is no outer bound."
)
NO_C = (
    "this controller solves a program at each step, and is not written as C; use `filter` in Python, or run with "
    "--reach 0 to look for an explicit polytope, which may be far smaller"
)
SMALLER_IN_C = "This controller is for an explicit polytope, which is smaller than the result's planned set."


def in_c(volume: float) -> str:
    return f"A controller that is written as C serves a smaller explicit polytope, of volume {volume:.4g}."


def implicit(steps: int) -> str:
    return (
        f"The set is implicit: the states from which a plan of {steps} steps, with feedback against the disturbances, "
        "is proved to keep every limit. `contains`, `control`, `filter` and `query` test all of it; `A`, `b` and "
        "exports hold the part that needs no plan. With reach = 0, only an explicit polytope is sought."
    )


def along_rays(share: float) -> str:
    return (
        f"Along a few random rays from its rest, the set reaches on average {math.floor(1000 * share) / 10:g}% of the "
        "way to the outer bound. Its share of the volume may be far less."
    )


def not_measured(states: int) -> str:
    return (
        f"The set is proved and has a volume, but that could not be sampled in {states} states in the time. It is "
        "given as 0, with the whole safe set as its error."
    )
