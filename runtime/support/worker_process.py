"""Work in a process of its own, for code that cannot poll a budget: only a process can be stopped at any moment."""

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
import weakref
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import IO, Any, TypeVar, cast

from dsps.runtime.support.budget import Budget
from dsps.runtime.support.errors import SolveError

Item = TypeVar("Item")

_POLL_SECONDS = 0.05
# Not multiprocessing: a fork can deadlock in a library's threads, and its spawn runs the user's script again.
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class ProcessLost(SolveError):
    """It was killed, or it crashed."""


class WorkerProcess:
    """The process starts when it is first needed, serves one call after another, and ends with this object."""

    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        self._environment = environment or {}
        self._child: _Child | None = None

    def items(
        self, work: Callable[..., Iterator[Item]], arguments: tuple[Any, ...], budget: Budget, grace: float = 0.0
    ) -> Generator[Item, None, None]:
        """What `work(*arguments)` yields, until Ctrl-C or until `grace` seconds after the wall clock's limit."""
        child, self._child = self._child or _Child(self._environment), None
        with ThreadPoolExecutor(1) as courier:  # a pipe cannot be read with a timeout on every system
            try:
                reply = courier.submit(child.ask, pickle.dumps((work, arguments)))
                while _arrives(reply, budget, grace):
                    kind, content = reply.result()
                    if kind == "error":
                        raise content
                    if kind == "end":
                        self._child = child
                        return
                    yield content
                    reply = courier.submit(child.listen)
            finally:
                if self._child is not child:
                    child.end()


def _arrives(reply: Future[Any], budget: Budget, grace: float) -> bool:
    deadline = math.inf
    while not wait([reply], _POLL_SECONDS).done:
        if not budget.clock_left:
            deadline = min(deadline, time.perf_counter() + grace)
        if budget.stop_reason == "interrupt" or time.perf_counter() >= deadline:
            return False
    return True


class _Child:
    def __init__(self, environment: Mapping[str, str]) -> None:
        # In a session of its own it does not get the terminal's Ctrl-C, which SCS would turn into a failure.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            env={**os.environ, **environment},
        )
        self.end = weakref.finalize(self, _end, self._process, os.getpid())

    def ask(self, request: bytes) -> tuple[str, Any]:
        requests = cast(IO[bytes], self._process.stdin)
        with suppress(OSError):  # it has died, which `listen` reports
            pickle.dump(request, requests)
            requests.flush()
        return self.listen()

    def listen(self) -> tuple[str, Any]:
        try:
            return cast(tuple[str, Any], pickle.load(cast(IO[bytes], self._process.stdout)))
        except (EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            raise ProcessLost(f"the solver's process ended with status {status}, perhaps for lack of memory") from None


def _end(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # and not a fork of it
        with suppress(OSError), process:
            process.kill()


def serve() -> None:
    """The other process's whole life."""
    _pipe()
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_take_requests, args=(requests,), daemon=True).start()
    while True:
        for reply in _replies(requests.get()):
            _send(reply)


def hand_back(item: Any) -> None:
    """In the other process: as if the work had yielded the item, from a depth at which it cannot."""
    _send(("item", item))


def _send(reply: tuple[str, Any]) -> None:
    pickle.dump(reply, _pipe())
    _pipe().flush()


@cache
def _pipe() -> IO[bytes]:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # what a solver prints must not mix with the replies
    return replies


def _take_requests(requests: queue.SimpleQueue[bytes]) -> None:
    """The pipe closes when the parent ends, however it ends, and so no solver is left running."""
    try:
        with open(sys.stdin.fileno(), "rb") as stream:
            while True:
                requests.put(pickle.load(stream))
    finally:
        os._exit(0)


def _replies(request: bytes) -> Iterator[tuple[str, Any]]:
    try:
        work, arguments = pickle.loads(request)
        for item in work(*arguments):
            yield "item", item
    except (SolveError, MemoryError) as failure:
        yield "error", failure
    except BaseException as failure:  # a panic in Rust is no Exception, and not every error can be pickled
        yield "error", SolveError(f"the solver failed ({type(failure).__name__}: {failure})")
    else:
        yield "end", None
