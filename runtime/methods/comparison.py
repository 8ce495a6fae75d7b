"""Runs every method that applies, and holds their proved results against each other and against simulation."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.model.definition import Model
from dsps.compiler.model.parts import point_text
from dsps.dsl.settings import BY_METHOD
from dsps.runtime.methods.applicability import obstacle, require_fit
from dsps.runtime.methods.choice import default_seconds
from dsps.runtime.methods.table import checked_settings, run
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.results.result import Result
from dsps.runtime.support.arrays import Floats
from dsps.runtime.support.budget import Budget, Progress, ProgressCallback
from dsps.runtime.support.errors import SolveError

_POINTS = 4096
_SIMULATED = 512


class Comparison(NamedTuple):
    results: list[Result]
    skipped: dict[str, str]  # why each other method gave no result
    defects: list[str]  # contradictions, each of which is a fault of dsps


def compare(model: Model, settings: Mapping[str, Any], progress: ProgressCallback | None = None) -> Comparison:
    results: list[Result] = []
    skipped: dict[str, str] = {}
    interrupted = False

    def labelled(event: Progress) -> None:
        if progress:
            progress(event if event.is_notice else event._replace(stage=f"{method}: {event.stage}"))

    for method in BY_METHOD:
        if reason := "stopped by Ctrl-C" if interrupted else obstacle(model, method):
            skipped[method] = reason
            continue
        try:
            own = checked_settings(model, method, settings)
            results.append(run(model, method, own, labelled, default_seconds(model, method)))
            interrupted = results[-1].stopped_by == "interrupt"
        except SolveError as failure:
            skipped[method], interrupted = str(failure), failure.was_interrupted
    if not results:
        if all(obstacle(model, method) for method in BY_METHOD):
            require_fit("pave", model)
        raise SolveError("no method gave a result: " + "; ".join(f"{m}: {why}" for m, why in skipped.items()))
    return Comparison(results, skipped, contradictions(results))


def contradictions(results: Sequence[Result]) -> list[str]:
    model = results[0].model
    dynamics = Dynamics(model, results[0]._box)
    points = dynamics.safe_points(_POINTS)
    proved = {result: points[result.contains(points)] for result in results if result.guarantee == "proved"}
    found = []
    for (inner, members), outer in itertools.product(proved.items(), proved):
        for point in members[~outer.may_contain(members)][:1]:
            found.append(
                f"{inner.method} proves {point_text(model.states, point)} safe, and {outer.method} proves it unsafe"
            )
        scale = inner.safe_volume if model.safe.has_box else inner.volume
        doubt = (inner.volume_error or 0) * 2 + (outer.volume_error or 0) * 2 + 1e-6 * scale
        if outer.outer_volume is not None and inner.volume > outer.outer_volume + doubt:
            found.append(
                f"{inner.method} proves a volume of {inner.volume:.6g}, above the {outer.outer_volume:.6g} "
                f"that {outer.method} allows"
            )
    for result, members in proved.items():
        for point in _escaping(result, dynamics, members[:_SIMULATED])[:1]:
            if dynamics.gave_up or result._dynamics.gave_up:
                break
            found.append(f"{result.method} proves {point_text(model.states, point)} safe, and it escapes in simulation")
    return found


def _escaping(result: Result, dynamics: Dynamics, starts: Floats) -> Floats:
    from dsps.runtime.results import rollouts

    if not len(starts):
        return starts
    if result.model.controls:
        game, controller = rollouts.closed_loop(result)
        return np.asarray(starts[game.escapes(controller, starts, 100, Budget())])
    return np.asarray(starts[rollouts.EscapeSearch(dynamics).escapes(starts, prune=True)])
