"""Where tasks run: in this process, or on a Dask cluster that shares the file system."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jbhc._util.errors import InputError

Task = Callable[[range], None]
Engine = Callable[[Task, Sequence[range]], Iterator[range]]  # yields each part when it is done

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 300


def _in_process(task: Task, parts: Sequence[range]) -> Iterator[range]:
    for part in parts:
        task(part)
        yield part


def _run(task: Task, part: range) -> range:
    task(part)
    return part


def _on_cluster(client: Any, task: Task, parts: Sequence[range]) -> Iterator[range]:
    """The task is sent once, as a task's own result, so that the scheduler can make it again if a worker dies."""
    import distributed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = client.submit(pickle.loads, pickle.dumps(task), pure=False)
    futures = [client.submit(_run, shared, part, pure=False, priority=-part.start) for part in parts]
    try:
        for future in distributed.as_completed(futures):
            yield future.result()
    except distributed.KilledWorker:
        raise OSError("one slab killed several workers in turn; give them more memory, or lower --max-memory") from None
    except (distributed.CancelledError, distributed.comm.CommClosedError):
        raise OSError("the connection to the scheduler was lost") from None
    finally:
        if client.status == "running":
            client.cancel(futures)


@contextmanager
def engine_for(scheduler: str | None) -> Iterator[Engine]:
    if scheduler is None:
        yield _in_process
        return
    try:
        import distributed
    except ImportError:
        raise InputError('A scheduler needs Dask; install jbhc with its extra, as in pip install ".[dask]".') from None
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler} ({error}); start one, or check the address."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(f"The scheduler at {scheduler} has no workers; start some with `dask worker`.") from None
        yield lambda task, parts: _on_cluster(client, task, parts)
