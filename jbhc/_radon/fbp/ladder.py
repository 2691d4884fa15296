"""Tables of a filtered view from which a whole column of voxels is read with one index.

A voxel at height z and zoom m reads the view at the height m z. So the view is resampled in advance to the slices'
heights at a ladder of zooms m_k, and each pixel takes the nearest rung. Far from the mid-plane that would need
hundreds of rungs. There the slices of a band, whose middle is at z_0, take a coarse rung and a shift in half slices:

    m z ~ m_k (z - shift),    shift = (1 - m / m_k) z_0.

The bands are set by the detector and not by the grid, so that a slice is the same whatever others are made.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._util.arrays import divide_up

# The slices of a band, which are the lanes of its look-ups. More share each index, and need more rungs.
BAND_SLICES = 32
# The most slices by which the choice of a rung misplaces a voxel. Rounding the shift adds at most as much again.
_SLICE_ERROR = 0.25
# So many lines of a table are made by one matrix product. More multiply more zeros, and fewer copy more rows.
_LINES_AT_ONCE = 6
_ROUNDING = 0.01  # in slices or rows; room for rounding at the edge of a band, or of a run of rows

Row = Int[Array, ""] | int


class Band(NamedTuple):
    """One band's table. It has a line for each rung, or two if shifts are used: whole ones, and halves."""

    rows: Float[Array | np.ndarray, "batch line entry"]  # the detector's row at each entry
    lines_per_rung: Float[Array | np.ndarray, ""]
    middle: Float[Array | np.ndarray, ""]  # z_0 in slices, or 0 if no shifts are used


class Run(NamedTuple):
    """Those slices of a grid that lie in one band, and the greatest distance of that band from the mid-plane in mm."""

    slices: range
    band: Band
    height: float


def zoom_range(geometry: Geometry, grid: Grid, radius: float) -> tuple[float, float]:
    """The least and the greatest, for voxels within `radius` mm of the rotation axis."""
    nearness = float(min(radius, np.sqrt(2) * grid.radius) * geometry.convergence)  # of the way to the source
    return 1 / (1 + nearness), 1 / (1 - nearness)


def rows_needed(geometry: Geometry, grid: Grid) -> range:
    """The detector rows that the grid's slices are back-projected from."""
    if geometry.rows == 1:
        return range(1)
    least, most = zoom_range(geometry, grid, geometry.field_radius)
    error = 0 if geometry.is_parallel else 2 * _SLICE_ERROR * most * grid.pixel_size
    heights = np.outer([least, most], grid.z()[[0, -1]])
    rows = geometry.mid_row - np.array([heights.max() + error, heights.min() - error]) / geometry.axis_pitch

    # Each shadow is read from a pair of rows. These are the upper rows of the first pair and of the last.
    first = int(np.clip(np.floor(rows[0] - _ROUNDING), 0, geometry.rows - 2))
    last = int(np.clip(np.floor(rows[1] + _ROUNDING), first, geometry.rows - 2))
    return range(first, last + 2)


