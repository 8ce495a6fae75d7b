"""Shortens a first run: while this process compiles one kernel, a second one compiles others into the cache."""

import gc
import importlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numba
from numba.core import event

from dsps.runtime.support.apart import Apart
from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError
from dsps.runtime.support.workers import core_count


class Call(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]  # only their types matter

    @property
    def signature(self) -> tuple[Any, ...]:
        return tuple(map(numba.typeof, self.arguments))


class _OnCompiling(event.Listener):  # type: ignore[misc]
    def __init__(self, pool: ThreadPoolExecutor, others: Sequence[Call], patience: Budget) -> None:
        self._pool, self._others, self._patience = pool, others, patience

    def on_start(self, _event: Any) -> None:
        named = [(call.kernel.__module__, call.kernel.__name__, call.signature) for call in self._others]
        if named:
            self._others = ()
            self._pool.submit(_compile_apart, named, self._patience)

    def on_end(self, _event: Any) -> None:
        pass


def compile_side_by_side(first: Call, others: Sequence[Call], budget: Budget) -> None:
    """If `first` is in the cache, the others are taken to be. Whatever fails here is compiled when it is called."""
    if numba.config.DISABLE_JIT or core_count() < 2 or not first.kernel.stats.cache_path:
        return
    patience = Budget()
    with ThreadPoolExecutor(1) as pool, event.install_listener("numba:compile", _OnCompiling(pool, others, patience)):
        try:
            first.kernel.compile(first.signature)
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
        getattr(importlib.import_module(module), name).compile(signature)
        yield None
