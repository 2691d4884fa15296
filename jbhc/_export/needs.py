"""The disk and memory that a job needs, and the slabs that fit."""

import math
import shutil
from collections.abc import Collection
from pathlib import Path

import psutil

from jbhc._core.frames import InMemory
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._radon.feldkamp import rows_needed
from jbhc._radon.reconstruction import working_bytes
from jbhc._util.errors import InputError
from jbhc._util.limits import GIB, available_memory, release_freed_memory
from jbhc.io._files.output import nearest_existing
from jbhc.io._files.refusal import about

_SLABS = (64, 32, 16, 8, 4, 2, 1)  # thicker ones are no faster, and lose more work to a kill
_COMPILER_BYTES = 0.12 * GIB  # room for what is compiled later
_FRAME_COPIES = 24
_DEFAULT_SHARE = 0.8


def memory_limit(max_memory: float | None) -> float:
    """In bytes, from GiB. By default most of what the machine has free."""
    if max_memory is not None and not 0 < max_memory < math.inf:
        raise InputError(f"The memory limit is {max_memory}; give a positive number of GiB.")
    return _DEFAULT_SHARE * available_memory() if max_memory is None else max_memory * GIB


def gib(size: float) -> str:
    return f"{size / GIB:.2f} GiB" if size < 100 * GIB else f"{size / GIB:.0f} GiB"


def slab_bytes(scan: Scan, grid: Grid, slices: int) -> float:
    """For the worst slab of so many slices, which is at the top or the bottom."""
    ends = (
        [grid]
        if grid.slices is None
        else [grid.cut(slice(min(slices, grid.slices))), grid.cut(slice(-min(slices, grid.slices), None))]
    )
    frames = 4 * _FRAME_COPIES * scan.geometry.rows * scan.geometry.columns
    return _COMPILER_BYTES + max(frames, *(working_bytes(scan, end) for end in ends))


def thickest_slab(scan: Scan, grid: Grid, limit: float) -> int:
    """The most slices at once that fit beside what the process already holds; one if none do."""
    release_freed_memory()
    room = limit - psutil.Process().memory_info().rss
    return next((slices for slices in _SLABS if slab_bytes(scan, grid, slices) <= room), 1)


def check_memory(read: Scan, scan: Scan, grid: Grid, fit: float, limit: float) -> tuple[float, float]:
    """The least that the job needs and the most that it can use, given the peak of its fit.

    `read` is the scan as it was read, and `scan` as it is after binning and cropping.
    """
    fit += read.frames.array.nbytes if isinstance(read.frames, InMemory) else 0
    least, most = (fit + slab_bytes(scan, grid, slices) for slices in (_SLABS[-1], _SLABS[0]))
    if least > limit:
        raise InputError(
            f"The job needs about {gib(least)} of memory, and the limit is {gib(limit)}. Raise --max-memory, bin the "
            "scan (--bin), or use a method that works in slabs, such as auto."
        )
    return least, min(most, limit)


def disk_bytes(scan: Scan, grid: Grid, rows: range, extras: Collection[str]) -> int:
    """`extras` are the exports, and "hounsfield"."""
    rays, voxels = scan.geometry.views * len(rows) * scan.geometry.columns, math.prod(grid.shape)
    sizes = {"npz": 4 * rays, "nxtomo": 4 * rays, "frames": 2 * rays, "uint16": 2 * voxels, "hounsfield": 4 * voxels}
    return 4 * (rays + voxels) + sum(sizes[name] for name in extras) + 2**22


def check_disk(folder: Path, needed: int) -> None:
    with about(folder):
        if needed > (free := shutil.disk_usage(nearest_existing(folder)).free):
            raise InputError(
                f"The output needs {gib(needed)} more of disk, and {gib(free)} is free. Make room, write elsewhere, "
                "or ask for less (--slices, --bin, --export)."
            )


def rows_written(scan: Scan, grid: Grid, all_slices: bool) -> range:
    """Of the corrected projections: all, or only those that the slices asked for are made from."""
    return range(scan.geometry.rows) if all_slices else rows_needed(scan.geometry, grid)