class Ladder(eqx.Module):
    """The shape that all the bands' tables share, so that they share compiled code.

    Attributes:
        zooms: The least and the greatest.
        reach: The greatest shift, in slices.
        lanes: The slices that are made at once.
        window: The rows from which a batch of lines is made.
    """

    zooms: Float[np.ndarray, " 2"]
    batches: int = eqx.field(static=True)
    batch_lines: int = eqx.field(static=True)
    reach: int = eqx.field(static=True)
    lanes: int = eqx.field(static=True)
    window: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        least, most = zoom_range(geometry, grid, radius)
        self.zooms = np.array([least, most])
        self.lanes = min(BAND_SLICES, grid.slices or 1)

        highest = max(_top(geometry, grid), np.abs(grid.z()).max() / grid.pixel_size)
        unshifted = self._rungs_for(_top(geometry, grid))
        shifted = 2 * self._rungs_for(BAND_SLICES / 2)
        self.batches = divide_up(min(unshifted, shifted), _LINES_AT_ONCE)
        self.batch_lines = divide_up(min(unshifted, shifted), self.batches)

        spacing = (most - least) / max(1, self.lines // 2)
        self.reach = int(np.ceil(spacing / 2 / least * (highest + BAND_SLICES / 2))) * (unshifted > self.lines)
        # Between a batch's first line and its last. Each rung of an unshifted band adds at most twice the error.
        climb = self.batch_lines * 2 * _SLICE_ERROR
        if self.reach:
            climb = max(climb, self.batch_lines // 2 * spacing * (highest + self.reach) + most / 2)
        self.window = int((most * self.entries + climb) * grid.pixel_size / geometry.axis_pitch) + 3

    @property
    def lines(self) -> int:
        return self.batches * self.batch_lines

    @property
    def entries(self) -> int:
        """Those of a line, for one column of the view."""
        return self.lanes + 2 * self.reach

    @property
    def column_stride(self) -> int:
        """How far apart two neighbouring columns are in a table."""
        return self.batch_lines * self.entries

    def runs(self, geometry: Geometry, grid: Grid) -> list[Run]:
        """The grid's slices, band by band. A band's first lane is the first slice of its run."""
        top = _top(geometry, grid)
        heights = grid.z() / grid.pixel_size
        numbers = np.floor((top - heights + 0.25 + _ROUNDING) / BAND_SLICES)  # slices lie at wholes or halves
        runs = []
        for number, first, count in zip(*np.unique(numbers, return_index=True, return_counts=True), strict=True):
            middle = top - (number + 0.5) * BAND_SLICES + 0.5
            farthest = min(abs(middle) + BAND_SLICES / 2, top)
            band = self._band(geometry, grid.pixel_size, heights[first], middle, farthest)
            runs.append(Run(range(first, first + count), band, farthest * grid.pixel_size))
        return runs

    def table(self, views: Float[Array, "row column"], band: Band, first_row: Row) -> Float[Array, " entry"]:
        """From the rows from `first_row` on, of views side by side. Its axes are (batch, column, line, entry)."""
        window = min(self.window, len(views))
        rows = jnp.asarray(band.rows, views.dtype).reshape(self.batches, 1, -1)
        starts = jnp.clip(rows.min((1, 2)).astype(jnp.int32) - first_row, 0, len(views) - window)
        window_rows = first_row + starts[:, None, None] + jnp.arange(window)[:, None]
        interpolation = jnp.maximum(1 - jnp.abs(rows - window_rows), 0)
        windows = jax.vmap(lambda start: lax.dynamic_slice_in_dim(views, start, window))(starts)
        return jnp.einsum("brc,bre->bce", windows, interpolation, precision="highest").ravel()

    def starts(
        self, band: Band, zoom: Float[Array, "*point"], column: Int[Array, "*point"], columns: int
    ) -> Int[Array, "*point"]:
        """Where each point's lanes begin in a table of so many columns."""
        least, most = jnp.asarray(self.zooms, zoom.dtype)
        lines_per_rung, middle = (jnp.asarray(value, zoom.dtype) for value in (band.lines_per_rung, band.middle))
        rungs = jnp.floor(self.lines / lines_per_rung)
        spacing = (most - least) / rungs
        zoom = jnp.clip(zoom, least, most)
        rung = jnp.minimum(jnp.floor((zoom - least) / jnp.where(spacing > 0, spacing, 1)), rungs - 1)

        halves = jnp.floor(2 * middle * (1 - zoom / (least + (rung + 0.5) * spacing)) + 0.5)
        shift = jnp.floor(halves / 2)
        line = rung * lines_per_rung + halves - 2 * shift
        batch = jnp.floor((line + 0.5) / self.batch_lines)
        entry = (line - batch * self.batch_lines) * self.entries + shift + self.reach
        return (batch.astype(jnp.int32) * columns + column) * self.column_stride + entry.astype(jnp.int32)

    def _rungs_for(self, height: float) -> int:
        """For slices up to so many from the mid-plane, or from the middle of their band."""
        return max(1, int(np.ceil(np.ptp(self.zooms) * height / (2 * _SLICE_ERROR))))

    def _band(self, geometry: Geometry, pixel_size: float, first: float, middle: float, farthest: float) -> Band:
        """The heights are in slices."""
        is_shifted = self._rungs_for(farthest) > self.lines
        lines_per_rung = 1 + is_shifted
        rungs = self.lines // lines_per_rung
        rung, is_half = np.divmod(np.arange(self.lines), lines_per_rung)
        zooms = self.zooms[0] + (np.minimum(rung, rungs - 1) + 0.5) * np.ptp(self.zooms) / rungs
        heights = first + self.reach - np.arange(self.entries) - is_half[:, None] / 2
        rows = geometry.mid_row - zooms[:, None] * heights * pixel_size / geometry.axis_pitch
        on_detector = np.clip(rows, 0, geometry.rows - 1).reshape(self.batches, self.batch_lines, -1)
        return Band(on_detector, np.array(float(lines_per_rung)), np.array(middle * is_shifted))


def _top(geometry: Geometry, grid: Grid) -> float:
    """The height, in slices, of the top slice of a grid that spans the detector."""
    height = 2 * np.abs(geometry.row_positions()).max() + geometry.axis_pitch
    return (max(1, round(height / grid.pixel_size)) - 1) / 2
