"""What a job may take: limits on size, which are checked before anything is allocated, and threads."""

import ctypes
import math
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

import psutil

from jbhc._util.errors import InputError

GIB = 2**30

# These are chosen to lie beyond real scans, and to refuse the sizes that a damaged header claims.
MOST_VIEWS = 200_000
MOST_SIDE = 32_768  # rows, columns, and pixels or slices of an image
MOST_FRAME = 2**28  # pixels
# Bytes that are taken to fit without asking the system.
_ALWAYS_FITS = GIB // 8

_M_ARENA_MAX = -8  # glibc's number for the most heaps

# Where Linux lists a process's control groups, and where it keeps their limits.
_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")

_stated_limit = math.inf  # in bytes; see `memory_bounded`


def check_scan_size(views: int, rows: int, columns: int) -> None:
    """Refuse the shape that a file claims for its scan, if that is beyond the limits or too small to use."""
    if not (0 < views <= MOST_VIEWS and max(rows, columns) <= MOST_SIDE and rows * columns <= MOST_FRAME):
        raise InputError(
            f"It claims {views} views of {rows} x {columns} pixels; the limits are 1 to {MOST_VIEWS} views, "
            f"{MOST_SIDE} pixels a side and {MOST_FRAME} a frame. Check the file, and the order of its axes."
        )
    if columns < 2 or rows < 1:
        raise InputError(f"A detector of {rows} x {columns} is too small; it needs a row of 2 columns.")


def _call_glibc(name: str, *arguments: int) -> None:
    """Nothing happens with another C library, which may lack the function."""
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def release_freed_memory() -> None:
    """Have glibc hand back what was freed. It would keep that resident, where it counts against a memory limit."""
    _call_glibc("malloc_trim", 0)


def share_one_heap() -> None:
    """Among the threads that start later. With a heap each, a volume's fit was seen to hold 0.2 GiB more."""
    _call_glibc("mallopt", _M_ARENA_MAX, 1)


@contextmanager
def memory_bounded(limit: float) -> Iterator[None]:
    """Within this, `check_fits` keeps to the user's limit, in every thread."""
    global _stated_limit
    outer, _stated_limit = _stated_limit, limit
    try:
        yield
    finally:
        _stated_limit = outer


def available_memory() -> int:
    """The bytes that this process could hold, within the limit of its container or its batch scheduler."""
    most = psutil.virtual_memory().available + psutil.Process().memory_info().rss
    for path in _limit_files():
        with suppress(OSError, ValueError):  # it reads "max" where there is none
            most = min(most, int(path.read_text()))
    return most


def _limit_files() -> Iterator[Path]:
    """Those of the process's control group and of each that holds it, in versions 2 and 1."""
    lines = _OWN_GROUPS.read_text().splitlines() if _OWN_GROUPS.exists() else []
    groups = {name: group for _, names, group in (line.split(":", 2) for line in lines) for name in names.split(",")}
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups.get(controller, "").lstrip("/"))
        yield from (_GROUPS / controller / level / name for level in (group, *group.parents))


def check_fits(what: str, shape: Sequence[int], remedy: str, itemsize: int = 4) -> None:
    """Refuse an array that would take more than half of the memory."""
    size = math.prod(shape) * itemsize
    if size > _ALWAYS_FITS and size > min(available_memory(), _stated_limit) / 2:
        limit = " within --max-memory" * (size > _stated_limit / 2)
        raise InputError(
            f"{what} has shape {tuple(shape)} and takes {size / GIB:.3g} GiB, too much to hold in memory{limit}; "
            f"{remedy}."
        )


# Work that is done a little ahead of its use, in threads. NumPy, JAX and the disk all let other threads run.

Item = TypeVar("Item")
Value = TypeVar("Value")

# Each holds its own working copies, so the number does not follow the machine: a job's memory would then follow it too.
THREADS = 2
_THREAD_NAME = "jbhc-ahead"


def worked_ahead(function: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """As `map`, with the next `THREADS` values under way while one is used. Within such work it is plain `map`."""
    if len(items) < 2 or threading.current_thread().name.startswith(_THREAD_NAME):
        yield from map(function, items)
        return
    under_way: deque[Future[Value]] = deque()
    pool = ThreadPoolExecutor(THREADS, _THREAD_NAME)
    try:
        for item in items:
            under_way.append(pool.submit(function, item))
            if len(under_way) > THREADS:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
