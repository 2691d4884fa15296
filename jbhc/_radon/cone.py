"""Projection of volumes: circular cone beam, and stacks of parallel slices.

A "depth" is a height counted in slices, downwards from the volume's top slice.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.crossings import Crossings, crossings, rows_beside_columns
from jbhc._radon.operator import in_batches
from jbhc._radon.parallel import ParallelPlan
from jbhc._radon.primitives import sum_in_turn, take
from jbhc._util.arrays import Scalar

# The most slices that a ray may rise within one slab. It is chosen: more is faster, and blurs more along z.
_MOST_CLIMB = 0.5
# The most steps in a slab. They are unrolled, so more take longer to compile.
_THICKEST_SLAB = 8
# The size of each working array of a batch of views, which bounds the memory.
_VALUES_AT_ONCE = 2**20

Slab = Float[Array, "step both slice"]


class ConePlan(eqx.Module):
    """Joseph's method (`crossings.py`), arranged so that most of its work moves whole columns of voxels.

    The rays of one detector column share a vertical plane. That plane is summed over slabs, runs of steps so short
    that no ray climbs more than half a slice in one, and only those sums are read at each ray's own height:

        p = l sum over slabs of S(z),    S(z) = sum over the slab's steps k of f_k(z),

    where z is the ray's height in the middle of the slab, and l its length from one step to the next.
    """

    geometry: Geometry
    grid: Grid = eqx.field(static=True)
    slab_steps: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid) -> None:
        self.geometry = geometry
        self.grid = grid
        climb_per_step = np.sqrt(2) * np.abs(geometry.lines().slope).max()  # a step is longest along a diagonal
        self.slab_steps = int(np.clip(_MOST_CLIMB / climb_per_step + 1, 1, _THICKEST_SLAB))

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        """The line integrals of a volume in 1/mm."""
        grid = self.grid
        geometry = self.geometry
        lines = geometry.lines()
        # Each is (column, row). The depth is the ray's where it passes the rotation axis.
        depth = jnp.asarray((float(grid.z()[0]) - lines.height.T) / grid.pixel_size, volume.dtype)
        slope = jnp.asarray(lines.slope.T, volume.dtype)
        slabs = self._slabs(volume)
        first_steps = jnp.arange(len(slabs), dtype=volume.dtype) * self.slab_steps - (grid.size - 1) / 2

        # Both levels are checkpointed, so that a derivative's memory does not grow with views times voxels.
        @jax.checkpoint
        def project_views(rays: Crossings) -> Float[Array, "view column row"]:
            @jax.checkpoint
            def through_slab(first_step: Scalar, slab: Slab) -> Float[Array, "view column row"]:
                sums = self._slab_sums(rays, first_step, slab)
                middle_step = first_step + (self.slab_steps - 1) / 2
                distance = rays.along(middle_step).swapaxes(1, 2)
                return _between_slices(sums, depth - distance * slope)

            zeros = jnp.zeros((len(rays.start), *depth.shape), volume.dtype)
            total = sum_in_turn(through_slab, zeros, first_steps, slabs)
            step_in_plane = jnp.abs(rays.along_drift).swapaxes(1, 2)
            return total * step_in_plane * jnp.sqrt(1 + slope**2) * grid.pixel_size

        values_per_view = geometry.columns * max(geometry.rows, len(volume))
        views_at_once = max(1, _VALUES_AT_ONCE // values_per_view)
        all_rays = crossings(geometry, grid, volume.dtype)
        batches = jax.tree.map(lambda field: in_batches(field, views_at_once), all_rays)
        views = jax.lax.map(project_views, batches).reshape(-1, *depth.shape)
        return views[: geometry.views].swapaxes(1, 2)

    def _slabs(self, volume: Float[Array, "slice y x"]) -> Float[Array, "slab step both slice"]:
        steps = rows_beside_columns(jnp.moveaxis(volume, 0, -1))
        to_whole_slabs = (0, -self.grid.size % self.slab_steps)
        last_neighbour = (0, 1)  # for a ray that lies on the last zero
        steps = jnp.pad(steps, [to_whole_slabs, last_neighbour, (0, 0)])
        return steps.reshape(-1, self.slab_steps, *steps.shape[1:])

    def _slab_sums(self, rays: Crossings, first_step: Scalar, slab: Slab) -> Float[Array, "view column slice"]:
        """S, at the height of every slice."""
        sums = jnp.zeros((), slab.dtype)
        for k, voxels in enumerate(slab):
            across = rays.across(first_step + k, self.grid.size).swapaxes(1, 2)
            left = across[..., 0].astype(jnp.int32)
            share = across - left[..., None]
            sums += (1 - share) * take(voxels, left) + share * take(voxels, left + 1)
        return sums


class StackPlan(eqx.Module):
    """A parallel beam through a volume: each slice is projected as a plane, and each row read between two slices."""

    plane: ParallelPlan
    row_depths: Float[np.ndarray, " row"]

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        self.plane = ParallelPlan(geometry, grid, radius)
        self.row_depths = (grid.z()[0] - geometry.row_positions()) / grid.pixel_size

    def __call__(self, volume: Float[Array, "slice y x"]) -> Float[Array, "view row column"]:
        """The line integrals of a volume in 1/mm."""
        by_slice = jnp.moveaxis(jax.lax.map(self.plane, volume), 0, -1)
        views, columns, _ = by_slice.shape
        depths = jnp.broadcast_to(jnp.asarray(self.row_depths, volume.dtype), (views, columns, len(self.row_depths)))
        return _between_slices(by_slice, depths).swapaxes(1, 2)


def _between_slices(values: Float[Array, "*lead slice"], depth: Float[Array, "*lead row"]) -> Float[Array, "*lead row"]:
    """Linear interpolation at these depths, with nothing above and below the volume."""
    slices = values.shape[-1]
    upper = jnp.floor(depth)
    total = jnp.zeros_like(depth)
    for index, weight in ((upper, 1 + upper - depth), (upper + 1, depth - upper)):
        inside = jnp.clip(index, 0, slices - 1).astype(jnp.int32)
        neighbour = jnp.take_along_axis(values, inside, -1, mode="promise_in_bounds")
        total += jnp.where(index == inside, weight, 0) * neighbour
    return total
