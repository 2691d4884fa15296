"""The pixels that a back-projection has to visit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.grid import Grid
from jbhc._radon.primitives import in_even_shares, take


class Field(NamedTuple):
    """A grid's pixels within the field of view, as a list with some spare entries at its end."""

    x: Float[np.ndarray, " pixel"]  # in mm
    y: Float[np.ndarray, " pixel"]
    indices: Int[np.ndarray, "y x"]  # of each pixel in the list, or -1

    @classmethod
    def of(cls, grid: Grid, radius: float) -> "Field":
        """The pixels within `radius` mm of the centre of rotation, and at least those next to it."""
        x, y = np.broadcast_arrays(grid.x(), grid.y())
        inside = x * x + y * y <= max(radius, grid.pixel_size) ** 2
        counts = np.cumsum(inside, dtype=np.int32).reshape(inside.shape)
        return cls(in_even_shares(x[inside]), in_even_shares(y[inside]), np.where(inside, counts - 1, -1))

    def images(self, values: Float[Array, "pixel image"]) -> Float[Array, "image y x"]:
        """Listed values in their places on the grid, with zeros outside the field."""
        inside = self.indices >= 0
        return jnp.where(inside, take(values.T, jnp.maximum(self.indices, 0), axis=1), 0)
