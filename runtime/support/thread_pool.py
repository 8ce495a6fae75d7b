"""Threads, for work that releases the interpreter's lock."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from dsps.compiler.intervals.work_clock import uncounted

Item = TypeVar("Item")
Output = TypeVar("Output")

CORES_VARIABLE = "DSPS_CORES"


def core_count() -> int:
    """That this process may use."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get(CORES_VARIABLE, "")
    return min(present, int(allowed) or present) if allowed.isdecimal() else present


class ThreadPool:
    """One thread for each core. The threads end with the `with` block, so forking stays safe."""

    def __init__(self) -> None:
        self.count = core_count()
        self._pool = ThreadPoolExecutor(self.count)

    def __enter__(self) -> "ThreadPool":
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        """In order. The caller's thread works too, so that a single item costs no hand-over.

        Counted time stands still meanwhile, since the threads share the items by chance. The caller counts afterwards.
        """
        listed = list(items)
        pending, outputs = iter(enumerate(listed)), {}

        def drain() -> None:
            try:
                for index, item in pending:
                    outputs[index] = function(item)
            finally:
                deque(pending, maxlen=0)  # after an error or Ctrl-C, the other threads find nothing left

        others = [self._pool.submit(drain) for _ in range(min(self.count, len(listed)) - 1)]
        try:
            with uncounted():
                drain()
        finally:
            for other in others:
                other.result()
        return [outputs[index] for index in range(len(listed))]
