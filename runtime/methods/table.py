"""The table of methods, and the one path from a model to a result."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from dsps.compiler.front.driver import compile_model
from dsps.compiler.model.definition import Model
from dsps.dsl import ModelError
from dsps.dsl.settings import BY_METHOD, check_method, check_setting
from dsps.runtime.methods import messages
from dsps.runtime.methods.applicability import require_fit
from dsps.runtime.methods.job import Job, Probation
from dsps.runtime.methods.outcome import is_settled
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.numerics.volumes import Volume, safe_volume
from dsps.runtime.results.result import Result
from dsps.runtime.results.storage import read_archive
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike

# Each package has `solver.solve(job)` and `result.RESULT`. Apart, so that a proof is checked with no solver.
PACKAGES = {method: f"dsps.runtime.methods.{method}" for method in BY_METHOD}
_KINDS = {  # of saved results
    **PACKAGES,
    "planned": "dsps.runtime.methods.polytope.planned",
    "ellipsoid": "dsps.runtime.methods.polytope.ellipsoid",
    "minimal": "dsps.runtime.methods.minimal",
}
_MEASURING_SHARE = 0.25  # of the time limit, at most, for the safe set's volume


def checked_settings(model: Model, method: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The model's own settings, under the given ones. A value of None counts as not given."""
    try:
        checked = {name: check_setting(method, name, value) for name, value in given.items() if value is not None}
    except ValueError as refusal:
        raise InputError(str(refusal)) from None
    return {**model.settings.get("", {}), **model.settings.get(method, {}), **checked}


def known_method(method: str) -> str:
    try:
        return check_method(str(method))
    except ValueError as refusal:
        raise InputError(str(refusal)) from None


def budget_of(settings: Mapping[str, Any], progress: ProgressCallback | None, within: Budget | None = None) -> Budget:
    return Budget(settings.get("time_limit"), settings.get("memory_limit"), progress, within)


def run(
    model: Model,
    method: str,
    settings: Mapping[str, Any],
    progress: ProgressCallback | None = None,
    seconds: float | None = None,
) -> Result:
    """`settings` are checked already. `seconds` of work stand in for a time limit, if they have none."""
    budget = budget_of(settings, progress)
    if seconds and "time_limit" not in settings:
        budget, settings = budget.by_default(seconds), {**settings, "time_limit": seconds}
    return with_advice(run_in_turn(model, method, settings, budget), [method])


def with_advice(result: Result, tried: Collection[str]) -> Result:
    """Points to the methods that are left, if a proof was sought and the question is still open."""
    if result.guarantee == "estimate" or is_settled(result):
        return result
    return replace(result, notes=[*result.notes, *messages.other_methods(result.model, tried)])


def run_in_turn(
    model: Model,
    method: str,
    settings: Mapping[str, Any],
    budget: Budget,
    trial: Probation | None = None,
) -> Result:
    """Says nothing of other methods, which may yet get a turn."""
    solve: Callable[[Job], Result] = import_module(f"{PACKAGES[method]}.solver").solve
    with budget.catching_interrupts():
        require_fit(method, model)
        dynamics = Dynamics(model)
        safe = safe_volume(dynamics, budget.part(budget.seconds_left * _MEASURING_SHARE))
        result = solve(Job(model, settings, budget, dynamics, safe, trial))
    warnings = messages.about_model(model)
    if dynamics.gave_up:
        warnings.append(messages.TOO_FAST)
    stopped_by = "time_limit" if budget.ran_late and result.stopped_by != "interrupt" else result.stopped_by
    if stopped_by:
        warnings.append(messages.stopped(stopped_by, budget.ran_late))
    return replace(
        _within_safe_volume(result, safe),
        stopped_by=stopped_by,
        seconds=budget.elapsed,
        safe_volume=safe.value,
        safe_volume_error=safe.error,
        settings={**settings, **result.settings},
        warnings=[*warnings, *result.warnings],
    )


def _within_safe_volume(result: Result, safe: Volume) -> Result:
    """The safe set is an outer bound too."""
    if result.outer_volume is None or not 0 < (most := max(safe.upper_bound, result.volume)) < result.outer_volume:
        return result
    is_news = safe.error is not None and messages.SAMPLED_OUTER not in result.notes
    return replace(
        result, outer_volume=most, notes=[*result.notes, messages.SAMPLED_OUTER] if is_news else result.notes
    )


def load_result(path: PathLike) -> Result:
    """A result that `Result.save` wrote. Loading checks its shape; `verify` checks its proof."""
    text, header, fields = read_archive(path)
    try:
        model = compile_model(
            text, header["params"], header["filename"], [tuple(map(tuple, gain)) for gain in header["gains"]]
        )
        package = _KINDS[header.get("kind", header["method"])]
        result: Result = import_module(f"{package}.result").RESULT(model=model, **fields)
        result._check_fields()
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, ZeroDivisionError) as fault:
        raise InputError(f"{path} is damaged: {fault}") from None
    return result
