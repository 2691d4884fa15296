"""Filtered back-projection of planes, and `fbp` for any geometry."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._radon.feldkamp import Feldkamp, chunk_heights
from jbhc._radon.field import Field
from jbhc._radon.filtering import ViewFilter
from jbhc._radon.operator import as_float, over_leading_axes, take, written_out
from jbhc._util.arrays import Image, Scalar, Sinogram, SinogramLike

_LEAST_SHARING = 1.4  # views a folded angle, for folding to pay


class PlaneInverse(eqx.Module):
    """Filtered back-projection of one detector row.

    Views a quarter turn apart meet the same pixels of the image turned by as much, so they go together, in lanes.
    """

    filter: ViewFilter
    field: Field
    folded: Float[np.ndarray, " angle"]  # radians
    entries: Int[np.ndarray, " view"]
    turns: Int[np.ndarray, " view"]
    lanes: int = eqx.field(static=True)

    def __init__(self, filter: ViewFilter, grid: Grid) -> None:
        self.filter, self.field = filter, Field.of(grid, filter.geometry.field_radius)
        angles = filter.geometry.angles_deg
        turns, rest = np.divmod(np.round(angles - angles.min(), 5), 90)
        folded, entries = np.unique(np.round(rest, 4), return_inverse=True)
        if len(angles) < _LEAST_SHARING * len(folded):
            folded, entries, turns = angles - angles.min(), np.arange(len(angles)), 0 * turns
        self.folded, self.entries, self.turns = np.radians(angles.min() + folded), entries, turns.astype(int) % 4
        self.lanes = [1, 2, 4, 4][self.turns.max()]

    def _smeared(self, table: Float[Array, "angle column lane"]) -> Float[Array, "pixel lane"]:
        @jax.checkpoint
        def smear(view: Float[Array, "column lane"], cos: Scalar, sin: Scalar) -> Float[Array, "pixel lane"]:
            shadow = self.filter.locate(self.field.x, self.field.y, cos, sin)
            parts = shadow.left, shadow.left_weight, shadow.right_weight
            left, low, high = (written_out(part, jnp.asarray(self.entries)) for part in parts)
            return low[:, None] * take(view, left) + high[:, None] * take(view, left + 1)

        angles, empty = jnp.asarray(self.folded, table.dtype), jnp.zeros((len(self.field.x), self.lanes), table.dtype)
        views = table, jnp.cos(angles), jnp.sin(angles)
        return jax.lax.scan(lambda total, view: (total + smear(*view), None), empty, views)[0]

    def __call__(self, sinogram: Sinogram) -> Image:
        filtered = self.filter.of_plane(sinogram)
        table = jnp.zeros((len(self.folded), self.lanes, filtered.shape[1]), filtered.dtype)
        table = table.at[self.entries, self.turns].add(filtered).swapaxes(1, 2)
        images = self.field.images(self._smeared(table))
        return jnp.stack([jnp.rot90(image, turn) for turn, image in enumerate(images)]).sum(0)


@eqx.filter_jit
def _plane(inverse: PlaneInverse, sinogram: SinogramLike) -> Image:
    return over_leading_axes(inverse, as_float(sinogram), inverse.filter.geometry.shape, "sinogram")


@eqx.filter_jit
def _volume(inverse: Feldkamp, sinogram: SinogramLike, heights: Float[Array, "chunk slice"], slices: int) -> Image:
    shape = inverse.filter.geometry.shape
    return over_leading_axes(lambda one: inverse(one, heights)[:slices], as_float(sinogram), shape, "sinogram")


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
    if grid.slices is None:
        return _plane(PlaneInverse(filter, grid), sinogram)
    return _volume(
        Feldkamp(filter, grid, geometry.field_radius), sinogram, jax.device_put(chunk_heights(grid)), grid.slices
    )
