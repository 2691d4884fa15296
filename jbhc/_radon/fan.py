"""Fan-beam projection: dense parallel views, rebinned by cubic interpolation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._radon.parallel import ParallelPlan
from jbhc._radon.sparse import SparseMatrix

_VIEWS_PER_SAMPLE = 1.5  # parallel views in 180 degrees, per resolved sample across the image
_OFFSET_OVERSAMPLING = 2


def _cubic(position: Float[np.ndarray, " n"]) -> tuple[Int[np.ndarray, " n"], Float[np.ndarray, "n 4"]]:
    """The first of the four samples around each position, and their Catmull-Rom weights."""
    below = np.floor(position)
    t = position - below
    s = 1 - t
    weights = [-t * s * s / 2, 1 + t * t * (1.5 * t - 2.5), 1 + s * s * (1.5 * s - 2.5), -s * t * t / 2]
    return below.astype(np.int32) - 1, np.stack(weights, axis=-1)


class FanPlan(eqx.Module):
    """The precomputed part of a fan-beam projection of one plane.

    A ray's distance from the axis depends on its column alone, so the interpolation separates: first
    across the parallel detector, for all angles at once, and then along the angles.
    """

    parallel: ParallelPlan
    offsets: SparseMatrix
    first_angle: Int[Array, "ray 1"]
    angle_taps: Float[Array, "ray 4"]
    columns: int = eqx.field(static=True)

    def __init__(self, geometry: Geometry, grid: Grid, radius: float) -> None:
        """`radius` bounds the distance in mm from the axis to any non-zero pixel."""
        resolution = max(grid.pixel_size, geometry.axis_pitch)
        views = 4 * max(8, int(np.ceil(_VIEWS_PER_SAMPLE * grid.radius / resolution / 2 - 1e-6)))  # they go in fours
        pitch = resolution / _OFFSET_OVERSAMPLING
        middle = int(np.ceil(geometry.field_radius / pitch)) + 2
        dense = Geometry(np.arange(views) * 180 / views, 2 * middle + 1, pitch)
        self.parallel = ParallelPlan(dense, grid, radius)

        # The second half turn is the first seen from behind, so each column is read at both signs.
        lines = geometry.lines()
        first, taps = _cubic(middle + np.outer(lines.offset, [1, -1]).ravel() / pitch)
        self.offsets, self.columns = SparseMatrix(first[:, None] + np.arange(4), taps, dense.columns), geometry.columns
        first, taps = _cubic(lines.angle.ravel() / np.pi * views)
        start = np.tile(np.arange(geometry.columns, dtype=np.int32), geometry.views) * (2 * views + 3)
        self.first_angle = jax.device_put((start + first % (2 * views))[:, None])
        self.angle_taps = jax.device_put(taps)

    def __call__(self, image: Float[Array, "y x"]) -> Float[Array, "view column"]:
        turn = self.offsets(self.parallel(image).T).reshape(self.columns, -1)
        wrapped = jnp.hstack([turn, turn[:, :3]]).ravel()
        runs = lax.GatherDimensionNumbers(offset_dims=(1,), collapsed_slice_dims=(), start_index_map=(0,))
        near = lax.gather(wrapped, self.first_angle, runs, (4,), mode="promise_in_bounds")
        return (near * self.angle_taps.astype(image.dtype)).sum(1).reshape(-1, len(turn))
