"""The pixels that a back-projection has to visit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jbhc._core.grid import Grid
from jbhc._radon.operator import in_even_shares, take


class Field(NamedTuple):
    """A grid's pixels within the field of view, as a list with some spare entries at its end."""

    x: Float[np.ndarray, " pixel"]
    y: Float[np.ndarray, " pixel"]
    places: Int[np.ndarray, "y x"]  # of each pixel in the list, or -1

    @classmethod
    def of(cls, grid: Grid, radius: float) -> "Field":
        x, y = np.broadcast_arrays(grid.x(), grid.y())
        inside = x * x + y * y <= max(radius, grid.pixel_size) ** 2
        places = np.where(inside, np.cumsum(inside, dtype=np.int32).reshape(inside.shape) - 1, -1)
        return cls(in_even_shares(x[inside]), in_even_shares(y[inside]), places)

    def images(self, values: Float[Array, "pixel image"]) -> Float[Array, "image y x"]:
        """With zeros outside the field."""
        return jnp.where(self.places >= 0, take(values.T, jnp.maximum(self.places, 0), axis=1), 0)
