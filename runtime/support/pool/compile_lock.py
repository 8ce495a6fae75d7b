"""Of the processes that miss a kernel in the cache, one compiles it. The others wait, and then load it."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from typing import Any

from dsps.runtime.support.files import take_lock


@cache
def compile_in_turn(on_miss: Callable[[], None]) -> None:
    """For the rest of this process's life, so it is for dsps's own processes only.

    numba has no hook between a miss and the compiling. It holds its own lock from the one to the saving, so one thread
    at a time is here, and the wait stays off a budget's clock as the compiling does.
    """
    try:
        from numba.core.caching import FunctionCache

        load, save, held = FunctionCache.load_overload, FunctionCache.save_overload, ExitStack()
    except (ImportError, AttributeError):  # then each process compiles for itself
        return

    def load_or_take_turn(files: Any, *key: Any) -> Any:
        if (kernel := load(files, *key)) is not None:
            return kernel
        on_miss()
        held.close()
        with suppress(OSError):  # a cache that cannot be written is not shared
            lock = Path(files.cache_path, "compiling.lock")
            take_lock(held.enter_context(lock.open("ab")), wait=True)
        if (kernel := load(files, *key)) is not None:
            held.close()
        return kernel

    def save_and_end_turn(files: Any, *entry: Any) -> None:
        with held:
            save(files, *entry)

    FunctionCache.load_overload, FunctionCache.save_overload = load_or_take_turn, save_and_end_turn
