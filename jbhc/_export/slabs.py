"""The two passes that make a volume: correct the frames into a file, then reconstruct slabs from that file.

Each task writes its own bytes of one file, and may be run again at any time.
"""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import RAYS_AT_ONCE, Derived, Frames
from jbhc._core.grid import Grid
from jbhc._core.scan import Scan
from jbhc._radon.reconstruction import reconstruct
from jbhc._util.arrays import Block, Indices
from jbhc.io._files.stored import Binary

_TASK_RAYS = 16 * RAYS_AT_ONCE


@dataclass(frozen=True, eq=False)
class CorrectViews:
    frames: Frames
    target: Binary

    @property
    def views_a_task(self) -> int:
        return max(1, _TASK_RAYS // (self.frames.shape[1] * self.frames.shape[2]))

    def __call__(self, views: range) -> None:
        _check_shared(self.target)
        for these, block in self.frames.blocks(np.array(views)):
            self.target.write(int(these[0]), _finite(block, "projections"))


@dataclass(frozen=True, eq=False)
class RowsOfDetector(Derived):
    """A run of rows, from `first` on, as frames of the whole detector. No other rows may be read."""

    first: int
    rows: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.source.shape[0], self.rows, self.source.shape[2]

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows - self.first)


@dataclass(frozen=True, eq=False)
class ReconstructSlices:
    scan: Scan
    grid: Grid
    window: str
    target: Binary

    def __call__(self, slices: range) -> None:
        _check_shared(self.target)
        slab = reconstruct(self.scan, self.grid.cut(slice(slices.start, slices.stop)), self.window)
        self.target.write(slices.start, _finite(slab, "an image"))


def _check_shared(target: Binary) -> None:
    if not target.path.exists():
        raise OSError(f"{target.path} cannot be seen; every worker needs the same files under the same paths")


def _finite(values: Block, what: str) -> Block:
    if not all(np.isfinite(part).all() for part in values):
        raise FloatingPointError(f"The method gave {what} with values that are not finite.")
    return values


def parts_left(done: np.ndarray, most: int) -> list[range]:
    """Runs of at most so many of the views or slices that are not done."""
    edges = np.flatnonzero(np.diff(~done, prepend=False, append=False)).reshape(-1, 2).tolist()
    return [range(first, min(first + most, stop)) for start, stop in edges for first in range(start, stop, most)]
