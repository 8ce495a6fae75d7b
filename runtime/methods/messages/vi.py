"""What `vi` says."""

from collections.abc import Sequence

from dsps.compiler.model.definition import Model
from dsps.runtime.methods.messages.common import (
    LOOSE_BOUNDS,
    counted,
    either,
    other_methods,
)
from dsps.runtime.support.budget import GIGABYTE

NOT_CROSS_CHECKED = "Too little of the safe set's box is safe to sample it, so the estimate was not cross-checked."
SHORT_CROSS_CHECK = "The cross-check by simulation was cut short, so it may have missed slow escapes."
NO_NODE = (
    f"The estimate is empty, which does not show that the maximal set is: it may lie between nodes. {LOOSE_BOUNDS}"
)


LEAVES_WINDOW = (
    "Runs from the estimate may leave the window. It takes them to stay safe out there, so it may be too large; widen "
    "the `window`."
)


def still_changing(change: float, sweeps: int) -> str:
    return f"V still changed by {change:.1e} after {sweeps} sweeps, so the set may shrink further."


def few_nodes(state: str, nodes: int) -> str:
    return (
        f"The estimate spans only {counted(nodes, 'node')} along `{state}`, so the grid does not resolve it; "
        f"raise `grid`. {LOOSE_BOUNDS}"
    )


def too_large(share: float, advice: Sequence[str]) -> str:
    return f"The estimate is too large: in simulation about {share:.0%} of it leaves the safe set; {either(advice)}."


def too_small(share: float, advice: Sequence[str]) -> str:
    return (
        f"The estimate may be too small: about {share:.1%} of the safe set lies outside it, yet never leaves in "
        f"simulation; {either(advice)}."
    )


def finer_grid(grid: object) -> str:
    return f"raise `grid` (it is {grid})"


def short_sighted(alpha: float, sweeps: int) -> str:
    return f"with alpha = {alpha:g} it looks only {sweeps} steps ahead, so set `alpha` to 1"


WIDER_WINDOW = "widen the `window`"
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
