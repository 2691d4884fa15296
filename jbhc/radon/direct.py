"""The plain ray-driven operator (Joseph's method)."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from jbhc.arrays import Image, Scalar, Sinogram
from jbhc.geometry import Geometry
from jbhc.grid import Grid, grid_for
from jbhc.radon.operator import Operator


class DirectRadon(Operator):
    """Line integrals by linear interpolation where each ray crosses a row or a column of pixels.

    Much slower than `Radon`, whose arguments it takes. It never rings, and it can be differentiated with
    respect to its geometry.
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    mask: bool = eqx.field(static=True)

    def __init__(
        self,
        geometry: Geometry,
        size: int | Grid | None = None,
        pixel_size: float | None = None,
        *,
        mask: bool = False,
    ) -> None:
        self.geometry, self.grid, self.mask = geometry, grid_for(geometry, size, pixel_size), mask

    def project(self, image: Image) -> Sinogram:
        grid, lines = self.grid, self.geometry.lines()
        angle, offset, height, slope = (jnp.asarray(part, image.dtype) for part in lines)
        offset, height = offset / grid.pixel_size, (float(grid.z()[0]) - height) / grid.pixel_size
        middle = (grid.size - 1) / 2
        # Steep rays step through the image's rows and the others through its columns. At step k, counted
        # from the middle, a ray is at `start + k * drift` across that row or column.
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        steep = jnp.abs(cos) >= jnp.abs(sin)
        major, minor = jnp.where(steep, cos, -sin), jnp.where(steep, sin, -cos)
        start, drift = middle + offset / major, minor / major
        pace = jnp.where(steep, -1, 1) / major
        z_start, z_drift = height - slope * pace * offset * minor, -slope * pace

        @jax.checkpoint
        def crossing(k: Scalar, pair: Float[Array, "*slice both"]) -> Float[Array, "view row column"]:
            across = jnp.clip(start + k * drift, -1, grid.size) + jnp.where(steep, 1, grid.size + 3)
            where = [across] if grid.slices is None else jnp.broadcast_arrays(z_start + k * z_drift, across)
            return map_coordinates(pair, where, order=1)

        border = [(0, 0)] * (image.ndim - 1) + [(1, 1)]
        pairs = jnp.concatenate([jnp.pad(jnp.moveaxis(image, axis, 0), border) for axis in (-2, -1)], -1)
        steps = jnp.arange(grid.size, dtype=image.dtype) - middle
        total = jnp.zeros_like(z_start)
        total, _ = jax.lax.scan(lambda total, step: (total + crossing(*step), None), total, (steps, pairs))
        return (total * grid.pixel_size * jnp.sqrt(1 + slope**2) / jnp.abs(major)).reshape(self.geometry.shape)
