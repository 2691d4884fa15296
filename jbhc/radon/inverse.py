"""Filtered back-projection of planes, and `fbp` for any geometry."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jbhc.arrays import HostImage, Image, Scalar, Sinogram, SinogramLike
from jbhc.geometry import Geometry
from jbhc.grid import Grid, grid_for
from jbhc.radon.feldkamp import Feldkamp, chunk_heights
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.operator import as_float, over_leading_axes, take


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

        filtered = self.filter(sinogram, jnp.asarray(self.filter.weights), self.filter.geometry.row_positions())
        segments = jax.lax.complex(filtered[:, :-1], jnp.diff(filtered))  # value and slope in one gather
        views, empty = (segments, *self.filter.directions(sinogram)), jnp.zeros(self.field.shape, sinogram.dtype)
        image, _ = jax.lax.scan(lambda total, view: (total + smear(*view), None), empty, views)
        return jnp.where(self.field, image, 0)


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
        return _plane(PlaneInverse(filter, grid.x(), grid.y()), sinogram)
    return _volume(
        Feldkamp(filter, grid, geometry.field_radius), sinogram, jax.device_put(chunk_heights(grid)), grid.slices
    )
