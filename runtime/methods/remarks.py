"""The catalogue of every method's notes, warnings and advice.

A method says why it stopped as a value, and hands over what it measured. Each entry states what must have been
established before it is used.
"""

import math
from collections.abc import Collection, Sequence
from decimal import ROUND_CEILING, Context, Decimal

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.printer import Printer
from dsps.runtime.methods.fitness import PROVING, obstacle
from dsps.runtime.support.budget import GIGABYTE, STOP_WORDS

# The values of `stopped_by`.
STOPS = {
    **STOP_WORDS,
    "resolution": "the resolution of floating point",
    "size_limit": "the cap on facets and polytopes",
    "step_limit": "the cap on steps",
    "solver": "a solver that gave up",
}
_SETTINGS = ("time_limit", "memory_limit")  # the stops that the user can move


def at_most(bound: float, digits: int = 3) -> str:
    """An upper bound in few digits, rounded up so that it is still one."""
    if not math.isfinite(bound):
        return str(bound)
    return f"{float(Context(digits, ROUND_CEILING).plus(Decimal(repr(float(bound))))):.{digits}g}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _either(options: Sequence[str]) -> str:
    return ", or ".join(options)


# Every method.


def stopped(stopped_by: str) -> str:
    return f"Stopped early by {STOPS[stopped_by]}; this is what was known by then."


def more_room(stopped_by: str | None) -> list[str]:
    return [f"Raise `{stopped_by}` to let the search go on."] if stopped_by in _SETTINGS else []


def other_methods(model: Model, tried: Collection[str]) -> list[str]:
    """Names only those that can take the model and have not had their turn."""
    left = [method for method in PROVING if method not in tried and not obstacle(model, method)]
    return [f"Try --method {' or '.join(left)}."] if left else []


def about_model(model: Model) -> list[str]:
    printer = Printer(model.variables)
    return [f"{found.place}: {found.sentence}." for found in model.warnings] + [
        f"Line {model.source.line_of(need.span)}: `{model.source.quote(need.span)}` is defined only where "
        f"{printer.condition(need)}; a state at which it is not counts as unsafe."
        for need in model.partial_conditions
    ]


def may_be_missing(inner: float, outer: float) -> str:
    """`inner` is at most the set's volume, and `outer` at least the maximal set's."""
    share = 1 - max(inner, 0) / outer if 0 < outer < math.inf else 1.0
    return f"up to {at_most(100 * max(share, 0))}% of the maximal set may be missing"


def little_room(outer_volume: float) -> str:
    return f"The maximal set's volume is at most {at_most(outer_volume)}, but it may still hold states."


LOOSE_BOUNDS = "If a wide bound of the safe set stands for no limit, narrow it."
FLAT_SAFE_SET = "The safe set has no volume, or too little to measure."


# The choice of a method.

LINEAR = "the model is linear with a polytopic safe set"


def is_of_kind(kind: str, states: int) -> str:
    return f"the model is {kind}, with {_counted(states, 'state')}"


def suits_boxes(states: int) -> str:
    return f"with {_counted(states, 'state')}, boxes can bracket the maximal set from both sides"


def strains_boxes(states: int) -> str:
    return f"boxes take any model, though {states} states are many for them"


def chose(method: str, reason: str, is_first: bool) -> str:
    return (
        f"Chose {method}: {reason}." if is_first else f"Chose {method}: {reason}, and the first choice proved nothing."
    )


def chose_by_setting(method: str, setting: str) -> str:
    return f"Chose {method}: `{setting}` is a setting of it."


def tried_too(method: str) -> str:
    return f"Tried {method} too, which proved no state safe."


# `pave`

NO_STATE = "The maximal set is provably empty: every state can be driven out."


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


# `polytope`

MAXIMAL = "This is the maximal set."
SAMPLED_OUTER = "The outer bound is proved, but its volume is an estimate, with its error added."
NO_POLYTOPE = "No invariant polytope could be proved, which does not show that there is no invariant set."
NO_SURVIVOR = "No simulated run stayed in the safe set, so there was nowhere to look for a polytope."
TOO_THIN = f"What may be safe is too thin to resolve in floating point, and may still hold states. {LOOSE_BOUNDS}"
NO_REACH = "The polytopes' backward reach was not measured, and is left out."


def nearly_maximal(loss: float) -> str:
    return f"This is the maximal set, to within {at_most(loss, 1)} of the safe set's width at each facet."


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
    return f"The maximal set is empty: every state can be driven out of the safe set within {_counted(steps, 'step')}."


TOO_MUCH_NOISE = "The disturbances are too large: without those that only add, an equilibrium would stay safe."


def with_reach(polytope_volume: float, steps: int) -> str:
    return (
        f"The set is the polytopes (volume {polytope_volume:.4g}) and every state proved to enter them safely within "
        f"{steps} steps. `contains` and `query` test all of it, and exports hold the polytopes; reach = 0 "
        "leaves the rest out."
    )


# `sos`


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


# `vi`

NOT_CROSS_CHECKED = "Too little of the safe set's box is safe to sample it, so the estimate was not cross-checked."
SHORT_CROSS_CHECK = "The cross-check by simulation was cut short, so it may have missed slow escapes."
NO_NODE = (
    f"The estimate is empty, which does not show that the maximal set is: it may lie between nodes. {LOOSE_BOUNDS}"
)


def still_changing(change: float, sweeps: int) -> str:
    return f"V still changed by {change:.1e} after {sweeps} sweeps, so the set may shrink further."


def few_nodes(state: str, nodes: int) -> str:
    return (
        f"The estimate spans only {_counted(nodes, 'node')} along `{state}`, so the grid does not resolve it; "
        f"raise `grid`. {LOOSE_BOUNDS}"
    )


def too_large(share: float, advice: Sequence[str]) -> str:
    return f"The estimate is too large: in simulation about {share:.0%} of it leaves the safe set; {_either(advice)}."


def too_small(share: float, advice: Sequence[str]) -> str:
    return (
        f"The estimate may be too small: about {share:.1%} of the safe set lies outside it, yet never leaves in "
        f"simulation; {_either(advice)}."
    )


def finer_grid(grid: object) -> str:
    return f"raise `grid` (it is {grid})"


def short_sighted(alpha: float, sweeps: int) -> str:
    return f"with alpha = {alpha:g} it looks only {sweeps} steps ahead, so set `alpha` to 1"


RUN_LONGER = "let it run longer"
NO_DISCOUNT = "set `alpha` to 1"
MORE_SAMPLES = "raise `samples`"
LOWER_EPSILON = "lower `epsilon`"


def too_many_samples(model: Model, samples: int, axes: int, can_lower: bool) -> str:
    cause = f"{samples} samples on each of {axes} input axes are too many"
    return f"{cause}; lower `samples`" if can_lower else " ".join([f"{cause}.", *other_methods(model, [])])[:-1]


def grid_too_large(model: Model, nodes: float, needed: float, memory: float, fitting: int | None) -> str:
    advice = [f"grid = {fitting} would fit."] if fitting else ["no grid would fit.", *other_methods(model, [])]
    return (
        f"a grid of {nodes:.3g} nodes needs {needed / GIGABYTE:.3g} GB, and {memory / GIGABYTE:.3g} GB may be used; "
        f"{' '.join(advice)[:-1]}"
    )
