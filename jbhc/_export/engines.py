"""Where tasks run: in this process, or on a Dask cluster that shares the file system.

An engine takes a task and the parts of its work, calls the task once for each part, and yields each part when it is
done. Dask is optional, so it is imported only when a scheduler is named.
"""

import pickle
import pkgutil
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from jbhc._util.errors import InputError
from jbhc._util.version import __version__

Task = Callable[[range], None]
Engine = Callable[[Task, Sequence[range]], Iterator[range]]

# All are chosen. A scheduler that is running answers at once, but its workers may still be starting, or restarting.
_CONNECT_SECONDS = 10
_FIRST_WORKER_SECONDS = 300
_LOST_WORKERS_SECONDS = 60
_POLL_SECONDS = 2


@contextmanager
def engine_for(scheduler: str | None) -> Iterator[Engine]:
    """The cluster at a Dask scheduler's address, once it has a worker; or with None, this process."""
    if scheduler is None:
        yield _in_process
        return
    with _connect(scheduler) as client:
        workers = _Workers(client)
        if not workers.awaited(_FIRST_WORKER_SECONDS):
            raise InputError(f"The scheduler at {scheduler} has no workers; start some with `dask worker`.")
        yield partial(_on_cluster, client, workers)


class _Workers:
    """Those of a cluster, which may come and go."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._checked: set[str] = set()

    def awaited(self, seconds: float) -> bool:
        """Whether there are any, or some come within this time. One with another version of jbhc is refused."""
        if not self._client.nthreads():
            print(
                f"jbhc: The scheduler has no workers; waiting up to {seconds:g} s for one.", file=sys.stderr, flush=True
            )
            try:
                self._client.wait_for_workers(1, timeout=seconds)
            except TimeoutError:
                return False
        new = sorted(set(self._client.nthreads()) - self._checked)
        versions = new and self._client.run(pkgutil.resolve_name, "jbhc:__version__", workers=new, on_error="return")
        for address, version in dict(versions).items():
            if version != __version__ and not isinstance(version, OSError):  # which is a worker that has just left
                found = f"jbhc {version}" if isinstance(version, str) else f"no jbhc that works ({version})"
                raise InputError(f"The worker at {address} has {found}, and this is {__version__}; install it there.")
        self._checked.update(new)
        return True


def _in_process(task: Task, parts: Sequence[range]) -> Iterator[range]:
    for part in parts:
        task(part)
        yield part


def _connect(scheduler: str) -> Any:
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask; install jbhc with its extra, as in pip install ".[dask]".') from None
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}); start one, or check the address."
        ) from None


def _on_cluster(client: Any, workers: _Workers, task: Task, parts: Sequence[range]) -> Iterator[range]:
    import distributed

    # The task is sent once, as the result of a Dask task, so that the scheduler can make it again if a worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared_task = client.submit(pickle.loads, pickle.dumps(task), pure=False)
    futures = [client.submit(_run, shared_task, part, pure=False, priority=-part.start) for part in parts]
    part_of = dict(zip(futures, parts, strict=True))
    try:
        pending = set(futures)
        while pending:
            with client.as_current(), suppress(TimeoutError):
                distributed.wait(pending, _POLL_SECONDS, return_when="FIRST_COMPLETED")
            done = {future for future in pending if future.done()}
            if not workers.awaited(_LOST_WORKERS_SECONDS):
                raise OSError("every worker was lost; start some again, or leave out --scheduler")
            # A result is not fetched, since its worker may have died since. The part is on disk in any case.
            for future in done:
                if future.status != "finished":
                    future.result()
                yield part_of[future]
            pending -= done
    except distributed.KilledWorker:
        raise OSError("one slab killed several workers in turn; give them more memory, or lower --max-memory") from None
    except (distributed.CancelledError, distributed.comm.CommClosedError):
        raise OSError("the connection to the scheduler was lost") from None
    finally:
        if client.status == "running":
            client.cancel(futures)


def _run(task: Task, part: range) -> None:
    """What a worker calls."""
    task(part)
