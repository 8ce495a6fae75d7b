"""Sends tasks to an executor, and gathers their outputs. What the executor loses is done on this machine."""

import math
import pickle
import queue
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TypeVar

from dsps.runtime.support.budget import Budget, Progress, ProgressCallback
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.pool import tasks
from dsps.runtime.support.pool.tasks import LostTask, Task
from dsps.runtime.support.thread_pool import core_count

Subject = TypeVar("Subject")
Item = TypeVar("Item")
Output = TypeVar("Output")

_POLL_SECONDS = 0.05
_ROLL_CALL_SECONDS = 1.0
_DESERTED_SECONDS = 20.0  # in which a cluster may start a worker again, after its last one has died
_MOST_SENT = 1024  # at once: more than a cluster has workers, and few enough for its scheduler's memory
_SHARES_EACH = 2  # so that a quick worker can take over from a slow one; but the subject travels with each


class Pool:
    """`size` tasks run at once. With no executor they share this machine's cores; with one, each gets one core."""

    def __init__(
        self,
        executor: Executor | None,
        size: int,
        progress: ProgressCallback | None,
        has_lost_all: Callable[[], bool] = lambda: False,
    ) -> None:
        self.name = secrets.token_hex(8)
        self.warnings: list[str] = []
        self._executor, self._size, self._progress = executor, size, progress
        self._cores = max(core_count() // size, 1) if executor is None else 1
        self._here = ThreadPoolExecutor(size if executor is None else core_count())
        self._notices: queue.SimpleQueue[Progress] = queue.SimpleQueue()
        self._has_lost_all, self._is_deserted = has_lost_all, False
        self._last_roll_call, self._alone_since = time.monotonic(), math.inf
        self._told: set[Progress] = set()
        tasks.budgets[self.name] = Budget(progress=self._notices.put)

    def close(self) -> None:
        tasks.cancel(self.name)
        self._here.shutdown(cancel_futures=True)
        tasks.end_idle_processes()

    def shares(self, count: int) -> list[slice]:
        """So many rows, cut up for the pool."""
        length = max(math.ceil(count / (_SHARES_EACH * self._size)), 1)
        return [slice(first, first + length) for first in range(0, count, length)]

    def outputs(
        self,
        work: Callable[[Subject, Item], Output],
        subject: Subject,
        items: Sequence[Item],
        budget: Budget | None = None,
    ) -> Iterator[tuple[int, Output]]:
        """As `outcomes`, but an item that is lost raises SolveError."""
        for index, outcome in self.outcomes(work, subject, items, budget or Budget()):
            if isinstance(outcome, LostTask):
                raise SolveError(f"a worker failed: {outcome.reason}")
            yield index, outcome

    def outcomes(
        self,
        work: Callable[[Subject, Item], Output],
        subject: Subject,
        items: Sequence[Item],
        budget: Budget,
        patience: float = math.inf,
    ) -> Iterator[tuple[int, Output | LostTask]]:
        """Each item's index and `work(subject, item)`, as they come and until the budget ends."""
        task = Task(self.name, tasks.version(), self._cores, patience, pickle.dumps((work, subject)), b"")
        waiting = deque((index, False) for index in range(len(items)))  # and whether the executor has lost it
        sent: dict[Future[bytes], tuple[int, bool]] = {}
        done: queue.SimpleQueue[Future[bytes]] = queue.SimpleQueue()
        try:
            while (waiting or sent) and not (budget.stop_reason and done.empty()):
                while waiting and len(sent) < _MOST_SENT and not budget.stop_reason:
                    index, was_lost = waiting.popleft()
                    future = self._send(task._replace(item=pickle.dumps(items[index])), was_lost)
                    sent[future] = index, was_lost
                    future.add_done_callback(done.put)
                if (finished := self._next(done)) is None:
                    if self._finds_itself_deserted():
                        for future in [future for future, (_, is_here) in sent.items() if not is_here]:
                            future.cancel()
                    continue
                index, was_lost = sent.pop(finished)
                if (failure := CancelledError() if finished.cancelled() else finished.exception()) is None:
                    yield index, pickle.loads(finished.result())
                elif self._executor is None or was_lost:
                    raise failure
                elif not budget.stop_reason:  # else Ctrl-C has reached the executor too
                    self._warn_of(failure)
                    waiting.append((index, True))
        finally:
            for future in sent:
                future.cancel()

    def _send(self, task: Task, was_lost: bool) -> Future[bytes]:
        if self._executor is not None and not was_lost and not self._is_deserted:
            try:
                return self._executor.submit(tasks.perform, pickle.dumps(task))
            except Exception as failure:  # each kind of executor has its own way to be broken
                self._warn_of(failure)
        return self._here.submit(tasks.perform, pickle.dumps(task))

    def _next(self, done: "queue.SimpleQueue[Future[bytes]]") -> Future[bytes] | None:
        while not self._notices.empty():
            self._tell(self._notices.get())
        with suppress(queue.Empty):
            return done.get(timeout=_POLL_SECONDS)
        return None

    def _finds_itself_deserted(self) -> bool:
        """True once. A cluster with no worker holds its tasks for ever, and reports no failure."""
        if self._is_deserted or (now := time.monotonic()) < self._last_roll_call + _ROLL_CALL_SECONDS:
            return False
        self._last_roll_call = now
        if not self._has_lost_all():
            self._alone_since = math.inf
            return False
        self._alone_since = min(self._alone_since, now)
        notice = f"The cluster has lost its last worker; waiting {_DESERTED_SECONDS:g} s for another."
        self._tell(Progress(notice, is_notice=True))
        self._is_deserted = now - self._alone_since >= _DESERTED_SECONDS
        if self._is_deserted:
            self._warn("The cluster has no worker left, so the rest is done on this machine.")
        return self._is_deserted

    def _tell(self, notice: Progress) -> None:
        if self._progress and notice not in self._told:
            self._told.add(notice)
            self._progress(notice)

    def _warn_of(self, failure: BaseException) -> None:
        if not self.warnings:
            cause = ": ".join(filter(None, [type(failure).__name__, str(failure).partition("\n")[0][:200]]))
            self._warn(f"The executor failed ({cause}), so what it loses is done on this machine.")

    def _warn(self, sentence: str) -> None:
        self.warnings.append(sentence)
        self._tell(Progress(sentence, is_notice=True))
