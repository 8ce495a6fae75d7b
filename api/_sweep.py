"""A model, solved for many values of its params."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any

from dsps._solving import require_model, solve
from dsps.compiler.model.definition import Model
from dsps.dsl.settings import BY_METHOD
from dsps.runtime.methods import table
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike
from dsps.runtime.support.pool.executors import AnyExecutor, local_pool, pool_of
from dsps.runtime.support.thread_pool import core_count
from dsps.runtime.sweeps.journal import Journal
from dsps.runtime.sweeps.running import solve_cases
from dsps.runtime.sweeps.study import Study
from dsps.runtime.sweeps.sweep import Sweep
from dsps.runtime.sweeps.values import doubts_on_ranges, read_values


def sweep(
    model: Model,
    over: Mapping[str, Any],
    executor: AnyExecutor | None = None,
    *,
    method: str | None = None,
    workers: int | None = None,
    out: PathLike | None = None,
    results: PathLike | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Sweep:
    """Solves the model for each combination of `over`'s values, such as {"a": [0.1, 0.2], "b": "linspace(2, 5, 4)"}.

    The cases run in `workers` processes here, or on `executor`: one of concurrent.futures, a Dask client, or a
    scheduler's address. `out` is a CSV file that gains a row for each case, and that a later call goes on from;
    `results` is a folder for their results. A case that fails is a row that says so. Ctrl-C returns the finished rows.
    """
    require_model(model).require_safe_set()
    _check_workers(workers, executor)
    if out is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(f"cannot write `{out}`; end the name with .csv")
    study = Study(model, read_values(model, over), _checked_settings(model, method, settings))
    journal = Journal(study, None if out is None else Path(out), None if results is None else Path(results))
    budget, doubts = Budget(progress=progress), list(doubts_on_ranges(over))
    with pool_of(executor, progress) as given, budget.catching_interrupts(), journal.open():
        for sentence in (*doubts, *journal.warnings):
            budget.notice(sentence)
        cases = [case for case in study.cases if not journal.is_finished(case)]
        if len(cases) < len(study.cases):
            budget.notice(f"{len(study.cases) - len(cases)} of {len(study.cases)} cases are in `{out}` already.")
        size = min(workers or core_count(), len(cases) or 1)
        with nullcontext(given) if given else local_pool(size, progress) as pool:
            solve_cases(study, cases, partial(solve, **study.settings), journal, pool, budget)
    found = Sweep(study, journal, [*doubts, *journal.warnings, *pool.warnings])
    if found.unfinished:
        found.warnings.append(f"Stopped by Ctrl-C, with {found.unfinished} of {len(study.cases)} cases left.")
    for sentence in found.warnings if progress is None else ():
        warnings.warn(sentence, stacklevel=2)
    return found


def _check_workers(workers: object, executor: object) -> None:
    if workers is None:
        return
    if executor is not None:
        raise InputError("`workers` counts processes on this machine; a scheduler or an executor has its own")
    if not isinstance(workers, Integral) or isinstance(workers, bool) or int(workers) < 1:
        raise InputError("`workers` must be a whole number of at least 1")


def _checked_settings(model: Model, method: str | None, settings: Mapping[str, Any]) -> dict[str, Any]:
    """Now, and not once for each case. With no method, they must all be those of one, as for `solve`."""
    given = {name: value for name, value in settings.items() if value is not None}
    if method is None:
        judge = max(BY_METHOD, key=lambda other: len(given.keys() & BY_METHOD[other].keys()))
    else:
        judge = method = table.known_method(method)
    checked = table.checked_settings(model, judge, given)
    return {"method": method, **{name: checked[name] for name in given}}
