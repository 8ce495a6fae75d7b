"""The public functions that compute."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from dsps.compiler.model.definition import Model
from dsps.runtime.checkers.verdict import Verdict
from dsps.runtime.methods import choice, comparison, table
from dsps.runtime.methods.table import load_result
from dsps.runtime.results.export import export
from dsps.runtime.results.result import Result
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import as_rows
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dsps.runtime.support.pool.executors import AnyExecutor

__all__ = ["compare", "export", "load_result", "plot", "simulate", "solve", "verify"]


def solve(
    model: Model, method: str | None = None, *, progress: ProgressCallback | None = None, **settings: Any
) -> Result:
    """The states from which the model stays safe. With no method, the one that can prove most.

    Raises ModelError if the method cannot take the model, InputError for a bad setting, and SolveError if
    a solver fails or a limit is reached with nothing to show.
    """
    require_model(model).require_safe_set()
    if method is None:
        return choice.run_best(model, settings, progress)
    method = table.known_method(method)
    return table.run(model, method, table.checked_settings(model, method, settings), progress)


def compare(
    model: Model,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    progress: ProgressCallback | None = None,
) -> comparison.Comparison:
    """Runs each method that applies, each within the limits. Has `results`, `skipped` and `defects`."""
    require_model(model).require_safe_set()
    return comparison.compare(model, {"time_limit": time_limit, "memory_limit": memory_limit}, progress)


def verify(
    subject: Model | Result,
    candidate: str | None = None,
    *,
    time_limit: float | None = None,
    memory_limit: float | None = None,
    executor: "AnyExecutor | None" = None,
    progress: ProgressCallback | None = None,
) -> Verdict:
    """Checks a result's proof from scratch, that a candidate set is safe and invariant, or else that every `initial`
    state of a model stays safe.

    The limits bound the search for a proof. A saved proof's check has no limit but a `time_limit` given here. The
    cells of an initial set go to the `executor`, which is as for `sweep`.
    """
    if executor is not None and (candidate is not None or isinstance(subject, Result)):
        raise InputError("only a model's `initial` set is verified on a scheduler or an executor")
    limits = {"time_limit": time_limit, "memory_limit": memory_limit}
    if candidate is None and isinstance(subject, Result):
        limit = None if time_limit is None else table.checked_settings(subject.model, "", limits)["time_limit"]
        with Budget(limit).cutting_short():
            return subject.verify(progress=progress)
        return Verdict("unknown", "the time limit ended the check of the proof")
    if candidate is None:
        return _verify_starts(subject, limits, executor, progress)
    from dsps.runtime.methods.candidate.verification import verify_candidate

    model = subject.model if isinstance(subject, Result) else require_model(subject)
    settings = table.checked_settings(model, "", limits)
    return verify_candidate(model, candidate, table.budget_of(settings, progress))


def _verify_starts(
    model: object, limits: Mapping[str, float | None], executor: "AnyExecutor | None", progress: ProgressCallback | None
) -> Verdict:
    if not isinstance(model, Model) or model.initial is None:
        raise InputError(
            'a model needs a candidate set to verify, such as "x^2 + y^2 <= 0.25", or a line `initial CONDITION`'
        )
    from dsps.runtime.methods.initial_set.verification import DEFAULT_SECONDS, verify_starts
    from dsps.runtime.support.pool.executors import pool_of

    model.require_safe_set()
    settings = table.checked_settings(model, "", limits)
    with pool_of(executor, progress) as pool:
        budget = table.budget_of(settings, progress).by_default(settings.get("time_limit", DEFAULT_SECONDS))
        return verify_starts(model, model.initial, budget, pool)


def simulate(
    subject: Model | Result,
    start: ArrayLike,
    steps: int | None = None,
    *,
    control: ArrayLike | None = None,
    progress: ProgressCallback | None = None,
) -> Trajectory:
    """The most harmful run found from one state.

    With controls, a result's controller acts, or a constant `control`, or else the input that is best one step ahead.
    """
    from dsps.runtime.results import rollouts

    model = subject.model if isinstance(subject, Result) else require_model(subject)
    if control is not None and not model.controls:
        raise InputError("the model has no `control`")
    rows = as_rows(start, model.state_names, "the start")
    inputs = None if control is None else as_rows(control, model.control_names, "the control")
    if len(rows) != 1 or (inputs is not None and len(inputs) != 1):
        raise InputError("give one start, and at most one control")
    return rollouts.simulate(subject, rows[0], steps, None if inputs is None else inputs[0], Budget(progress=progress))


def plot(
    results: Result | Sequence[Result],
    path: PathLike | None = None,
    *,
    axes: Sequence[str] | None = None,
    at: Mapping[str, float] | None = None,
    project: bool = False,
    levels: bool = False,
    simulated: bool = False,
    labels: Sequence[str] | None = None,
    trajectories: Sequence[Trajectory] = (),
) -> "Figure":
    """Draws a slice (or with `project`, the shadow) of one result or of several overlaid, and saves it to `path`."""
    from dsps.runtime.pictures import plots

    listed = [results] if isinstance(results, Result) else list(results)
    if not listed and not trajectories:
        raise InputError("there is nothing to draw")
    figure = plots.draw(listed, plots.Picture(axes, dict(at or {}), project, levels, simulated, labels, trajectories))
    if path is not None:
        plots.save_figure(figure, path)
    return figure


def require_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"expected a model from dsps.load or dsps.loads, not {type(model).__name__}")
    return model
