"""The plain ray-driven operator (Joseph's method)."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid, grid_for
from jbhc._radon.crossings import crossings, rows_beside_columns
from jbhc._radon.operator import Operator
from jbhc._util.arrays import Image, Scalar, Sinogram
from jbhc._util.errors import InputError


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
        rays, slope = crossings(self.geometry, grid, image.dtype), jnp.asarray(lines.slope, image.dtype)
        height = jnp.asarray((float(grid.z()[0]) - lines.height) / grid.pixel_size, image.dtype)

        @jax.checkpoint
        def crossing(k: Scalar, step: Float[Array, "both *slice"]) -> Float[Array, "view row column"]:
            across = rays.across(k, grid.size)
            where = [across] if grid.slices is None else jnp.broadcast_arrays(across, height - rays.along(k) * slope)
            return map_coordinates(step, where, order=1)

        steps = rows_beside_columns(image if grid.slices is None else jnp.moveaxis(image, 0, -1))
        lengths = jnp.abs(rays.along_drift) * jnp.sqrt(1 + slope**2) * grid.pixel_size
        work = jnp.arange(grid.size, dtype=image.dtype) - (grid.size - 1) / 2, steps
        total, _ = jax.lax.scan(lambda total, step: (total + crossing(*step), None), jnp.zeros_like(lengths), work)
        return (total * lengths).reshape(self.geometry.shape)

    def reach(self) -> int:
        """The most detector columns that one pixel's shadow can touch."""
        if self.grid.slices is not None:
            raise InputError("Single columns of the system matrix are offered for planes only, not for volumes.")
        depth = min(0.9, np.sqrt(2) * self.grid.radius * self.geometry.convergence)
        return int(2 * self.grid.pixel_size / self.geometry.axis_pitch / (1 - depth) ** 2) + 2

    def columns(self, reach: int) -> Callable[[Scalar, Scalar], tuple[Int[Array, " ray"], Float[Array, " ray"]]]:
        """A function from a pixel's (y, x) to its column of the system matrix: flat ray indices and lengths."""
        grid, geometry = self.grid, self.geometry
        rays, middle = crossings(geometry, grid, jnp.result_type(float)), (grid.size - 1) / 2
        angle = jnp.radians(geometry.angles_deg)[:, None]
        cos, sin, first = jnp.cos(angle), jnp.sin(angle), jnp.arange(geometry.views)[:, None] * geometry.columns

        def column(y: Scalar, x: Scalar) -> tuple[Int[Array, " ray"], Float[Array, " ray"]]:
            right, up = (x - middle) * grid.pixel_size, (middle - y) * grid.pixel_size
            shadow = (right * cos + up * sin) / (1 + (up * cos - right * sin) * geometry.convergence)
            cells = jnp.ceil(shadow / geometry.axis_pitch + geometry.axis_column - reach / 2).astype(int) + jnp.arange(
                reach
            )
            index = (first + jnp.clip(cells, 0, geometry.columns - 1)).ravel()
            steep, start, drift, _, pace = (part.ravel()[index] for part in rays)
            miss = start + (jnp.where(steep, y, x) - middle) * drift - jnp.where(steep, x, y)
            seen = ((cells >= 0) & (cells < geometry.columns)).ravel()
            return index, seen * jnp.maximum(1 - jnp.abs(miss), 0) * jnp.abs(pace) * grid.pixel_size

        return column
