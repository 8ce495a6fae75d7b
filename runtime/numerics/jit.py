"""Compiled kernels: numba with a disk cache that cannot go stale."""

import gc
import hashlib
import inspect
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.extending import register_jitable

from dsps.compiler.intervals import roundoff
from dsps.compiler.targets import integrator, tape
from dsps.dsl import functions
from dsps.runtime.checkers.cores import stopping
from dsps.runtime.numerics.numba_internals import CAN_SKIP_COUNTS, HAS_INTERNALS, HAS_TABLES
from dsps.runtime.support.budget import Budget

if HAS_INTERNALS:
    from numba.core import event

    from dsps.runtime.numerics.numba_internals.kernel_cache import seal_cache
    from dsps.runtime.numerics.numba_internals.pipeline import kernel_pipeline, register_helper, register_separate

Function = TypeVar("Function", bound=Callable[..., Any])

# No `fastmath`, which would undo outward rounding. No `parallel`, which kills a forked child.
# No reference counts (`_nrt`), which cost more than the arithmetic: so a kernel cannot allocate.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False} | ({"_nrt": False} if CAN_SKIP_COUNTS else {})
_PRIVATE_OPTIONS = {"no_cfunc_wrapper": True}
_LONG_SECONDS = 1.0  # for a kernel to load


def kernel(function: Function) -> Function:
    """Compiles a function that Python calls. It may call the helpers in its own folder, and in this one."""
    return _kernel(function, effort=2)


def branching_kernel(function: Function) -> Function:
    """A kernel of branches and short loops. With those left as they are, it compiles sooner and runs as fast."""
    return _kernel(function, effort=1)


def unrolled_kernel(function: Function) -> Function:
    """A kernel with loops whose lengths its arguments' types fix."""
    return _kernel(function, effort=3)


def separate(function: Function) -> Function:
    """A large helper that is compiled and cached by itself, so that a second process can take it. It returns nothing.

    Its first argument is an array of two int64s, which `side_by_side.Call.link` fills in.
    """
    if not HAS_INTERNALS:
        return helper(function)
    register_separate(function)
    vars(function)["kernel"] = _kernel(function, effort=1, no_cpython_wrapper=True)
    return function


def _kernel(function: Function, effort: int, **options: Any) -> Function:
    private = _PRIVATE_OPTIONS | options | {"pipeline_class": kernel_pipeline(effort)} if HAS_INTERNALS else {}
    shared = getattr(numba.config, "CACHE_DIR", "")
    numba.config.CACHE_DIR = _cache_folder(Path(inspect.getfile(function)).parent)
    try:
        compiled = numba.njit(cache=True, **_OPTIONS, **private)(function)
        if HAS_INTERNALS:
            seal_cache(compiled)
        return cast(Function, compiled)
    except RuntimeError:  # no folder can be written
        return cast(Function, numba.njit(**_OPTIONS, **private)(function))
    finally:
        numba.config.CACHE_DIR = shared


def helper(function: Function) -> Function:
    """Compiles a function that only kernels call, with positional arguments."""
    return _helper(function, is_inlined=False)


def inlined(function: Function) -> Function:
    """A helper that is so small that a call would cost more than its work."""
    return _helper(function, is_inlined=True)


def vectorised(function: Function) -> Function:
    """A helper of one loop, for vector instructions: its rows must not overlap, and its sum may be in any order."""
    return _helper(function, is_inlined=True, fastmath={"reassoc", "contract"})


def _helper(function: Function, is_inlined: bool, **options: Any) -> Function:
    if HAS_INTERNALS:
        register_helper(function, {**_OPTIONS, **_PRIVATE_OPTIONS, "forceinline": is_inlined, **options})
    else:
        register_jitable(**_OPTIONS | options)(function)
    return function


@contextmanager
def listening(kind: str, on_start: Callable[[], None], on_end: Callable[[], None] = lambda: None) -> Iterator[None]:
    """To numba's events of that kind, if it has any."""
    if not HAS_INTERNALS:
        yield
        return
    methods = {"on_start": lambda *_: on_start(), "on_end": lambda *_: on_end()}
    with event.install_listener(f"numba:{kind}", type("Listener", (event.Listener,), methods)()):
        yield


class _CompileTimer:
    """Keeps the time that numba holds its lock, to compile or to load a kernel, off the clock.

    Garbage is not collected meanwhile: numba makes so many objects that it would take a tenth of the time.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._lock = budget, threading.Lock()
        self._holders, self._since, self._was_collecting = 0, 0.0, False

    def on_start(self) -> None:
        with self._lock:
            if not self._holders:
                self._since, self._was_collecting = time.perf_counter(), gc.isenabled()
                gc.disable()
            self._holders += 1

    def on_end(self) -> None:
        with self._lock:
            if self._holders == 1:
                self._budget.refund(seconds := time.perf_counter() - self._since)
                if seconds > _LONG_SECONDS and not gc.get_freeze_count():
                    gc.freeze()  # with the next line, this makes those objects old without a look at each
                    gc.unfreeze()
                if self._was_collecting:
                    gc.enable()
            self._holders = max(self._holders - 1, 0)


@contextmanager
def announcing_compilation(budget: Budget) -> Iterator[None]:
    announce = cache(lambda: budget.notice("Compiling the kernels. This happens on the first run only."))
    loading = _CompileTimer(budget)
    with listening("compile", announce), listening("compiler_lock", loading.on_start, loading.on_end):
        yield


@cache
def _cache_folder(source_folder: Path) -> str:
    # numba notices a change to a kernel's own file, but not to the helpers compiled into it.
    sources = {*source_folder.glob("*.py"), *Path(__file__).parent.rglob("*.py")}
    sources |= {Path(inspect.getfile(module)) for module in (functions, tape, integrator, roundoff, stopping)}
    digest = hashlib.sha256(b"".join(sorted(path.read_bytes() for path in sources))).hexdigest()[:16]
    digest += "" if HAS_INTERNALS else f"-plain{HAS_TABLES:d}{CAN_SKIP_COUNTS:d}"
    return str(Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("dsps"), digest))
