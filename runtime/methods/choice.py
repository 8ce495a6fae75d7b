"""Which of the methods that can take a model can prove most."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dsps.compiler.model.definition import Model
from dsps.compiler.targets.affine import affine_system
from dsps.dsl import ModelError
from dsps.dsl.settings import BY_METHOD, COMMON
from dsps.runtime.methods import remarks
from dsps.runtime.methods.fitness import obstacle, require_fit
from dsps.runtime.methods.polytope.ellipsoid.turning import turns_forever
from dsps.runtime.methods.standing import Standing, is_settled, standing
from dsps.runtime.methods.table import checked_settings, run, run_in_turn, with_advice
from dsps.runtime.results.result import Result
from dsps.runtime.support.budget import ProgressCallback
from dsps.runtime.support.errors import SolveError

SECONDS = {
    "vi": 20.0,
    "pave": 20.0,
    "sos": 60.0,
    "polytope": 60.0,
    "funnel": 60.0,
}  # for a method that the user did not name
_FEW_STATES = 4
_MANY_STATES = 50  # with more, `polytope` gets more time
_TRIAL_SECONDS = 3.0


class Option(NamedTuple):
    method: str
    reason: str


def options(model: Model) -> list[Option]:
    """The methods that prove, best first. If there is none, raises ModelError with what `pave` lacks."""
    size, ranked, is_affine = len(model.states), list[tuple[float, str, str]](), False
    with suppress(ModelError):
        require_fit("polytope", model)
        system, is_affine = affine_system(model), True
        if system.curved and turns_forever(model):
            ranked.append((0, "polytope", remarks.TURNS))
        elif system.has_guards or system.curved:
            ranked.append((2 if system.has_guards else 4, "polytope", remarks.is_of_kind("piecewise affine", size)))
        else:
            ranked.append((0, "polytope", remarks.LINEAR))
    if not obstacle(model, "sos"):
        ranked.append((3, "sos", remarks.is_of_kind("polynomial", size)))
    if not obstacle(model, "funnel"):
        has_many = size >= _FEW_STATES and not is_affine
        reason = remarks.is_of_kind("nonlinear", size) if has_many else remarks.FOLLOWS_RUNS
        ranked.append((2.5 if has_many else 4.5, "funnel", reason))
    if not ranked:
        require_fit("pave", model)
    if not obstacle(model, "pave"):
        is_small = size <= _FEW_STATES
        ranked.append((1, "pave", remarks.suits_boxes(size)) if is_small else (5, "pave", remarks.strains_boxes(size)))
    return [Option(method, reason) for _, method, reason in sorted(ranked)]


def _turns_of(model: Model) -> list[Option]:
    """The funnel, and the best two of the others. Boxes with no rival go first, since they bound what they miss."""
    ranked = options(model)
    others = [option for option in ranked if option.method != "funnel"][:2]
    turns = [option for option in ranked if option.method == "funnel" or option in others]
    return (
        sorted(turns, key=lambda option: option.method != "pave")
        if len(others) == 1 and others[0].method == "pave"
        else turns
    )


def settings_for(model: Model, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    scale = max(1.0, (len(model.states) / _MANY_STATES) ** 2) if method == "polytope" else 1.0
    return {"time_limit": SECONDS[method] * scale, **checked_settings(model, method, given)}


def run_best(model: Model, given: Mapping[str, Any], progress: ProgressCallback | None) -> Result:
    """Runs the best method. If that proves nothing and rules little out, the next one gets a turn."""
    own = [name for name, value in given.items() if value is not None and name not in COMMON]
    if own:
        fitting = [method for method, known in BY_METHOD.items() if own[0] in known]
        owners = [method for method in fitting if set(own) <= BY_METHOD[method].keys()]
        able = [method for method in owners if not obstacle(model, method)] if len(owners) > 1 else []
        method = (able or owners or fitting or ["pave"])[0]
        result = run(model, method, settings_for(model, method, given), progress)
        return replace(result, notes=[remarks.chose_by_setting(method, own[0]), *result.notes])
    turns = _take_turns(model, given, progress)
    best = min(turns.results, key=standing)
    best = replace(
        best, notes=[*best.notes, *map(remarks.tried_too, turns.tried[turns.tried.index(best.method) + 1 :])]
    )
    if turns.stopped_by and not best.stopped_by:
        best = replace(best, stopped_by=turns.stopped_by, warnings=[*best.warnings, remarks.stopped(turns.stopped_by)])
    return with_advice(best, turns.tried)


class _Turns(NamedTuple):
    results: list[Result]  # at least one
    tried: list[str]
    stopped_by: str | None  # what cut a later turn short, or kept it from starting


def _is_worth_a_turn(method: str, before: Result) -> bool:
    """Where little room is left, the safe set's box may stand for no limit, and not every method sees past that."""
    return not is_settled(before) and (
        standing(before) not in (Standing.LITTLE_ROOM, Standing.NONE_IN_WINDOW) or method in ("polytope", "funnel")
    )


def _on_trial(model: Model, method: str, settings: Mapping[str, Any], progress: ProgressCallback | None) -> Result:
    """In many states boxes prove something soon or never. Only if they do is the method given all its time."""
    seconds = settings["time_limit"]
    result = run_in_turn(model, method, {**settings, "time_limit": min(_TRIAL_SECONDS, seconds / 4)}, progress)
    if result.stopped_by != "time_limit":
        return replace(result, settings={**result.settings, "time_limit": seconds})
    if standing(result) is Standing.SAFE_STATES:
        return run_in_turn(
            model, method, {**settings, "time_limit": max(seconds - result.seconds, seconds / 2)}, progress
        )
    return result


def _take_turns(model: Model, given: Mapping[str, Any], progress: ProgressCallback | None) -> _Turns:
    started, failure, stopped_by = time.perf_counter(), None, None
    results: list[Result] = []
    tried: list[str] = []
    limit = checked_settings(model, "pave", given).get("time_limit")
    turns = _turns_of(model)
    is_trial = [option.method for option in turns[:2]] == ["pave", "funnel"] and len(model.states) >= _FEW_STATES
    for method, reason in turns:
        if stopped_by or (results and not _is_worth_a_turn(method, results[-1])):
            break
        settings = settings_for(model, method, given)
        if tried and limit:
            settings["time_limit"] = limit - (time.perf_counter() - started)
        if settings["time_limit"] <= 0:
            stopped_by = "time_limit"
            break
        note = remarks.chose(method, reason, is_first=not tried)
        tried.append(method)
        try:
            result = (_on_trial if is_trial and method == "pave" else run_in_turn)(model, method, settings, progress)
        except SolveError as error:
            if error.was_interrupted and not results:
                raise
            failure, stopped_by = failure or error, "interrupt" if error.was_interrupted else None
            continue
        results.append(replace(result, notes=[note, *result.notes]))
        if result.stopped_by == "interrupt":
            stopped_by = result.stopped_by
    if not results:
        raise failure or SolveError("the time limit left no time to solve")
    return _Turns(results, tried, stopped_by)
