"""What `funnel` says."""

from collections.abc import Sequence

from dsps.compiler.algebra.limits import Box
from dsps.runtime.methods.messages.common import counted

_NOT_SHOWN = "which does not show that no state is safe"
NO_CORE = {
    "no_survivor": f"No simulated run stayed in the safe set and no stable rest was found there, {_NOT_SHOWN}.",
    "no_stable_rest": "No stable rest was found in the safe set, although some simulated runs stay in it.",
    "no_core": "There is a stable rest, but no invariant set about it could be proved.",
    "no_trim": f"No input was found that holds the plant at rest well inside the safe set, {_NOT_SHOWN}.",
    "not_stabilisable": "Inputs can hold the plant at rest, but no linear law was found that makes such a rest stable.",
    "out_of_time": "The search for a core ran out of its share of the time limit.",
}
RETURNING = "One core is a set of boxes to which every run from them returns safely. It is not invariant in one step."
PAVED = "One core is a paving by boxes."
BY_RAYS = "The set is a small part of the safe set, so its volume is sampled along rays, and counts what they reach."
NOT_MEASURED = "There was no time to sample the set's volume, so the volume given is that of its explicit part alone."
ROUGH_SHARE = 0.25  # of the volume, as its error
ROUGH_VOLUME = "The volume is a rough estimate, since each state is dear to test. The proof does not rest on it."
MAY_REFUSE = (
    "`control` and `filter` prove each state anew, so they may refuse a later state of a run, although it is safe."
)


def stops(decaying: Sequence[str], drifting: Sequence[str]) -> str:
    braking = f", with {_listed(decaying)} brought to 0" if decaying else ""
    return f"A trajectory may end at a standstill anywhere{braking}{_drifting(drifting)}."


def settles(is_anywhere: bool, drifting: Sequence[str]) -> str:
    where = "an equilibrium near where it slows down" if is_anywhere else "an operating point"
    return f"A trajectory may end in a box about {where}, to which it is proved to return{_drifting(drifting)}."


def _drifting(names: Sequence[str]) -> str:
    return f"; {_listed(names)} may move on forever" if names else ""


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def never_still(state: str) -> str:
    return f"`{state}` stands in the way: nothing was found that holds it still, and it is not free to drift."


def needs_at_rest(name: str, value: float, is_control: bool) -> str:
    where = "its limits" if is_control else "the safe set"
    return f"`{name}` stands in the way: the nearest equilibrium needs it at {value:.4g}, not well within {where}."


def out_of_reach(state: str, has_controls: bool) -> str:
    why = "the controls cannot bring it back" if has_controls else "it does not come back"
    return f"`{state}` stands in the way: near the equilibrium, {why}."


def swings(name: str, share: float, chatters: bool, is_disturbed: bool) -> str:
    causes = ["the disturbances"] * is_disturbed + ["the steps of the finite controls"] * chatters
    return (
        f"`{name}` has the least room: in the linearised loop, {' and '.join(causes)} take it "
        f"{100 * share:.3g}% of the way from the equilibrium to its limit."
    )


def drifts_out(state: str) -> str:
    return f"`{state}` stands in the way: it drifts, and was not shown to drift the safe way."


def measured_within(names: Sequence[str], box: Box) -> str:
    sides = ", ".join(
        f"{name} in [{float(low):.4g}, {float(high):.4g}]" for name, (low, high) in zip(names, box, strict=True)
    )
    return f"The safe set has no box, so the volume is of the part with {sides}. A `window` says where to measure."


def state_by_state(steps: int, cores: int, laws: int) -> str:
    choice = "one of " if laws > 1 else ""
    under = f" under {choice}{counted(laws, 'backup law')}" if laws else ""
    exports = "The C export holds all of it, and other exports" if laws else "Exports hold"
    return (
        f"The set is proved state by state: `contains` and `query` follow all the runs from a state{under}, for up to "
        f"{counted(steps, 'step')}, into {'a' if cores > 1 else 'the'} core. {exports} only the explicit part."
    )


def attracts(rests: int, has_controls: bool) -> str:
    """Every core is proved to converge."""
    return (
        f"{'Under the backup laws, every' if has_controls else 'Every'} run from the set is proved to tend to "
        f"{'a rest' if rests > 1 else 'the rest'}, so the set is a region of attraction."
    )
