"""Shortens a first run: while this process compiles one kernel, a second one compiles others into the cache."""

import gc
import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple

import numba

from dsps.runtime.numerics.jit import listening
from dsps.runtime.numerics.numba_internals import HAS_INTERNALS
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.thread_pool import core_count
from dsps.runtime.support.worker_process import WorkerProcess

if HAS_INTERNALS:
    from dsps.runtime.numerics.numba_internals.pipeline import entry_of
    from dsps.runtime.numerics.numba_internals.references import seen_as


class KernelCall(NamedTuple):
    kernel: Any  # or a separate helper
    arguments: tuple[Any, ...]  # only their types matter

    @property
    def dispatcher(self) -> Any:
        return getattr(self.kernel, "kernel", self.kernel)

    @property
    def signature(self) -> tuple[Any, ...]:
        kinds = map(numba.typeof, self.arguments)
        return tuple(kinds if self.dispatcher is self.kernel else map(seen_as, kinds))

    def link(self) -> None:
        """Of a separate helper: lets kernels call it with such arguments, as `tables_of` gives them."""
        if HAS_INTERNALS and not self.arguments[0].any():
            self.arguments[0][:] = entry_of(self.dispatcher, self.signature)


@contextmanager
def compiling_aside(calls: Callable[[], Sequence[KernelCall]]) -> Iterator[Callable[[], None]]:
    """If this process has to compile any kernel meanwhile, a second one takes these. Gives a way to wait for it.

    Whatever fails there, or is not ready, is compiled when it is called.
    """
    patience = Budget()

    @cache
    def start() -> None:
        shared = [call for call in calls() if call.dispatcher.stats.cache_path] if core_count() > 1 else []
        if named := [(call.kernel.__module__, call.kernel.__name__, call.signature) for call in shared]:
            pool.submit(_compile_in_worker, named, patience)

    with ThreadPoolExecutor(1) as pool, listening("compile", start):
        try:
            yield pool.shutdown
        finally:
            patience.interrupt()


def compile_in_parallel(first: KernelCall, others: Sequence[KernelCall], budget: Budget) -> None:
    """If `first` is in the cache, the others are taken to be."""
    if HAS_INTERNALS:
        with compiling_aside(lambda: others) as wait:
            first.dispatcher.compile(first.signature)
            done = budget.elapsed
            wait()
            budget.refund(budget.elapsed - done)


def _compile_in_worker(named: list[tuple[str, str, tuple[Any, ...]]], patience: Budget) -> None:
    with suppress(SolveError, OSError):
        list(WorkerProcess().items(_compile_each, (named,), patience))


def _compile_each(named: list[tuple[str, str, tuple[Any, ...]]]) -> Iterator[None]:
    gc.disable()
    for module, name, signature in named:
        KernelCall(getattr(importlib.import_module(module), name), ()).dispatcher.compile(signature)
        yield None
