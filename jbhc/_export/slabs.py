"""The two passes that make a volume: correct the frames into a file, then reconstruct slabs from that file.

Each pass is a task, which is called with a run of views or of slices. It writes only their bytes of one file, so runs
may be done in any order, on any worker, and again at any time.

A task opens its file before it works. A worker may outlive a killed command, and must not write into the file that a
later job has put under the same name.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import RAYS_AT_ONCE, Derived, Frames
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._export.tiff_stack import Stack
from jbhc._export.volume_files import Region
from jbhc._methods.base import Maps
from jbhc._radon.fbp.reconstruction import reconstruct
from jbhc._util.arrays import Block, Indices, NumpyImage

# The rays corrected in one call. It is chosen: fewer mean more calls to send and record, and more lose more to a kill.
_TASK_RAYS = 16 * RAYS_AT_ONCE


@dataclass(frozen=True, eq=False)
class CorrectViews:
    """The first pass. The correction is worked out as `frames` are read."""

    frames: Frames
    target: Stack

    @property
    def views_at_once(self) -> int:
        _, rows, columns = self.frames.shape
        return max(1, _TASK_RAYS // (rows * columns))

    def __call__(self, views: range) -> None:
        check_visible(self.target)
        with self.target.writer() as write:
            for block_views, block in self.frames.blocks(np.array(views)):
                check_finite(block, "projections")
                write(int(block_views[0]), block)


@dataclass(frozen=True, eq=False)
class RowsOfDetector(Derived):
    """Frames of a whole detector, of which only the run of rows that `source` holds may be read.

    Attributes:
        first_row: The detector's row that is row 0 of `source`.
        detector_rows: How many rows the detector has.
    """

    first_row: int
    detector_rows: int

    @property
    def shape(self) -> tuple[int, int, int]:
        views, _, columns = self.source.shape
        return views, self.detector_rows, columns

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows - self.first_row)


@dataclass(frozen=True, eq=False)
class Images:
    """The files of a result's image and of its `maps`, by name."""

    stacks: dict[str, Stack]
    maps: Maps | None
    region: Region

    @contextmanager
    def writer(self) -> Iterator[Callable[..., None]]:
        """Gives a function of a slab's first slice, its reconstruction, and that of `maps.second` if there is one."""
        with ExitStack() as files:
            writers = {}
            for name, stack in self.stacks.items():
                check_visible(stack)
                writers[name] = files.enter_context(stack.writer())

            def write(first: int, *slabs: NumpyImage) -> None:
                for name, slab in ({"image": slabs[0]} | (self.maps.of(*slabs) if self.maps else {})).items():
                    check_finite(slab, "an image")
                    writers[name](first, self.region.cut(slab))

            yield write

    def finished(self) -> Stack:
        """The image's own, once all are filled."""
        for stack in self.stacks.values():
            stack.state_window()
        return self.stacks["image"]


@dataclass(frozen=True, eq=False)
class ReconstructSlices:
    """The second pass: filtered back-projection of the corrected scan, onto some slices of `grid`.

    Attributes:
        scans: The corrected one, and any second that the maps need.
    """

    scans: Sequence[Scan]
    grid: Grid
    window: str
    target: Images

    def __call__(self, slices: range) -> None:
        slab_grid = self.grid.cut(slice(slices.start, slices.stop))
        with self.target.writer() as write:
            write(slices.start, *(reconstruct(scan, slab_grid, self.window) for scan in self.scans))


def check_visible(target: Stack) -> None:
    if not target.path.exists():
        raise OSError(f"{target.path} cannot be seen; every worker needs the same files under the same paths")


def check_finite(values: Block, what: str) -> None:
    """A frame or a slice at a time, so that no mask as large as the block is made."""
    if not all(np.isfinite(plane).all() for plane in values):
        raise FloatingPointError(f"The method gave {what} with values that are not finite.")
