"""Frames that are each moved by their own shift, to undo a stage's or a source's motion during a scan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jbhc._core.frames import Derived
from jbhc._util.arrays import Block, Indices, NumpyVector


class Shifts(NamedTuple):
    """How far to move each view's picture, in pixels: towards later rows, and towards later columns."""

    down: NumpyVector
    right: NumpyVector


@dataclass(frozen=True, eq=False)
class Shifted(Derived):
    """Frames whose pictures are moved, with linear interpolation:

        shifted[view, row, column] = source[view, row - down[view], column - right[view]].

    Beyond the frame's edge the nearest pixel is repeated. A flat field stays with the detector while the picture
    moves, so `source` must already be divided by it.
    """

    shifts: Shifts

    def read(self, views: Indices, rows: Indices) -> Block:
        _, row_count, column_count = self.shape
        block = np.empty((len(views), len(rows), column_count), np.float32)
        for frame, view in zip(block, views, strict=True):
            along_rows = _neighbours(rows - self.shifts.down[view], row_count)
            along_columns = _neighbours(np.arange(column_count) - self.shifts.right[view], column_count)
            needed_rows = np.union1d(along_rows.before, along_rows.after)
            (stored,) = self.source.read(np.array([view]), needed_rows)
            among_needed = along_rows._replace(
                before=np.searchsorted(needed_rows, along_rows.before),
                after=np.searchsorted(needed_rows, along_rows.after),
            )
            moved_down = _interpolated(stored, among_needed)
            frame[...] = _interpolated(moved_down.T, along_columns).T
        return block


class _Neighbours(NamedTuple):
    """The pixels on either side of some positions. They are the same pixel where a position is whole."""

    before: Indices
    after: Indices
    share_of_after: NumpyVector


def _neighbours(positions: NumpyVector, count: int) -> _Neighbours:
    inside = np.clip(positions, 0, count - 1)
    before = np.floor(inside).astype(int)
    return _Neighbours(before, np.ceil(inside).astype(int), inside - before)


def _interpolated(lines: Float[np.ndarray, "line pixel"], neighbours: _Neighbours) -> Float[np.ndarray, "new pixel"]:
    """Between lines. A ray that is not finite spoils only those to which it contributes."""
    share = neighbours.share_of_after[:, None].astype(np.float32)
    before = lines[neighbours.before]
    with np.errstate(invalid="ignore"):
        blend = (1 - share) * before + share * lines[neighbours.after]
    return np.where(share > 0, blend, before)
