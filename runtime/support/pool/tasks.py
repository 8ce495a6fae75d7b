"""What an executor's worker does: it hands one task to a separate process, which can die or be killed at no cost to it.

Only bytes cross the executor, so that it neither looks into them nor loads a solver.
"""

import gc
import os
import pickle
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from typing import Any, NamedTuple

from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.pool.compile_lock import compile_in_turn
from dsps.runtime.support.thread_pool import CORES_VARIABLE
from dsps.runtime.support.worker_process import ProcessLost, WorkerProcess, hand_back

_TRIES = 3  # of a task whose process dies
_IDLE_SECONDS = 30.0  # a process waits so long for another task, since a new one takes seconds to load
_COMPILING_SECONDS = 900.0  # far more than all the kernels take
_THREAD_VARIABLES = (
    *("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"),
    CORES_VARIABLE,
)


class Task(NamedTuple):
    """To call `work(subject, item)`."""

    pool: str  # a name that no other pool has
    version: str  # of dsps, where it was sent from
    cores: int
    patience: float  # seconds, after which the process is killed
    work_and_subject: bytes
    item: bytes


class LostTask(NamedTuple):
    """In place of a task's output."""

    reason: str
    is_overdue: bool = False


budgets: dict[str, Budget] = {}  # by pool. Where the pool itself is in this process, they carry notices to it
_idle: dict[threading.Timer, tuple[int, WorkerProcess]] = {}  # with its cores, by the timer that will end it
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def version() -> str:
    return str(import_module("dsps").__version__)


def perform(packed: bytes) -> bytes:
    """From a pickled Task to its pickled output, or a LostTask."""
    task: Task = pickle.loads(packed)
    if task.version != version():
        raise RuntimeError(f"a worker has dsps {version()}, not {task.version}")
    whole, reason = budgets.setdefault(task.pool, Budget()), "it was called off"
    for _ in range(_TRIES):
        budget = Budget(task.patience, within=whole)
        if whole.stop_reason:
            break
        try:
            return _try(task, budget)
        except ProcessLost as death:
            reason = f"in the last of {_TRIES} tries, {death}"
        except (SolveError, MemoryError) as failure:
            return pickle.dumps(LostTask(str(failure) or "out of memory"))
    return pickle.dumps(LostTask(reason))


def cancel(pool: str) -> None:
    """Kills the processes that work for the pool here."""
    budgets.setdefault(pool, Budget()).interrupt()


def end_idle_processes() -> None:
    with suppress(KeyError):
        while True:
            _idle.popitem()[0].cancel()


def _try(task: Task, budget: Budget) -> bytes:
    process, output, has_waited = _free_process(task.cores), None, False
    for reply in process.items(_work, (task.work_and_subject, task.item), budget):
        if reply is not None:
            output = reply
        elif not has_waited:
            has_waited = True
            budget.refund(_COMPILING_SECONDS)
            budget.notice("Compiling the kernels, once for all workers. This happens on the first run only.")
    if output is None:
        return pickle.dumps(LostTask(f"it gave no answer in {task.patience:.0f} s, and was ended", is_overdue=True))
    _keep(task.cores, process)
    return output


def _free_process(cores: int) -> WorkerProcess:
    for timer, (its_cores, process) in _idle.copy().items():
        if its_cores == cores and _idle.pop(timer, None) is not None:
            timer.cancel()
            return process
    return WorkerProcess({**dict.fromkeys(_THREAD_VARIABLES, str(cores)), "NUMEXPR_NUM_THREADS": "1"})


def _keep(cores: int, process: WorkerProcess) -> None:
    timer: threading.Timer = threading.Timer(_IDLE_SECONDS, lambda: _idle.pop(timer, None))
    timer.daemon = True
    _idle[timer] = cores, process
    timer.start()


def _work(work_and_subject: bytes, item: bytes) -> Iterator[bytes | None]:
    """In the worker process. None says that a kernel is being compiled."""
    compile_in_turn(_tell_of_compiling)
    work, subject = _unpacked(work_and_subject)
    yield pickle.dumps(work(subject, pickle.loads(item)))


def _tell_of_compiling() -> None:
    hand_back(None)


@lru_cache(maxsize=1)
def _unpacked(packed: bytes) -> Any:
    """Once for a run of tasks. It imports the libraries, which makes many objects and no garbage."""
    gc.disable()
    try:
        return pickle.loads(packed)
    finally:
        gc.enable()
