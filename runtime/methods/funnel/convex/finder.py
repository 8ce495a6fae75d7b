"""Finds the rests, and a core about each."""

from collections.abc import Iterator
from contextlib import suppress
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.ranges import Boxes
from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.cores import shape_of
from dsps.runtime.checkers.cores.seam_shift import turned
from dsps.runtime.checkers.cores.system import CoreLayout, LocalModel
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.methods.funnel.convex.core_search import CoreSearch, FoundCore, power_of_two_above
from dsps.runtime.methods.funnel.convex.equilibria import Equilibria, find_rests
from dsps.runtime.methods.funnel.convex.tuning import first_guess
from dsps.runtime.methods.funnel.convex.volumes import holds
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.jit import announcing_compilation
from dsps.runtime.sampling.estimates import Volume
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget

_MOST_RESTS = 8
_NEAR_SEAM = 0.03  # of a turn
_RESTS_SHARE = 0.4  # of the time
_NEAR = 1e-6  # of the cube: a mode that fires this near the rest cannot be kept out
_BEYOND_BOX = 1.01  # so that the cube does not cut the safe set


class Cause(Enum):
    """Why there is no core."""

    NO_SURVIVOR = "no_survivor"
    NO_STABLE_REST = "no_stable_rest"
    NO_CORE = "no_core"  # although a rest is stable
    OUT_OF_TIME = "out_of_time"


class FoundCores(NamedTuple):
    saved: list[dict[str, Any]]  # each has passed `check_core`; the largest first
    volumes: list[Volume]  # of each whole core, within a window or not
    cause: Cause | None
    rests: Floats  # the stable ones


def find_cores(model: Model, budget: Budget, guesses: Floats | None = None, effort: float = 1.0) -> FoundCores:
    """`guesses` are states near rests, in place of a simulation. An `effort` below 1 gives smaller cores sooner."""
    with np.errstate(all="ignore"), announcing_compilation(budget):
        dynamics = Dynamics(model)
        rests = Equilibria(*np.empty((2, 0, len(model.states))))
        with budget.cutting_short():  # one step of a stiff flow may take seconds
            rests = find_rests(dynamics, budget.part(_RESTS_SHARE * budget.seconds_left), guesses)
        found = _cores_about(dynamics, rests.stable[:_MOST_RESTS], budget, effort)
        found = found or _cores_about(dynamics, rests.hoverings, budget, effort)
    found.sort(key=lambda core: -core.volume.value)
    cause = None if found else _cause(rests, budget)
    return FoundCores([core.saved for core in found], [core.volume for core in found], cause, rests.stable)


def _cause(rests: Equilibria, budget: Budget) -> Cause:
    if budget.stop_reason:
        return Cause.OUT_OF_TIME
    if len(rests.stable):
        return Cause.NO_CORE
    return Cause.NO_STABLE_REST if len(rests.hoverings) else Cause.NO_SURVIVOR


def _cores_about(dynamics: Dynamics, rests: Floats, budget: Budget, effort: float) -> list[FoundCore]:
    found: list[FoundCore] = []
    for index, rest in enumerate(rests):
        if budget.stop_reason or any(holds(shape_of(core.saved, len(rest)), rest) for core in found):
            continue
        own = budget.part(budget.seconds_left / min(len(rests) - index, 2))
        if core := _core_across_seams(dynamics, rest, own, effort) or _core_about(dynamics, rest, own, effort):
            found.append(core)
    return found


def _core_across_seams(dynamics: Dynamics, rest: Floats, budget: Budget, effort: float) -> FoundCore | None:
    """If the rest is near one."""
    model, moved, axes = dynamics.model, rest.copy(), []
    for each in model.periodic:
        if abs(turns := each.turns_to_seam(rest[each.axis])) < _NEAR_SEAM:
            axes.append(each.axis)
            moved[each.axis] = float(each.end.middle) - turns * float(each.turn.middle)
    found = _core_about(Dynamics(turned(model, axes)), moved, budget, effort) if axes else None
    return found and found._replace(saved={**found.saved, "turned": axes})


def _core_about(dynamics: Dynamics, rest: Floats, budget: Budget, effort: float) -> FoundCore | None:
    for setting, crosses_kinks in _settings(dynamics, rest):
        with suppress(NotProved, np.linalg.LinAlgError):  # slopes may overflow
            guess = None if budget.stop_reason else first_guess(setting, crosses_kinks)
            if guess and (found := CoreSearch(setting, guess, budget, effort).core()):
                return found
    return None


def _settings(dynamics: Dynamics, rest: Floats) -> Iterator[tuple[LocalModel, bool]]:
    """First a core that keeps clear of the kinks and of the other modes, then one that takes them in."""
    model = dynamics.model
    scale = power_of_two_above(_BEYOND_BOX * np.maximum(dynamics.high - rest, rest - dynamics.low))
    near = Boxes(model.safe.symbols, (rest - _NEAR * scale)[None], (rest + _NEAR * scale)[None])
    firing = [index for index, mode in enumerate(model.modes) if near.truth(mode.guard).possibly[0]]
    for modes, crosses_kinks in ((firing, False), (list(range(len(model.modes))), True)):
        with suppress(NotProved):
            yield LocalModel(model, CoreLayout(rest, scale, tuple(modes))), crosses_kinks
