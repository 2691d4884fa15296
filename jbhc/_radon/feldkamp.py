"""Filtered back-projection of volumes. `filtering.py` has the equation and its symbols."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.field import Field
from jbhc._radon.filtering import ViewFilter
from jbhc._radon.primitives import sum_in_turn, take, written_out
from jbhc._util.arrays import Scalar, Sinogram

# The slices of one chunk, which are the lanes of its look-ups. More share each index, and take more memory.
SLICES_AT_ONCE = 32
# The most rows by which a voxel's shadow is misplaced, at the top and bottom of a cone. Less needs more rungs.
_ROW_ERROR = 0.25
# In rows: room for float32 to round a shadow into the next row.
_ROW_ROUNDING = 0.01

Chunk = Float[Array, "pixel slice"]
Row = Int[Array, ""] | int


class FilteredViews(NamedTuple):
    """A run of rows of some views, with the cosine and sine of each view's angle."""

    values: Float[Array, "view column row"]
    cos: Float[Array, " view"]
    sin: Float[Array, " view"]


class Feldkamp(eqx.Module):
    """The algorithm of Feldkamp, Davis and Kress, in steps; with a parallel beam it is FBP of each slice.

    A voxel's detector row depends only on its height and its zoom. So each view is first resampled to the slices'
    heights at a ladder of zooms. Each pixel takes the nearest rung, and back-projection then moves whole columns of
    voxels. Beyond the detector's top and bottom the outermost row is repeated.

    Args:
        filter: For the scan's geometry.
        grid: The volume's voxels.
        radius: In mm. Voxels farther from the rotation axis are zero.
    """

    filter: ViewFilter
    zooms: Float[np.ndarray, " rung"]
    field: Field

    def __init__(self, filter: ViewFilter, grid: Grid, radius: float) -> None:
        self.filter = filter
        self.zooms = zoom_ladder(filter.geometry, grid, radius)
        self.field = Field.of(grid, radius)

    def __call__(self, sinogram: Sinogram, heights: Float[Array, "chunk slice"]) -> Float[Array, "slice y x"]:
        """The slices at `chunk_heights`, from a sinogram that is in memory."""
        views = self.filtered(sinogram, jnp.arange(len(sinogram)), first_row=0)
        zeros = jnp.zeros((len(self.field.x), heights.shape[1]), sinogram.dtype)

        def slices_at(z: Float[Array, " slice"]) -> Float[Array, "slice y x"]:
            return self.field.images(self.back_projected(zeros, views, z, first_row=0))

        return jax.lax.map(slices_at, heights).reshape(-1, *self.field.indices.shape)

    def filtered(self, block: Sinogram, views: Int[Array, " view"], first_row: Row) -> FilteredViews:
        """Filter a block that holds these views' rows from `first_row` on."""
        geometry = self.filter.geometry
        weights = jnp.asarray(self.filter.weights)[views]
        heights = (geometry.mid_row - first_row - jnp.arange(block.shape[1])) * geometry.axis_pitch
        angles = jnp.radians(geometry.angles_deg).astype(block.dtype)[views]

        def filter_view(view: tuple[Array, Array]) -> Float[Array, "column row"]:
            rows, view_weights = view
            return self.filter(rows, view_weights, heights).T

        return FilteredViews(jax.lax.map(filter_view, (block, weights)), jnp.cos(angles), jnp.sin(angles))

    def back_projected(self, total: Chunk, views: FilteredViews, z: Float[Array, " slice"], first_row: Row) -> Chunk:
        """`total`, plus the back-projection of the views into the slices at heights z."""
        zooms = jnp.asarray(self.zooms, total.dtype)
        rungs = len(zooms)
        rung_spacing = (zooms[-1] - zooms[0]) / (rungs - 1) if rungs > 1 else 1

        # For each rung and slice, flattened. They are the same in every view.
        rows = self.filter.locate_rows((zooms[:, None] * z).ravel())
        lower_share = rows.lower_share.astype(total.dtype)
        upper = rows.upper - first_row

        @jax.checkpoint
        def back_project(view: Float[Array, "column row"], cos: Scalar, sin: Scalar) -> Chunk:
            ladder = (1 - lower_share) * take(view, upper, axis=1) + lower_share * take(view, upper + 1, axis=1)
            table = written_out(ladder, upper).reshape(-1, len(z))  # an entry for each column and rung

            shadow = self.filter.locate(self.field.x, self.field.y, cos, sin)
            rung = jnp.clip((shadow.zoom - zooms[0]) / rung_spacing + 0.5, 0, rungs - 1).astype(jnp.int32)
            in_table = shadow._replace(left=shadow.left * rungs + rung)
            taps = in_table.written_out(upper).taps(stride=rungs)
            return taps(table)

        return sum_in_turn(back_project, total, *views)


def zoom_ladder(geometry: Geometry, grid: Grid, radius: float) -> Float[np.ndarray, " rung"]:
    """Evenly spaced zooms, for voxels within `radius` mm of the rotation axis.

    They are set by the detector and not by the slices, so that a slice is the same whatever others are made.
    """
    nearness = min(radius, np.sqrt(2) * grid.radius) * geometry.convergence  # as a share of the way to the source
    least = 1 / (1 + nearness)
    most = 1 / (1 - nearness)
    rows_from_mid_plane = np.abs(geometry.row_positions()).max() / geometry.axis_pitch
    gaps = int(np.ceil((most - least) * rows_from_mid_plane / (2 * _ROW_ERROR)))
    return np.linspace(least, most, gaps + 1)


def rows_needed(geometry: Geometry, grid: Grid) -> range:
    """The detector rows that the grid's slices are back-projected from."""
    if geometry.rows == 1:
        return range(1)
    extreme_zooms = zoom_ladder(geometry, grid, geometry.field_radius)[[0, -1]]
    extreme_heights = grid.z()[[0, -1]]
    rows = geometry.mid_row - np.outer(extreme_zooms, extreme_heights) / geometry.axis_pitch

    # Each shadow is read from a pair of rows. These are the upper rows of the first pair and of the last.
    first = int(np.clip(np.floor(rows.min() - _ROW_ROUNDING), 0, geometry.rows - 2))
    last = int(np.clip(np.floor(rows.max() + _ROW_ROUNDING), first, geometry.rows - 2))
    return range(first, last + 2)


def chunk_heights(grid: Grid) -> Float[np.ndarray, "chunk slice"]:
    """The slices' heights in chunks of one size, with the last repeated to fill them."""
    z = grid.z()
    size = min(SLICES_AT_ONCE, len(z))
    return np.pad(z, (0, -len(z) % size), "edge").reshape(-1, size)
