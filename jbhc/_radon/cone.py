"""Projection of volumes: circular cone beam, and stacks of parallel slices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.crossings import Crossings, crossings, rows_beside_columns
from jbhc._radon.operator import in_batches, take
from jbhc._radon.parallel import ParallelPlan
from jbhc._util.arrays import Scalar

_CLIMB = 0.5  # the most slices that a ray may rise within one slab
_THICKEST_SLAB = 8
_VALUES_AT_ONCE = 2**20


def _between_slices(
    values: Float[Array, "*lead slice"], height: Float[Array, "*lead row"]
) -> Float[Array, "*lead row"]:
    """Linear interpolation at heights counted in slices, with nothing above and below the volume."""
    count = values.shape[-1]
    below = jnp.floor(height)
    total = jnp.zeros_like(height)
    for index, weight in ((below, 1 + below - height), (below + 1, height - below)):
        nearest = jnp.clip(index, 0, count - 1).astype(jnp.int32)
        near = jnp.take_along_axis(values, nearest, -1, mode="promise_in_bounds")
        total += jnp.where(index == nearest, weight, 0) * near
    return total


class ConePlan(eqx.Module):
    """Joseph's method, arranged so that most of its work moves whole columns of voxels.

    The rays of one detector column share a vertical plane. That plane is summed over slabs so thin that no
    ray climbs more than half a slice in one, and only those sums are read at each ray's own height.
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    slab: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry, self.grid = geometry, grid
        steepest = np.sqrt(2) * np.abs(geometry.lines().slope).max()
        self.slab = int(np.clip(_CLIMB / steepest + 1, 1, _THICKEST_SLAB))

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        grid, geometry, lines = self.grid, self.geometry, self.geometry.lines()
        height = jnp.asarray((float(grid.z()[0]) - lines.height.T) / grid.pixel_size, volume.dtype)
        slope = jnp.asarray(lines.slope.T, volume.dtype)
        steps = rows_beside_columns(jnp.moveaxis(volume, 0, -1))
        steps = jnp.pad(steps, [(0, -grid.size % self.slab), (0, 1), (0, 0)])
        slabs = steps.reshape(-1, self.slab, *steps.shape[1:])
        firsts = jnp.arange(len(slabs), dtype=volume.dtype) * self.slab - (grid.size - 1) / 2

        @jax.checkpoint
        def batch(rays: Crossings) -> Float[Array, "view column row"]:
            @jax.checkpoint
            def through(first: Scalar, slab: Float[Array, "step both slice"]) -> Float[Array, "view column row"]:
                sums = jnp.zeros((), volume.dtype)
                for k, plane in enumerate(slab):
                    across = rays.across(first + k, grid.size).swapaxes(1, 2)
                    left = across[..., 0].astype(jnp.int32)
                    share = across - left[..., None]
                    sums += (1 - share) * take(plane, left) + share * take(plane, left + 1)
                along = rays.along(first + (self.slab - 1) / 2).swapaxes(1, 2)
                return _between_slices(sums, height - along * slope)

            total = jnp.zeros((len(rays.start), *height.shape), volume.dtype)
            total, _ = jax.lax.scan(lambda total, slab: (total + through(*slab), None), total, (firsts, slabs))
            return total * jnp.abs(rays.along_drift).swapaxes(1, 2) * jnp.sqrt(1 + slope**2) * grid.pixel_size

        at_once = max(1, _VALUES_AT_ONCE // (geometry.columns * max(geometry.rows, len(volume))))
        batches = jax.tree.map(lambda part: in_batches(part, at_once), crossings(geometry, grid, volume.dtype))
        sinogram = jax.lax.map(batch, batches)
        return sinogram.reshape(-1, *height.shape)[: geometry.views].swapaxes(1, 2)


class StackPlan(eqx.Module):
    """A parallel beam through a volume: the Fourier-slice plan at the height of each detector row."""

    plane: ParallelPlan
    heights: Float[np.ndarray, " row"]

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        self.plane = ParallelPlan(geometry, grid, radius)
        self.heights = (grid.z()[0] - geometry.row_positions()) / grid.pixel_size

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        sinograms = jnp.moveaxis(jax.lax.map(self.plane, volume), 0, -1)
        heights = jnp.broadcast_to(jnp.asarray(self.heights, volume.dtype), (*sinograms.shape[:2], len(self.heights)))
        return _between_slices(sinograms, heights).swapaxes(1, 2)
