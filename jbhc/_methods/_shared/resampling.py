"""Values found on a reduced scan, carried back to the rays of the whole one."""

from dataclasses import dataclass

import numpy as np

from jbhc._core.frames import Frames, InMemory
from jbhc._core.geometry import Geometry
from jbhc._util.arrays import Block, HostSinogram, HostVector, Indices


def _between(values: Block, position: HostVector, axis: int) -> Block:
    position = np.clip(position, 0, values.shape[axis] - 1)
    below = position.astype(int)
    share = (position - below).astype(np.float32).reshape(-1, *[1] * (2 - axis))
    low = values.take(below, axis)
    return low + share * (values.take(np.minimum(below + 1, values.shape[axis] - 1), axis) - low)


@dataclass(frozen=True, eq=False)
class _Resampled(Frames):
    values: Block
    coarse: Geometry
    fine: Geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.fine.views, self.fine.rows, self.fine.columns

    def read(self, views: Indices, rows: Indices) -> Block:
        coarse, fine = self.coarse, self.fine
        order = np.argsort(coarse.angles_deg % 360, kind="stable")
        known = coarse.angles_deg[order] % 360
        order, known = np.r_[order[-1], order, order[0]], np.r_[known[-1] - 360, known, known[0] + 360]
        place = np.interp(fine.angles_deg[views] % 360, known, np.arange(len(known)))
        before = np.minimum(place.astype(int), len(known) - 2)
        low, high = self.values[order[before]], self.values[order[before + 1]]
        block = low + (place - before).astype(np.float32)[:, None, None] * (high - low)
        block = _between(block, coarse.mid_row - fine.row_positions()[rows] / coarse.axis_pitch, 1)
        return _between(block, coarse.axis_column + fine.column_positions() / coarse.axis_pitch, 2)


def resampled(values: HostSinogram, coarse: Geometry, fine: Geometry) -> Frames:
    """Linear interpolation in angle, row and column."""
    block = np.asarray(values, np.float32).reshape(coarse.views, coarse.rows, coarse.columns)
    return InMemory(block) if coarse is fine else _Resampled(block, coarse, fine)
