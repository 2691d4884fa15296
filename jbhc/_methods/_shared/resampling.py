"""Values found on a reduced scan, carried back to the rays of the whole one."""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import Frames, InMemory
from jbhc._core.geometry import Geometry
from jbhc._util.arrays import Block, Indices, NumpySinogram, NumpyVector


def resampled(values: NumpySinogram, coarse: Geometry, fine: Geometry) -> Frames:
    """`values` on the rays of `coarse`, interpolated linearly in angle, row and column to those of `fine`.

    The frames are computed as they are read, so they need not fit in memory.
    """
    block = np.asarray(values, np.float32).reshape(coarse.views, coarse.rows, coarse.columns)
    return InMemory(block) if coarse is fine else _Resampled(block, coarse, fine)


@dataclass(frozen=True, eq=False)
class _Resampled(Frames):
    values: Block
    coarse: Geometry
    fine: Geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.fine.views, self.fine.rows, self.fine.columns

    def read(self, views: Indices, rows: Indices) -> Block:
        row_positions = self.coarse.mid_row - self.fine.row_positions()[rows] / self.coarse.axis_pitch
        column_positions = self.coarse.axis_column + self.fine.column_positions() / self.coarse.axis_pitch
        first_row, last_row = np.clip([row_positions.min(), row_positions.max() + 1], 0, self.coarse.rows - 1)
        near_rows = self.values[:, int(first_row) : int(last_row) + 1]
        block = _at_angles(near_rows, self.coarse.angles_deg, self.fine.angles_deg[views])
        block = _at_positions(block, column_positions, axis=2)  # before the rows, which are cheaper as they move whole
        return _at_positions(block, row_positions - int(first_row), axis=1)


def _at_angles(values: Block, known_deg: NumpyVector, wanted_deg: NumpyVector) -> Block:
    """Interpolate between the views on either side of each wanted angle. The known angles may be in any order."""
    order = np.argsort(known_deg % 360, kind="stable")
    sorted_deg = known_deg[order] % 360

    # Close the circle, by repeating the last view a turn earlier and the first a turn later.
    circle_views = np.r_[order[-1], order, order[0]]
    circle_deg = np.r_[sorted_deg[-1] - 360, sorted_deg, sorted_deg[0] + 360]

    positions = np.interp(wanted_deg % 360, circle_deg, np.arange(len(circle_deg)))
    before = np.minimum(positions.astype(int), len(circle_deg) - 2)
    fraction = (positions - before).astype(np.float32)[:, None, None]
    values_before = values[circle_views[before]]
    values_after = values[circle_views[before + 1]]
    return values_before + fraction * (values_after - values_before)


def _at_positions(values: Block, positions: NumpyVector, axis: int) -> Block:
    """Interpolate at fractional indices along one axis. Beyond either end, the end's value holds."""
    last = values.shape[axis] - 1
    positions = np.clip(positions, 0, last)
    before = positions.astype(int)
    later_axes = values.ndim - 1 - axis
    fraction = (positions - before).astype(np.float32).reshape(-1, *[1] * later_axes)
    rises = np.diff(values, axis=axis, append=values.take([last], axis))
    interpolated = rises.take(before, axis)
    interpolated *= fraction
    interpolated += values.take(before, axis)
    return interpolated
