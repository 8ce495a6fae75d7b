"""Limits on time and memory, Ctrl-C, and progress: what every method polls and reports to."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.memory import free_memory

GIGABYTE = 1e9
_USABLE_SHARE = 0.8  # of the free memory; the rest is for the libraries and for what the estimates miss
STOP_WORDS = {"time_limit": "the time limit", "memory_limit": "the memory limit", "interrupt": "Ctrl-C"}


class Progress(NamedTuple):
    stage: str
    share: float | None = None  # of the stage, from 0 to 1, where that is known
    is_notice: bool = False  # `stage` is a sentence to show once


ProgressCallback = Callable[[Progress], None]


class Budget:
    def __init__(
        self,
        time_limit: float | None = None,
        memory_limit: float | None = None,
        progress: ProgressCallback | None = None,
    ) -> None:
        self._started = time.perf_counter()
        self._time_limit = time_limit or math.inf
        self._progress = progress
        self._interrupted = False
        self._whole: Budget | None = None
        self._heeds_whole = False
        self.memory = min((memory_limit or math.inf) * GIGABYTE, _USABLE_SHARE * free_memory())  # bytes of arrays

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def _is_interrupted(self) -> bool:
        return self._interrupted or (self._whole is not None and self._heeds_whole and self._whole._is_interrupted)

    @property
    def seconds_left(self) -> float:
        return 0.0 if self._is_interrupted else max(0.0, self._time_limit - self.elapsed)

    @property
    def stop_reason(self) -> str | None:
        return "interrupt" if self._is_interrupted else None if self.seconds_left else "time_limit"

    def part(self, most_seconds: float, grace: float = 0.0) -> "Budget":
        """A budget for one stage. With `grace`, it has that many seconds even if this one has run out."""
        part = Budget(max(min(self.seconds_left, most_seconds), grace, 1e-9), self.memory / GIGABYTE, self._progress)
        part._whole = self
        part._heeds_whole = not self._is_interrupted
        return part

    def interrupt(self) -> None:
        """Asks the whole run to stop with what it has, so a caller that swallows this stage's error stops too."""
        self._interrupted = True
        if self._whole:
            self._whole.interrupt()

    def require_time(self, before: str) -> None:
        if reason := self.stop_reason:
            raise SolveError(f"stopped by {STOP_WORDS[reason]} before {before}", reason == "interrupt")

    def report(self, stage: str, share: float | None = None) -> None:
        if self._progress:
            self._progress(Progress(stage, None if share is None else min(max(share, 0.0), 1.0)))

    def notice(self, sentence: str) -> None:
        if self._progress:
            self._progress(Progress(sentence, is_notice=True))

    def refund(self, seconds: float) -> None:
        """Takes time off the clock that was not the solve's, such as a first run's compiling."""
        self._started += seconds
        if self._whole:
            self._whole.refund(seconds)

    @contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """The first Ctrl-C asks the method to stop with what it has. A second one raises.

        A run within a run, as from a progress callback or a method that calls another, stops them both.
        """
        before = signal.getsignal(signal.SIGINT)
        outer = before if isinstance(before, _AskToStop) else None
        is_ours = threading.current_thread() is threading.main_thread() and (
            outer is not None or before is signal.default_int_handler
        )
        if is_ours:
            self._interrupted |= outer is not None and outer.budget._interrupted
            signal.signal(signal.SIGINT, _AskToStop(self, outer))
        try:
            yield
        finally:
            if is_ours:
                signal.signal(signal.SIGINT, before)


@dataclass(frozen=True)
class _AskToStop:
    budget: Budget
    outer: "_AskToStop | None"

    def __call__(self, *_: object) -> None:
        if self.budget._interrupted:
            raise KeyboardInterrupt
        if self.outer:
            self.outer()
        self.budget.interrupt()
