"""Which methods can take a model, and which of them can prove most."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dsps.compiler.affine import affine_system
from dsps.compiler.model import Model
from dsps.compiler.sos.claims import require_polynomial
from dsps.dsl import ModelError
from dsps.dsl.settings import BY_METHOD, COMMON
from dsps.runtime.budget import ProgressCallback
from dsps.runtime.errors import SolveError
from dsps.runtime.methods import checked_settings, run
from dsps.runtime.result import Result

SECONDS = {"vi": 20.0, "pave": 20.0, "sos": 60.0, "polytope": 60.0}  # for a method that the user did not name
_FEW_STATES = 4
_TINY_SHARE = 0.02
_REQUIREMENTS = {"sos": require_polynomial, "polytope": affine_system}


class Option(NamedTuple):
    method: str
    reason: str


def obstacle(model: Model, method: str) -> str | None:
    """Why the method cannot take the model, if it cannot."""
    try:
        _REQUIREMENTS.get(method, lambda _: None)(model)
    except ModelError as refusal:
        return f"line {refusal.diagnostics[0].line}: {refusal.diagnostics[0].message}"
    return None


def options(model: Model) -> list[Option]:
    """The methods that prove, best first."""
    size = len(model.states)
    states, ranked = f"{size} state{'s' * (size > 1)}", []
    with suppress(ModelError):
        system = affine_system(model)
        if system.has_guards or system.curved:
            ranked.append((2 if system.has_guards else 4, "polytope", f"the model is piecewise affine, with {states}"))
        else:
            reason = "the model is linear with a polytopic safe set, so the set is an exact polytope"
            ranked.append((0, "polytope", reason))
    if not obstacle(model, "sos"):
        ranked.append((3, "sos", f"the model is polynomial, with {states}"))
    if size <= _FEW_STATES:
        ranked.append((1, "pave", f"with {states}, boxes can bracket the maximal set from both sides"))
    else:
        ranked.append((5, "pave", f"only boxes can prove anything for this model, though {states} are many for them"))
    return [Option(method, reason) for _, method, reason in sorted(ranked)]


def settings_for(model: Model, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    return {"time_limit": SECONDS[method], **checked_settings(model, method, given)}


def run_best(model: Model, given: Mapping[str, Any], progress: ProgressCallback | None) -> Result:
    """Runs the best method. If that proves nothing and rules little out, the next one gets a turn."""
    own = [name for name, value in given.items() if value is not None and name not in COMMON]
    if own:
        fitting = [method for method, known in BY_METHOD.items() if own[0] in known]
        method = next((m for m in fitting if set(own) <= BY_METHOD[m].keys()), (fitting or ["pave"])[0])
        result = run(model, method, settings_for(model, method, given), progress)
        return replace(result, notes=[f"Chose {method}: `{own[0]}` is a setting of it.", *result.notes])
    started, failure = time.perf_counter(), None
    results: list[Result] = []
    limit = checked_settings(model, "pave", given).get("time_limit")
    for method, reason in options(model)[:2]:
        settings = settings_for(model, method, given)
        if results or failure:
            reason += ", and the first choice proved nothing"
            settings |= {"time_limit": limit - (time.perf_counter() - started)} if limit else {}
        if settings["time_limit"] <= 0:
            break
        try:
            result = run(model, method, settings, progress)
        except SolveError as error:
            if error.was_interrupted and not results:
                raise
            failure = failure or error
            continue
        results.append(replace(result, notes=[f"Chose {method}: {reason}.", *result.notes]))
        if _is_conclusive(result):
            break
    if not results:
        raise failure or SolveError("the time limit left no time to solve")
    return max(results, key=lambda result: result.volume * (result.guarantee == "proved"))


def _is_conclusive(result: Result) -> bool:
    is_tiny = result.outer_volume is not None and result.outer_volume <= _TINY_SHARE * result.safe_volume
    return is_tiny or result.stopped_by == "interrupt" or (result.guarantee == "proved" and result.volume > 0)
