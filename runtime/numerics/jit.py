"""Compiled kernels: numba with a disk cache that cannot go stale."""

import gc
import hashlib
import inspect
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from dsps.compiler.intervals import roundoff
from dsps.compiler.targets import integrator, tape
from dsps.dsl import functions
from dsps.runtime.numerics.kernel_cache import seal_cache
from dsps.runtime.numerics.linked_only import LinkedOnly
from dsps.runtime.support.budget import Budget

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`, which would undo outward rounding. No `parallel`, which kills a forked child.
# No reference counts (`_nrt`), which cost more than the arithmetic: so a kernel cannot allocate.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": LinkedOnly}


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls. It may call the helpers in its own folder, and in this one."""
    return _cached(function, _OPTIONS)


def branching_kernel(function: Function) -> Function:
    """A kernel of branches and short loops. With those left as they are, it compiles sooner and runs as fast."""
    return _cached(function, {**_OPTIONS, "pipeline_class": _LightlyOptimised})


class _LightlyOptimised(Compiler):  # type: ignore[misc]
    def compile_extra(self, function: Any) -> Any:
        # numba has these settings only for the whole process, but it holds its lock here.
        config = numba.config
        before = config.OPT, config.LOOP_VECTORIZE
        config.OPT, config.LOOP_VECTORIZE = type(config.OPT)(1), 0
        try:
            return super().compile_extra(function)
        finally:
            config.OPT, config.LOOP_VECTORIZE = before


def _cached(function: Function, options: Mapping[str, Any]) -> Function:
    shared = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = _cache_folder(Path(inspect.getfile(function)).parent)
    try:
        compiled = numba.njit(cache=True, **options)(function)
        seal_cache(compiled)
        return cast(Function, compiled)
    except RuntimeError:  # no folder can be written
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = shared


def helper(function: Function) -> Function:
    """Compiles a function that only kernels call."""
    # Unlike `njit`, this does not compile once more for each literal argument.
    return cast(Function, register_jitable(forceinline=False, **_HELPER_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A helper that is so small that a call would cost more than its work."""
    return cast(Function, register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def vectorised(function: Function) -> Function:
    """A helper of one loop, for vector instructions: its rows must not overlap, and its sum may be in any order."""
    return cast(Function, register_jitable(fastmath={"reassoc", "contract"}, **_HELPER_OPTIONS)(function))


class _Compiling(event.Listener):  # type: ignore[misc]
    """Says once that numba is compiling."""

    def __init__(self, budget: Budget) -> None:
        self._budget: Budget | None = budget

    def on_start(self, _event: Any) -> None:
        if budget := self._budget:
            self._budget = None
            budget.notice("Compiling the kernels. This happens on the first run only.")

    def on_end(self, _event: Any) -> None:
        pass


class _Loading(event.Listener):  # type: ignore[misc]
    """Keeps the time that numba holds its lock, to compile or to load a kernel, off the clock.

    Garbage is not collected meanwhile: numba makes so many objects that it would take a tenth of the time.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._lock = budget, threading.Lock()
        self._holders, self._since, self._was_collecting = 0, 0.0, False

    def on_start(self, _event: Any) -> None:
        with self._lock:
            if not self._holders:
                self._since, self._was_collecting = time.perf_counter(), gc.isenabled()
                gc.disable()
            self._holders += 1

    def on_end(self, _event: Any) -> None:
        with self._lock:
            if self._holders == 1:
                self._budget.refund(time.perf_counter() - self._since)
                if self._was_collecting:
                    gc.enable()
            self._holders = max(self._holders - 1, 0)


@contextmanager
def announcing_compilation(budget: Budget) -> Iterator[None]:
    with (
        event.install_listener("numba:compile", _Compiling(budget)),
        event.install_listener("numba:compiler_lock", _Loading(budget)),
    ):
        yield


@cache
def _cache_folder(source_folder: Path) -> str:
    # numba notices a change to a kernel's own file, but not to the helpers compiled into it.
    sources = {*source_folder.glob("*.py"), *Path(__file__).parent.rglob("*.py")}
    sources |= {Path(inspect.getfile(module)) for module in (functions, tape, integrator, roundoff)}
    digest = hashlib.sha256(b"".join(sorted(path.read_bytes() for path in sources))).hexdigest()[:16]
    return str(Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("dsps"), digest))
