"""The table of methods, and the one path from a model to a result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

from dsps.compiler.driver import compile_model
from dsps.compiler.model import Model
from dsps.compiler.printer import Printer
from dsps.dsl import ModelError
from dsps.dsl.settings import BY_METHOD, check_method, check_setting
from dsps.runtime.budget import STOP_WORDS, Budget, ProgressCallback
from dsps.runtime.dynamics import Dynamics
from dsps.runtime.errors import InputError
from dsps.runtime.files import PathLike
from dsps.runtime.result import Result
from dsps.runtime.storage import read_archive
from dsps.runtime.volumes import Volume, safe_volume

# Each package has `solver.solve(job)` and `result.RESULT`. Apart, so that a proof is checked with no solver.
PACKAGES = {method: f"dsps.runtime.{method}" for method in BY_METHOD}


class Job(NamedTuple):
    """All that a method is given."""

    model: Model
    settings: Mapping[str, Any]
    budget: Budget
    dynamics: Dynamics
    safe_volume: Volume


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


def run(model: Model, method: str, settings: Mapping[str, Any], progress: ProgressCallback | None = None) -> Result:
    """`settings` are checked already."""
    solve: Callable[[Job], Result] = import_module(f"{PACKAGES[method]}.solver").solve
    budget = Budget(settings.get("time_limit"), settings.get("memory_limit"), progress)
    with budget.catching_interrupts():
        dynamics = Dynamics(model)
        safe = safe_volume(dynamics)
        result = solve(Job(model, settings, budget, dynamics, safe))
    warnings = [f"{found.place}: {found.sentence}." for found in model.warnings] + _undefined_states(model)
    if result.stopped_by in STOP_WORDS:
        warnings.append(f"Stopped early by {STOP_WORDS[result.stopped_by]}; this is what was known by then.")
    return replace(
        result,
        seconds=budget.elapsed,
        safe_volume=safe.value,
        safe_volume_error=safe.error,
        settings={**settings, **result.settings},
        warnings=[*warnings, *result.warnings],
    )


def load_result(path: PathLike) -> Result:
    """A result that `Result.save` wrote. Loading checks its shape; `verify` checks its proof."""
    text, header, fields = read_archive(path)
    try:
        model = compile_model(text, header["params"], header["filename"])
        result: Result = import_module(f"{PACKAGES[header['method']]}.result").RESULT(model=model, **fields)
        result._check_fields()
    except ModelError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, ZeroDivisionError) as fault:
        raise InputError(f"{path} is damaged: {fault}") from None
    return result


def _undefined_states(model: Model) -> list[str]:
    printer = Printer(model.variables)
    return [
        f"Line {model.source.line_of(need.span)}: `{model.source.quote(need.span)}` is defined only where "
        f"{printer.condition(need)}; a state at which it is not counts as unsafe."
        for need in model.partial_conditions
    ]
