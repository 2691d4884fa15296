"""Where rays cross the rows or columns of an image: the common part of the ray-driven operators."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._util.arrays import ScalarLike


class Crossings(NamedTuple):
    """Steep rays step through the image's rows and the others through its columns.

    At step k, counted from the middle, a ray is at pixel `start + k * drift` across that row or column,
    `along_start + k * along_drift` pixels from where it passes the axis.
    """

    steep: Bool[Array, "view 1 column"]
    start: Float[Array, "view 1 column"]
    drift: Float[Array, "view 1 column"]
    along_start: Float[Array, "view 1 column"]
    along_drift: Float[Array, "view 1 column"]

    def across(self, k: ScalarLike, size: int) -> Float[Array, "view 1 column"]:
        """The position at step k in that step's entry of `rows_beside_columns`."""
        return jnp.clip(self.start + k * self.drift, -1, size) + jnp.where(self.steep, 1, size + 3)

    def along(self, k: ScalarLike) -> Float[Array, "view 1 column"]:
        return self.along_start + k * self.along_drift


def crossings(geometry: Geometry, grid: Grid, dtype: DTypeLike) -> Crossings:
    lines = geometry.lines()
    angle, offset = jnp.asarray(lines.angle, dtype), jnp.asarray(lines.offset / grid.pixel_size, dtype)
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    steep = jnp.abs(cos) >= jnp.abs(sin)
    major, minor = jnp.where(steep, cos, -sin), jnp.where(steep, sin, -cos)
    pace = jnp.where(steep, -1, 1) / major
    return Crossings(steep, (grid.size - 1) / 2 + offset / major, minor / major, pace * offset * minor, pace)


def rows_beside_columns(image: Float[Array, "y x *slice"]) -> Float[Array, "step both *slice"]:
    """Row k and then column k of the image, each between two zeros."""
    border = [(0, 0), (1, 1)] + [(0, 0)] * (image.ndim - 2)
    return jnp.concatenate([jnp.pad(image, border), jnp.pad(image.swapaxes(0, 1), border)], axis=1)
