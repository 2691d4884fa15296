"""Filtered back-projection of planes and of volumes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jbhc.arrays import HostImage, Image, Scalar, Sinogram, SinogramLike
from jbhc.geometry import Geometry
from jbhc.grid import Grid, grid_for
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.operator import as_float, in_batches, over_leading_axes, take

_SLICES_AT_ONCE, _VIEWS_AT_ONCE = 64, 4
_ROW_ERROR = 0.25  # the most rows by which a voxel's shadow is misplaced, at the top and bottom of a cone


class PlaneInverse(eqx.Module):
    """Filtered back-projection of one detector row, at any points (x, y) in mm."""

    filter: ViewFilter
    x: Float[np.ndarray, "*#point"]
    y: Float[np.ndarray, "*#point"]
    field: Bool[np.ndarray, "*point"]

    def __init__(self, filter: ViewFilter, x: HostImage, y: HostImage) -> None:
        self.filter, self.x, self.y = filter, x, y
        self.field = np.hypot(x, y) <= filter.geometry.field_radius

    def __call__(self, sinogram: Sinogram) -> Image:
        @jax.checkpoint
        def smear(view: Complex[Array, " column"], cos: Scalar, sin: Scalar) -> Image:
            column, zoom = self.filter.locate(self.x, self.y, cos, sin)
            left = column.astype(jnp.int32)
            segment = take(view, left)
            return zoom**2 * (segment.real + (column - left) * segment.imag)

        filtered = self.filter(sinogram, jnp.asarray(self.filter.weights))
        segments = jax.lax.complex(filtered[:, :-1], jnp.diff(filtered))  # value and slope in one gather
        views, empty = (segments, *self.filter.directions(sinogram)), jnp.zeros(self.field.shape, sinogram.dtype)
        image, _ = jax.lax.scan(lambda total, view: (total + smear(*view), None), empty, views)
        return jnp.where(self.field, image, 0)


class VolumeInverse(eqx.Module):
    """The algorithm of Feldkamp, Davis and Kress; with a parallel beam it is FBP of each slice.

    A voxel's detector row depends only on its height and its magnification. So each view is first
    resampled to the slices' heights at a ladder of magnifications, and back-projection then moves whole
    columns of voxels. Beyond the detector's top and bottom the outermost row is repeated.
    """

    filter: ViewFilter
    zooms: Float[np.ndarray, " rung"]
    heights: Float[np.ndarray, "chunk slice"]
    field: Bool[np.ndarray, "y x"]
    grid: Grid = eqx.field(static=True)

    def __init__(self, filter: ViewFilter, grid: Grid) -> None:
        self.filter, self.grid = filter, grid
        geometry, z = filter.geometry, grid.z()
        self.field = np.hypot(grid.x(), grid.y()) <= geometry.field_radius
        depth = min(geometry.field_radius, np.sqrt(2) * grid.radius) * geometry.convergence
        least, most = 1 / (1 + depth), 1 / (1 - depth)
        # Set by the detector and not by the grid, so that a slice is the same whatever others are asked for.
        tallest = np.abs(geometry.row_positions()).max() / geometry.axis_pitch
        self.zooms = np.linspace(least, most, int(np.ceil((most - least) * tallest / (2 * _ROW_ERROR))) + 1)
        chunks = -(-len(z) // _SLICES_AT_ONCE)
        self.heights = np.pad(z, (0, -len(z) % chunks)).reshape(chunks, -1)

    def __call__(self, sinogram: Sinogram) -> Image:
        geometry, grid, dtype = self.filter.geometry, self.grid, sinogram.dtype
        filtered = jax.lax.map(lambda view: self.filter(*view).T, (sinogram, self.filter.weights))
        batches = tuple(in_batches(part, _VIEWS_AT_ONCE) for part in (filtered, *self.filter.directions(sinogram)))
        zooms, rungs = jnp.asarray(self.zooms, dtype), len(self.zooms)
        spacing = (zooms[-1] - zooms[0]) / (rungs - 1) if rungs > 1 else 1

        def chunk(z: Float[Array, " slice"]) -> Float[Array, "slice y x"]:
            row = jnp.clip(geometry.mid_row - zooms[:, None] * z / geometry.axis_pitch, 0, geometry.rows - 1).ravel()
            above = jnp.minimum(row.astype(jnp.int32), geometry.rows - 2)
            share = (row - above).astype(dtype)

            def tabulate(view: Float[Array, "column row"], cos: Scalar, sin: Scalar) -> tuple[Array, ...]:
                ladder = (1 - share) * take(view, above, axis=1) + share * take(view, above + 1, axis=1)
                column, zoom = (part.ravel() for part in self.filter.locate(grid.x(), grid.y(), cos, sin))
                left = column.astype(jnp.int32)
                entry = left * rungs + jnp.clip((zoom - zooms[0]) / spacing + 0.5, 0, rungs - 1).astype(jnp.int32)
                return ladder.reshape(-1, len(z)), entry, zoom**2 * (1 + left - column), zoom**2 * (column - left)

            def smear(total: Float[Array, "pixel slice"], table: tuple[Array, ...]) -> tuple[Array, None]:
                ladder, entry, low, high = table
                return total + low[:, None] * take(ladder, entry) + high[:, None] * take(ladder, entry + rungs), None

            # Two loops, because in one the compiler would work the tables out again for every voxel.
            @jax.checkpoint
            def batch(total: Float[Array, "pixel slice"], views: tuple[Array, ...]) -> tuple[Array, None]:
                return jax.lax.scan(smear, total, jax.lax.map(lambda view: tabulate(*view), views))

            total, _ = jax.lax.scan(batch, jnp.zeros((grid.size**2, len(z)), dtype), batches)
            return jnp.where(self.field, total.T.reshape(-1, grid.size, grid.size), 0)

        return jax.lax.map(chunk, self.heights).reshape(-1, grid.size, grid.size)[: grid.slices]


@eqx.filter_jit
def _apply(inverse: PlaneInverse | VolumeInverse, sinogram: SinogramLike) -> Image:
    return over_leading_axes(inverse, as_float(sinogram), inverse.filter.geometry.shape, "sinogram")


def fbp(
    sinogram: SinogramLike,
    geometry: Geometry,
    size: int | Grid | None = None,
    pixel_size: float | None = None,
    *,
    window: str = "ramp",
) -> Image:
    """Filtered back-projection, in 1/mm; FDK for a cone beam. Pixels beyond the outermost ray are zero.

    Views may be uneven, repeated or in any order, and a fan or cone scan may be short.

    Args:
        sinogram: Line integrals; leading axes are a batch.
        geometry, size, pixel_size: As for `Radon`.
        window: "ramp", "shepp-logan", "cosine", "hamming" or "hann", from sharpest to smoothest.
    """
    grid = grid_for(geometry, size, pixel_size)
    filter = ViewFilter(geometry, window, pixel_size=grid.pixel_size)
    return _apply(
        PlaneInverse(filter, grid.x(), grid.y()) if grid.slices is None else VolumeInverse(filter, grid), sinogram
    )
