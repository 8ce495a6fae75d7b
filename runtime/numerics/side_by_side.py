"""Shortens a first run: while this process compiles one kernel, a second one compiles others into the cache."""

import gc
import importlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

import numba

from dsps.runtime.numerics.jit import listening
from dsps.runtime.numerics.numba_internals import HAS_INTERNALS
from dsps.runtime.support.apart import Apart
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.workers import core_count

if HAS_INTERNALS:
    from dsps.runtime.numerics.numba_internals.pipeline import entry_of
    from dsps.runtime.numerics.numba_internals.references import seen_as


class Call(NamedTuple):
    kernel: Any  # or a separate helper
    arguments: tuple[Any, ...]  # only their types matter

    @property
    def signature(self) -> tuple[Any, ...]:
        kinds = map(numba.typeof, self.arguments)
        return tuple(map(seen_as, kinds) if hasattr(self.kernel, "kernel") else kinds)

    def link(self) -> None:
        """Of a separate helper: lets kernels call it with such arguments, as `tables_of` gives them."""
        if HAS_INTERNALS and not self.arguments[0].any():
            self.arguments[0][:] = entry_of(self.kernel.kernel, self.signature)


def compile_side_by_side(
    first: Call, others: Sequence[Call], budget: Budget, then: Callable[[], Sequence[Call]] = tuple
) -> None:
    """This process takes `first`, and what `then` gives. If `first` is in the cache, all the rest are taken to be.

    Whatever fails here is compiled when it is called.
    """
    if not HAS_INTERNALS or core_count() < 2 or not first.kernel.stats.cache_path:
        return
    patience = Budget()

    @cache
    def start() -> None:
        named = [(call.kernel.__module__, call.kernel.__name__, call.signature) for call in others]
        pool.submit(_compile_apart, named, patience)

    with ThreadPoolExecutor(1) as pool, listening("compile", start):
        try:
            first.kernel.compile(first.signature)
            for call in then() if start.cache_info().currsize else ():
                call.kernel.compile(call.signature)
            done = budget.elapsed
            pool.shutdown()
            budget.refund(budget.elapsed - done)
        finally:
            patience.interrupt()


def _compile_apart(named: list[tuple[str, str, tuple[Any, ...]]], patience: Budget) -> None:
    with suppress(SolveError, OSError):
        list(Apart().items(_compile_each, (named,), patience))


def _compile_each(named: list[tuple[str, str, tuple[Any, ...]]]) -> Iterator[None]:
    gc.disable()
    for module, name, signature in named:
        function = getattr(importlib.import_module(module), name)
        getattr(function, "kernel", function).compile(signature)
        yield None
