"""A second clock, which only counted work moves, so that it reads the same on a busy machine and on a quiet one.

Its unit is about a second of the two cores that the benchmarks ran on. Each thread has its own.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_TICKS = 10**9  # in a second; whole numbers add up alike from any start


class Meter:
    def __init__(self) -> None:
        self.ticks = 0
        self.poll: Callable[[], None] | None = None

    def seconds_since(self, ticks: int) -> float:
        return (self.ticks - ticks) / _TICKS


class _ThreadState(threading.local):
    def __init__(self) -> None:
        self.meter = Meter()


_own = _ThreadState()


def own_meter() -> Meter:
    return _own.meter


def spend(seconds: float) -> None:
    """`seconds` must follow from counts alone: never from a clock, the number of threads, or what a cache holds."""
    meter = _own.meter
    meter.ticks += int(seconds * _TICKS)
    if meter.poll:
        meter.poll()


@contextmanager
def polling(poll: Callable[[], None]) -> Iterator[None]:
    """`poll` is called at each count of this thread. It may raise, to abandon the work."""
    meter = _own.meter
    outer, meter.poll = meter.poll, poll
    try:
        yield
    finally:
        meter.poll = outer


@contextmanager
def uncounted() -> Iterator[None]:
    outer, _own.meter = _own.meter, Meter()
    try:
        yield
    finally:
        _own.meter = outer
