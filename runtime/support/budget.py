"""Limits on time and memory, Ctrl-C, and progress: what every method polls and reports to.

Searches plan and share out their time by counted work alone. The wall clock can only stop the whole run.
"""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

from dsps.compiler.intervals.work_clock import Meter, own_meter, polling, uncounted
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.memory import free_memory

GIGABYTE = 1e9
_USABLE_SHARE = 0.8  # of the free memory; the rest is for the libraries and for what the estimates miss
_SLOWEST, _LEAST_PATIENCE = 5, 10.0  # a default search may take so many times its counted seconds, and so many more
STOP_WORDS = {"time_limit": "the time limit", "memory_limit": "the memory limit", "interrupt": "Ctrl-C"}


class Progress(NamedTuple):
    stage: str
    share: float | None = None  # of the stage, from 0 to 1, where that is known
    is_notice: bool = False  # `stage` is a sentence to show once


ProgressCallback = Callable[[Progress], None]


class _Expired(BaseException):
    """No handler of errors may take it for an answer."""


class Budget:
    """`time_limit` holds both for the counted work and by the wall clock, and so do the limits that it is `within`."""

    def __init__(
        self,
        time_limit: float | None = None,
        memory_limit: float | None = None,
        progress: ProgressCallback | None = None,
        within: "Budget | None" = None,
    ) -> None:
        self._meter: Meter = within._meter if within else own_meter()
        self._started, self._first_tick = time.perf_counter(), self._meter.ticks
        self._clock_limit, self._grace = time_limit or math.inf, 0.0
        self._work_limit: float = min(self._clock_limit, within._work_left if within else math.inf)
        self._progress: ProgressCallback | None = progress or (within._progress if within else None)
        self._interrupted = False
        self._whole = within
        self._heeds_whole: bool = within is not None and not within._is_interrupted
        self.ran_late = False  # whether the wall clock has stopped some work, so that another run may differ
        self.memory = min((memory_limit or math.inf) * GIGABYTE, _USABLE_SHARE * free_memory())  # bytes of arrays

    @property
    def spent(self) -> float:
        """Seconds of counted work."""
        return self._meter.seconds_since(self._first_tick)

    @property
    def seconds_left(self) -> float:
        """Of counted work."""
        left = self._work_left
        return left if left and self.clock_left else 0.0

    @property
    def elapsed(self) -> float:
        """By the wall clock, so only to be reported."""
        return time.perf_counter() - self._started

    @property
    def clock_left(self) -> float:
        """By the wall clock, so only to wait by."""
        if (left := self._clock_left) <= 0:
            self._note_lateness()
        return max(left, 0.0)

    @property
    def stop_reason(self) -> str | None:
        return "interrupt" if self._is_interrupted else None if self.seconds_left else "time_limit"

    @property
    def _is_interrupted(self) -> bool:
        return self._interrupted or (self._whole is not None and self._heeds_whole and self._whole._is_interrupted)

    @property
    def _work_left(self) -> float:
        return 0.0 if self._is_interrupted else max(self._work_limit - self.spent, 0.0)

    @property
    def _clock_left(self) -> float:
        elapsed, outer = self.elapsed, self._whole._clock_left if self._whole else math.inf
        return min(self._clock_limit - elapsed, max(outer, self._grace - elapsed))

    def _note_lateness(self) -> None:
        self.ran_late = True
        if self._whole:
            self._whole._note_lateness()

    def part(self, most_seconds: float, grace: float = 0.0) -> "Budget":
        """A budget for one stage. With `grace`, it has that many seconds even if this one has run out."""
        part = Budget(None, self.memory / GIGABYTE, within=self)
        part._work_limit, part._grace = max(min(part._work_limit, most_seconds), grace), grace
        return part

    def by_default(self, seconds: float) -> "Budget":
        """For a whole search, where the user may have set no limit. The wall clock ends it only on a slow machine."""
        part = self.part(seconds)
        part._clock_limit = _SLOWEST * seconds + _LEAST_PATIENCE
        return part

    def affords(self, seconds: float, overtime: float = 0.0) -> bool:
        """Whether so much work, which cannot be stopped midway, would end in time at this budget's pace so far."""
        if seconds > self._work_left + overtime:
            return False
        if seconds * self.elapsed > (max(self._clock_left, 0.0) + overtime) * self.spent > 0:
            self._note_lateness()
            return False
        return True

    @contextmanager
    def cutting_short(self) -> Iterator[None]:
        """For work that takes no budget: once this one has run out, the block is left at the next count."""

        def poll() -> None:
            if self.stop_reason:
                raise _Expired

        with suppress(_Expired), polling(poll):
            yield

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
            with uncounted():
                self._progress(Progress(stage, None if share is None else min(max(share, 0.0), 1.0)))

    def notice(self, sentence: str) -> None:
        if self._progress:
            with uncounted():
                self._progress(Progress(sentence, is_notice=True))

    def refund(self, seconds: float) -> None:
        """Takes time off the wall clock that was not the solve's, such as a first run's compiling."""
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
