"""A crew, from what a user may name: a number of workers, an executor, a Dask client, or a scheduler's address."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any, Protocol, runtime_checkable

from dsps.runtime.support.budget import Progress, ProgressCallback
from dsps.runtime.support.crew import errands
from dsps.runtime.support.crew.crew import Crew
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.workers import core_count

_CONNECTING_SECONDS = 10


@runtime_checkable
class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Any: ...

    def nthreads(self) -> Any: ...

    def run(self, function: Any, *arguments: Any, **options: Any) -> Any: ...


Employer = Executor | DaskClient | str


def local_crew(size: int, progress: ProgressCallback | None) -> closing[Crew]:
    return closing(Crew(None, size, progress))


@contextmanager
def crew_of(employer: Employer | None, progress: ProgressCallback | None) -> Iterator[Crew | None]:
    """The user's own executor or client is left open."""
    with ExitStack() as stack:
        if isinstance(employer, str):
            employer = stack.enter_context(_client_at(employer))
        if employer is None:
            yield None
        elif isinstance(employer, DaskClient):
            yield _hired_on_dask(stack, employer, progress)
        elif hasattr(employer, "submit"):
            yield stack.enter_context(closing(Crew(employer, core_count(), progress)))
        else:
            kinds = "a concurrent.futures executor, a Dask client or a scheduler's address"
            raise InputError(f"`executor` must be {kinds}, not {type(employer).__name__}")


def _hired_on_dask(stack: ExitStack, client: DaskClient, progress: ProgressCallback | None) -> Crew:
    threads = sum(client.nthreads().values())
    if not threads and progress:
        progress(Progress("The cluster has no worker yet; waiting for one.", is_notice=True))
    had_worker = threads > 0

    def has_lost_all() -> bool:
        nonlocal had_worker
        with suppress(Exception):  # a scheduler that is gone fails its errands by itself
            has_worker = bool(client.nthreads())
            had_worker |= has_worker
            return had_worker and not has_worker
        return False

    crew = Crew(client.get_executor(pure=False), threads or core_count(), progress, has_lost_all)
    stack.callback(crew.close)
    stack.callback(_call_off_on_workers, client, crew.name)
    return crew


def _call_off_on_workers(client: DaskClient, crew: str) -> None:
    """Dask cannot stop a task that has begun."""
    with suppress(Exception):  # the cluster may be gone
        client.run(errands.call_off, crew, on_error="ignore", callback_timeout=_CONNECTING_SECONDS)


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
