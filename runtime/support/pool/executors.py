"""A pool, from what a user may name: a number of workers, an executor, a Dask client, or a scheduler's address."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Protocol, runtime_checkable

from dsps.runtime.support.budget import Progress, ProgressCallback
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.pool import tasks
from dsps.runtime.support.pool.pool import Pool
from dsps.runtime.support.thread_pool import core_count

_CONNECTING_SECONDS = 10


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Any: ...

    def nthreads(self) -> Any: ...

    def run(self, function: Any, *arguments: Any, **options: Any) -> Any: ...


AnyExecutor = Executor | DaskClient | str


def local_pool(size: int, progress: ProgressCallback | None) -> closing[Pool]:
    return closing(Pool(None, size, progress))


@contextmanager
def pool_of(executor: AnyExecutor | None, progress: ProgressCallback | None) -> Iterator[Pool | None]:
    """The user's own executor or client is left open."""
    with ExitStack() as stack:
        if isinstance(executor, str):
            executor = stack.enter_context(_client_at(executor))
        if executor is None:
            yield None
        elif isinstance(executor, DaskClient):
            yield _pool_on_dask(stack, executor, progress)
        elif hasattr(executor, "submit"):
            yield stack.enter_context(closing(Pool(executor, core_count(), progress)))
        else:
            kinds = "a concurrent.futures executor, a Dask client or a scheduler's address"
            raise InputError(f"`executor` must be {kinds}, not {type(executor).__name__}")


def _pool_on_dask(stack: ExitStack, client: DaskClient, progress: ProgressCallback | None) -> Pool:
    threads = sum(client.nthreads().values())
    if not threads and progress:
        progress(Progress("The cluster has no worker yet; waiting for one.", is_notice=True))
    had_worker = threads > 0

    def has_lost_all() -> bool:
        nonlocal had_worker
        with suppress(Exception):  # a scheduler that is gone fails its tasks by itself
            has_worker = bool(client.nthreads())
            had_worker |= has_worker
            return had_worker and not has_worker
        return False

    pool = Pool(client.get_executor(pure=False), threads or core_count(), progress, has_lost_all)
    stack.callback(pool.close)
    stack.callback(_cancel_on_workers, client, pool.name)
    return pool


def _cancel_on_workers(client: DaskClient, pool: str) -> None:
    """Dask cannot stop a task that has begun."""
    with suppress(Exception):  # the cluster may be gone
        client.run(tasks.cancel, pool, on_error="ignore", callback_timeout=_CONNECTING_SECONDS)


def _client_at(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask, which is the extra `dask`: pip install "dsps[dask]"') from None
    if not address.strip():  # Dask would start a cluster of its own
        raise InputError("the scheduler's address is empty; it reads like tcp://127.0.0.1:8786")
    try:
        return Client(address.strip(), timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as failure:
        raise InputError(f"no Dask scheduler answers at `{address}`: {failure}") from None
