"""The verdicts on an initial set, in words."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import point_text
from dsps.runtime.checkers.verdict import Verdict, assumptions_of
from dsps.runtime.methods.funnel.capture_basin import CaptureBasin
from dsps.runtime.methods.messages.common import counted
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Floats

OUT_OF_TIME = "The time ran out; a larger time limit may settle it."
TOO_MANY_CELLS = "The cells grew too many for the memory."
TOO_FINE = "The cells there cannot be cut finer; their runs may touch the safe set's border, or part at a guard."
UNCHECKED = "A simulated run from there leaves the safe set or is undefined, but intervals could not confirm it."
_LEAST_SHOWN = 1e-3  # as a share


@dataclass(frozen=True)
class StartVerdict(Verdict):
    undecided: dict[str, Any] | None = None  # if unknown: `share`, `low`, `high`, `example` and `why`


class Part(NamedTuple):
    """Of the initial set."""

    share: float
    low: Floats
    high: Floats


def proved(basin: CaptureBasin, cells: int) -> StartVerdict:
    model, has_paving = basin.model, basin.paving is not None
    goals = {(True, False): "a core", (False, True): "a paving", (True, True): "a core or a paving"}
    goal = goals[bool(basin.cores), has_paving]
    means = ["the backup laws"] if basin.laws else []
    means += ["the paving's inputs"] if has_paving and model.controls else []
    under = f", under {' and '.join(means)}" if means else ""
    checked = (
        f"the initial set lies in {counted(cells, 'cell')}",
        f"every run from an initial state stays safe until it enters {goal}{under}",
        f"no step leaves {goal} or the safe set from there, under any mode or disturbance",
    )
    return StartVerdict("proved", _all_safe(model) + under, checked, assumptions_of(model))


def proved_by_invariance(model: Model, name: str, invariance: Verdict) -> StartVerdict:
    reason = f"{_all_safe(model)}, since {name} is {'controlled ' if model.controls else ''}invariant"
    checked = ("the initial set lies in the safe set", f"{name}: {invariance.checked[-1]}")
    return StartVerdict("proved", reason, checked, assumptions_of(model))


def unsafe_start(model: Model, start: Floats) -> StartVerdict:
    return _refuted(f"the initial state {point_text(model.states, start)} is not safe", start, [])


def no_input(model: Model, start: Floats) -> StartVerdict:
    return _refuted(f"no inputs keep the initial state {point_text(model.states, start)} safe", start, [])


def escaping_run(start: Floats, run: Trajectory, length: int, is_this_run: bool = True) -> StartVerdict:
    steps = run.to_dict()["steps"][:length]
    fate = "is undefined at" if None in steps[-1]["state"] else "leaves the safe set at"
    reason = f"a run from the initial state {point_text(run.model.states, start)} {fate} step {length:,}"
    doubts = () if is_this_run else ("that very run, which is simulated; the escape that is proved may be another",)
    return _refuted(reason, start, steps, doubts)


def undecided(model: Model, part: Part, example: Floats, why: str) -> StartVerdict:
    share = f"about {100 * part.share:.3g}%" if part.share >= _LEAST_SHOWN else f"under {_LEAST_SHOWN:.1%}"
    sides = zip(model.state_names, part.low, part.high, strict=True)
    box = ", ".join(f"{name} in [{low:.6g}, {high:.6g}]" for name, low, high in sides)
    reason = (
        f"could not tell for {'all' if part.share == 1 else share} of the initial set, within {box}, "
        f"such as {point_text(model.states, example)}. {why}"
    )
    found = {"share": part.share, "low": part.low.tolist(), "high": part.high.tolist(), "example": example.tolist()}
    return StartVerdict("unknown", reason, (), assumptions_of(model), undecided={**found, "why": why})


def why_unproved(basin: CaptureBasin, steps: int, lingers: bool) -> str:
    """Of one state, whose funnel ended at that step."""
    if basin.model.controls:
        return "No backup law is proved to keep that state safe, and no escape is proved for all inputs."
    if lingers:
        return f"Its runs stay safe for {counted(steps, 'step')}, but enter no set that is proved invariant."
    return f"At step {steps:,} the enclosure of its runs is not shown to be safe, and no escape is confirmed."


def _all_safe(model: Model) -> str:
    return f"every initial state {'can be kept' if model.controls else 'stays'} safe forever"


def _refuted(reason: str, start: Floats, steps: list[dict[str, Any]], doubts: tuple[str, ...] = ()) -> StartVerdict:
    return StartVerdict("refuted", reason, (), doubts, {"start": start.tolist(), "steps": steps})
