"""Filtered back-projection of volumes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.field import Field
from jbhc._radon.filtering import ViewFilter
from jbhc._radon.operator import take, written_out
from jbhc._util.arrays import Scalar, Sinogram

SLICES_AT_ONCE = 32
_ROW_ERROR = 0.25  # the most rows by which a voxel's shadow is misplaced, at the top and bottom of a cone

Chunk = Float[Array, "pixel slice"]
Filtered = tuple[Float[Array, "view column row"], Float[Array, " view"], Float[Array, " view"]]  # with cos and sin


def zoom_ladder(geometry: Geometry, grid: Grid, radius: float) -> Float[np.ndarray, " rung"]:
    """Magnifications relative to the axis's, for voxels within `radius` mm of it.

    They are set by the detector and not by the slices, so that a slice is the same whatever others are made.
    """
    depth = min(radius, np.sqrt(2) * grid.radius) * geometry.convergence
    least, most = 1 / (1 + depth), 1 / (1 - depth)
    tallest = np.abs(geometry.row_positions()).max() / geometry.axis_pitch
    return np.linspace(least, most, int(np.ceil((most - least) * tallest / (2 * _ROW_ERROR))) + 1)


def rows_needed(geometry: Geometry, grid: Grid) -> range:
    """The detector rows that the grid's slices are back-projected from."""
    if geometry.rows == 1:
        return range(1)
    heights = np.outer(zoom_ladder(geometry, grid, geometry.field_radius)[[0, -1]], grid.z()[[0, -1]])
    rows = geometry.mid_row - heights / geometry.axis_pitch
    first = int(np.clip(np.floor(rows.min() - 0.01), 0, geometry.rows - 2))
    return range(first, int(np.clip(np.floor(rows.max() + 0.01), first, geometry.rows - 2)) + 2)


def chunk_heights(grid: Grid) -> Float[np.ndarray, "chunk slice"]:
    """The slices' heights in chunks of one size, with the last repeated to fill them."""
    z = grid.z()
    size = min(SLICES_AT_ONCE, len(z))
    return np.pad(z, (0, -len(z) % size), "edge").reshape(-1, size)


class Feldkamp(eqx.Module):
    """The algorithm of Feldkamp, Davis and Kress, in steps; with a parallel beam it is FBP of each slice.

    A voxel's detector row depends only on its height and its magnification. So each view is first
    resampled to the slices' heights at a ladder of magnifications, and back-projection then moves whole
    columns of voxels. Beyond the detector's top and bottom the outermost row is repeated.
    """

    filter: ViewFilter
    zooms: Float[np.ndarray, " rung"]
    field: Field

    def __init__(self, filter: ViewFilter, grid: Grid, radius: float) -> None:
        self.filter, self.zooms = filter, zoom_ladder(filter.geometry, grid, radius)
        self.field = Field.of(grid, radius)

    def filtered(self, block: Sinogram, views: Int[Array, " view"], first_row: Int[Array, ""] | int) -> Filtered:
        """A run of rows of some views, ready for `added`."""
        geometry, weights = self.filter.geometry, jnp.asarray(self.filter.weights)[views]
        heights = (geometry.mid_row - first_row - jnp.arange(block.shape[1])) * geometry.axis_pitch
        angles = jnp.radians(geometry.angles_deg).astype(block.dtype)[views]
        return (
            jax.lax.map(lambda view: self.filter(view[0], view[1], heights).T, (block, weights)),
            jnp.cos(angles),
            jnp.sin(angles),
        )

    def added(self, total: Chunk, views: Filtered, z: Float[Array, " slice"], first_row: Int[Array, ""] | int) -> Chunk:
        """`total` with the views smeared through the slices at heights z."""
        geometry, dtype = self.filter.geometry, total.dtype
        zooms, rungs = jnp.asarray(self.zooms, dtype), len(self.zooms)
        spacing = (zooms[-1] - zooms[0]) / (rungs - 1) if rungs > 1 else 1
        row = jnp.clip(geometry.mid_row - zooms[:, None] * z / geometry.axis_pitch, 0, geometry.rows - 1).ravel()
        above = jnp.minimum(row.astype(jnp.int32), geometry.rows - 2)
        share, above = (row - above).astype(dtype), above - first_row

        @jax.checkpoint
        def smear(view: Float[Array, "column row"], cos: Scalar, sin: Scalar) -> Chunk:
            ladder = (1 - share) * take(view, above, axis=1) + share * take(view, above + 1, axis=1)
            shadow = self.filter.locate(self.field.x, self.field.y, cos, sin)
            rung = jnp.clip((shadow.zoom - zooms[0]) / spacing + 0.5, 0, rungs - 1).astype(jnp.int32)
            tables = ladder, shadow.left * rungs + rung, shadow.left_weight, shadow.right_weight
            ladder, entry, low, high = (written_out(table, above) for table in tables)  # and not again for each voxel
            ladder = ladder.reshape(-1, len(z))
            return low[:, None] * take(ladder, entry) + high[:, None] * take(ladder, entry + rungs)

        return jax.lax.scan(lambda total, view: (total + smear(*view), None), total, views)[0]

    def __call__(self, sinogram: Sinogram, heights: Float[Array, "chunk slice"]) -> Float[Array, "slice y x"]:
        views = self.filtered(sinogram, jnp.arange(len(sinogram)), 0)
        empty = jnp.zeros((len(self.field.x), heights.shape[1]), sinogram.dtype)
        chunks = jax.lax.map(lambda z: self.field.images(self.added(empty, views, z, 0)), heights)
        return chunks.reshape(-1, *self.field.places.shape)
