"""Where rays cross the rows or columns of an image: the common part of the operators that use Joseph's method.

A steep ray, one that runs nearer to y than to x, crosses every row once; any other crosses every column once. Each
such crossing is a "step". With f_k the image, interpolated linearly within the row or column of step k, and l the
ray's length from one step to the next, its line integral is

    p = l sum_k f_k.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float

from jbhc._core.grid import Grid
from jbhc._core.vectors import AnyGeometry
from jbhc._util.arrays import ScalarLike


class Crossings(NamedTuple):
    """Each ray's way through the xy-plane, in pixels. Steps k are counted from the image's middle.

    In a circular scan all rows share it. With vectors for each view, the axis of length 1 has an entry for each row.

    Attributes:
        steep: Whether the ray steps through the image's rows, and not its columns.
        start, drift: At step k the ray is at pixel `start + k * drift` of that row or column.
        along_start, along_drift: It is then `along_start + k * along_drift` from where it passes the rotation axis.
    """

    steep: Bool[Array, "view 1 column"]
    start: Float[Array, "view 1 column"]
    drift: Float[Array, "view 1 column"]
    along_start: Float[Array, "view 1 column"]
    along_drift: Float[Array, "view 1 column"]

    def across(self, k: ScalarLike, size: int) -> Float[Array, "view 1 column"]:
        """The position at step k in that step's entry of `rows_beside_columns`; on a zero if outside the image."""
        pixel = jnp.clip(self.start + k * self.drift, -1, size)
        row_start = 1
        column_start = size + 3
        return pixel + jnp.where(self.steep, row_start, column_start)

    def along(self, k: ScalarLike) -> Float[Array, "view 1 column"]:
        """The signed distance at step k from where the ray passes the rotation axis."""
        return self.along_start + k * self.along_drift


def crossings(
    geometry: AnyGeometry, grid: Grid, dtype: DTypeLike, steep: Bool[ArrayLike, "view 1 column"] | None = None
) -> Crossings:
    """Solve x cos + y sin = offset for x along each row if the ray is steep, and else for y along each column.

    `steep` says which rays to take as such. By default it is those that are.
    """
    lines = geometry.lines()
    angle = jnp.asarray(lines.angle, dtype)
    offset = jnp.asarray(lines.offset / grid.pixel_size, dtype)
    cos = jnp.cos(angle)
    sin = jnp.sin(angle)
    steep = jnp.abs(cos) >= jnp.abs(sin) if steep is None else jnp.asarray(steep)

    # The greater and the lesser of the two, with the signs that come of counting rows downwards.
    major = jnp.where(steep, cos, -sin)
    minor = jnp.where(steep, sin, -cos)
    along_drift = jnp.where(steep, -1, 1) / major
    return Crossings(
        steep=steep,
        start=(grid.size - 1) / 2 + offset / major,
        drift=minor / major,
        along_start=along_drift * offset * minor,
        along_drift=along_drift,
    )


def rows_beside_columns(image: Float[Array, "y x *slice"]) -> Float[Array, "step both *slice"]:
    """What rays of both kinds read at each step k: a zero, row k, two zeros, column k and a zero."""
    border = [(0, 0), (1, 1)] + [(0, 0)] * (image.ndim - 2)
    rows = jnp.pad(image, border)
    columns = jnp.pad(image.swapaxes(0, 1), border)
    return jnp.concatenate([rows, columns], axis=1)
