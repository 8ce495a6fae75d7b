"""What `funnel` says."""

from dsps.compiler.model.definition import Model
from dsps.runtime.methods.remarks.common import counted

_NOT_SHOWN = "which does not show that no state is safe"
NO_CORE = {
    "no_survivor": f"No simulated run stayed in the safe set and no stable rest was found there, {_NOT_SHOWN}.",
    "no_stable_rest": "No stable rest was found in the safe set, although some simulated runs stay in it.",
    "no_core": "There is a stable rest, but no invariant set about it could be proved.",
    "no_trim": f"No input was found that holds the plant at rest well inside the safe set, {_NOT_SHOWN}.",
    "not_stabilisable": "Inputs can hold the plant at rest, but no linear law was found that makes such a rest stable.",
    "out_of_time": "The search for a core ran out of its share of the time limit.",
}
RETURNING = "No set was proved invariant in one step. The core is a box to which every run from it returns safely."
PAVED = "One core is a paving by boxes."
BY_RAYS = "The set is a small part of the safe set, so its volume is sampled along rays, and counts what they reach."
NOT_MEASURED = "There was no time to sample the set's volume, so the volume given is that of its explicit part alone."
ROUGH_SHARE = 0.25  # of the volume, as its error
ROUGH_VOLUME = "The volume is a rough estimate, since each state is dear to test. The proof does not rest on it."
MAY_REFUSE = (
    "`control` and `filter` prove each state anew, so they may refuse a later state of a run, although it is safe."
)


def no_core(cause: str, model: Model) -> str:
    if cause == "no_core" and model.disturbances:
        return f"{NO_CORE[cause]} It may lie too near the safe set's border for the disturbances."
    return NO_CORE[cause]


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
