"""The disk and memory that a job needs, and the slabs that fit. Sizes are in bytes, but for `max_memory`."""

import math
import shutil
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from jbhc._core.frames import RAYS_AT_ONCE, InMemory
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._export.exports import EXPORTS
from jbhc._export.folders import nearest_existing
from jbhc._radon.fbp.ladder import rows_needed
from jbhc._radon.fbp.reconstruction import working_bytes
from jbhc._util.errors import InputError
from jbhc._util.limits import GIB, THREADS, available_memory, release_freed_memory
from jbhc.io._files.refusal import about

_FLOAT32_BYTES = 4
# The slices that a slab may have. In a cone neighbouring slabs share rows, so thick ones read and filter less in all.
# Still thicker ones gain little, lose more work to a kill, and leave a cluster's workers idle.
_SLAB_THICKNESSES = (128, 96, 64, 32, 16, 8, 4, 2, 1)

# These three are allowances. One that is too small lets a job pass its limit; one too large refuses a job that fits.
_COMPILER_BYTES = 0.12 * GIB  # memory for what is compiled later
_BLOCK_COPIES = 16  # of a block of frames, in memory while it is corrected
_SMALL_FILES_BYTES = 2**22  # disk for the report, the record and the tables

# The share of the free memory that a job may take by default. It is chosen, to leave some for other programs.
_DEFAULT_MEMORY_SHARE = 0.8


class MemoryNeeds(NamedTuple):
    least: float  # with slabs of one slice
    most: float  # with the thickest slabs, or else the limit


def gib(size: float) -> str:
    """A size as text for the user."""
    decimals = 2 if size < 100 * GIB else 0
    return f"{size / GIB:.{decimals}f} GiB"


def memory_limit(max_memory: float | None) -> float:
    """The limit that the user gives in GiB, or by default most of what the machine has free."""
    if max_memory is None:
        return _DEFAULT_MEMORY_SHARE * available_memory()
    if not 0 < max_memory < math.inf:
        raise InputError(f"The memory limit is {max_memory}; give a positive number of GiB.")
    return max_memory * GIB


def slab_bytes(scan: Scan, grid: Grid, slices: int) -> float:
    """The memory to correct a frame, or to reconstruct the worst slab of so many slices, whichever is more."""
    if grid.slices is None:
        slabs = [grid]
    else:  # the worst is at the top or the bottom, where a cone's rays cross the most rows
        thickness = min(slices, grid.slices)
        slabs = [grid.cut(slice(thickness)), grid.cut(slice(-thickness, None))]
    reconstructing = max(working_bytes(scan, slab) for slab in slabs)
    block_rays = max(RAYS_AT_ONCE, scan.geometry.rows * scan.geometry.columns)
    correcting = THREADS * _BLOCK_COPIES * _FLOAT32_BYTES * min(block_rays, scan.rays)
    return _COMPILER_BYTES + max(correcting, reconstructing)


def thickest_slab(scan: Scan, grid: Grid, limit: float, further_copies: int = 0) -> int:
    """The most slices at once that fit, with so many copies, beside what the process already holds; one if none do."""
    release_freed_memory()
    room = limit - psutil.Process().memory_info().rss
    for slices in _SLAB_THICKNESSES:
        copies_bytes = further_copies * _FLOAT32_BYTES * slices * grid.size**2
        if slab_bytes(scan, grid, slices) + copies_bytes <= room:
            return slices
    return 1


def check_memory(loaded: Scan, resized: Scan, grid: Grid, fit_bytes: float, limit: float) -> MemoryNeeds:
    """The memory that the job needs and can use. One that cannot keep within the limit is refused.

    Args:
        loaded: The scan as it was read.
        resized: The scan after binning and cropping.
        grid: Of the image to be written.
        fit_bytes: The peak of the method's fit.
        limit: From `memory_limit`.
    """
    beside_slab = fit_bytes
    if isinstance(loaded.frames, InMemory):
        beside_slab += loaded.frames.array.nbytes
    least = beside_slab + slab_bytes(resized, grid, min(_SLAB_THICKNESSES))
    most = beside_slab + slab_bytes(resized, grid, max(_SLAB_THICKNESSES))
    if least > limit:
        raise InputError(
            f"The job needs about {gib(least)} of memory, and the limit is {gib(limit)}. Raise --max-memory, bin the "
            "scan (--bin), or use a method that works in slabs, such as auto."
        )
    return MemoryNeeds(least, min(most, limit))


def rows_written(scan: Scan, grid: Grid, all_slices: bool) -> range:
    """The rows of the corrected projections: all, or only those that the slices asked for are made from."""
    return range(scan.geometry.rows) if all_slices else rows_needed(scan.geometry, grid)


def disk_bytes(scan: Scan, image_shape: Sequence[int], rows: range, extras: Collection[str]) -> int:
    """The size of a result's folder. `extras` are the names of its exports, and of its `further_files`."""
    rays = scan.geometry.views * len(rows) * scan.geometry.columns
    voxels = math.prod(image_shape)
    total = _FLOAT32_BYTES * (rays + voxels) + _SMALL_FILES_BYTES
    for name in extras:
        if name not in EXPORTS:
            total += _FLOAT32_BYTES * (rays if name == "second" else voxels)
        else:
            export = EXPORTS[name]
            total += round(export.value_bytes * (voxels if export.is_image else rays))
    return total


def check_disk(folder: Path, needed: int) -> None:
    """Refuse a folder, which need not exist yet, on a disk with less than this free."""
    free = shutil.disk_usage(nearest_existing(folder)).free
    if needed > free:
        with about(folder):
            raise InputError(
                f"The output needs {gib(needed)} more of disk, and {gib(free)} is free. Make room, write elsewhere, "
                "or ask for less (--slices, --bin, --export)."
            )
