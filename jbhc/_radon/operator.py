"""What every projection operator shares: shape checks, the mask, batching and the exact transpose."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jbhc._core.geometry import Geometry
from jbhc._core.grid import Grid
from jbhc._util.arrays import Image, ImageLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError


def as_float(array: ImageLike | SinogramLike) -> Float[Array, "..."]:
    """Float32 and float64 stay as they are; all else becomes float32."""
    values = jnp.asarray(array)
    return values if values.dtype in (jnp.float32, jnp.float64) else values.astype(jnp.float32)


def take(array: Array, indices: Int[Array, "..."], axis: int = 0) -> Array:
    """`jnp.take` for indices that are known to be in range, which skips their checks."""
    return array.at[(slice(None),) * axis + (indices,)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def written_out(array: Array, any_indices: Int[Array, " n"]) -> Array:
    """The array itself, computed in a loop of its own.

    Fused into its consumer, it might be computed many times over or not be vectorised. The CPU compiler sees
    through `optimization_barrier`, but not through adding nothing at places that it does not know.
    """
    return array.at[any_indices[:2]].add(0, mode="drop")


def with_transpose(
    linear: Callable[[Array], Array], transpose: Callable[[Array], Array], values: Float[Array, "n ..."], outputs: int
) -> Float[Array, "outputs ..."]:
    """`linear(values)`, whose reverse-mode derivative is `transpose`. The map changes the first axis alone.

    Of JAX's ways to pair a linear map with its transpose, only `custom_linear_solve` keeps `jvp` and `vmap`. It wants
    the map to be square. Its first argument would matter only for derivatives with respect to the map itself.
    """
    inputs = len(values)

    def square(rows: Array) -> Array:
        return jnp.pad(rows, [(0, max(inputs, outputs) - len(rows))] + [(0, 0)] * (rows.ndim - 1))

    return jax.lax.custom_linear_solve(
        lambda rows: rows,
        square(values),
        lambda _, rows: square(linear(rows[:inputs])),
        lambda _, rows: square(transpose(rows[:outputs])),
    )[:outputs]


def in_even_shares(values: Shaped[np.ndarray, " n"]) -> Shaped[np.ndarray, " more"]:
    """Padded with zeros. A loop that the threads cannot share equally is not vectorised, and is four times as slow."""
    return np.pad(values, (0, -len(values) % 192))


def in_batches(array: Float[Array, "n ..."], most: int) -> Float[Array, "batch m ..."]:
    """Split the first axis into equal batches of at most `most`, padding it with zeros."""
    batches = -(-len(array) // most)
    padded = jnp.pad(array, [(0, -len(array) % batches)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(batches, -1, *array.shape[1:])


def over_leading_axes(
    function: Callable[[Array], Array], array: Float[Array, "..."], shape: tuple[int, ...], name: str
) -> Float[Array, "..."]:
    """Apply a function of arrays of `shape` to each such array in a stack, one at a time."""
    if array.shape[-len(shape) :] != shape:
        raise InputError(f"The {name} has shape {array.shape}, but this geometry and grid need {shape}.")
    leading = array.shape[: -len(shape)]
    if not leading:
        return function(array)
    results = jax.lax.map(function, array.reshape(-1, *shape))
    return results.reshape(*leading, *results.shape[1:])


class Operator(eqx.Module):
    """A linear map from an image in 1/mm to its line integrals. Leading axes are a batch.

    A subclass supplies `project`; the transpose is JAX's own, so it is exact.
    """

    geometry: eqx.AbstractVar[Geometry]
    grid: eqx.AbstractVar[Grid]
    mask: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def project(self, image: Image) -> Sinogram:
        """The line integrals of one image."""

    def _masked(self, image: Image) -> Sinogram:
        if self.mask:
            squares = (jnp.arange(self.grid.size) - (self.grid.size - 1) / 2) ** 2
            image = jnp.where(squares + squares[:, None] <= self.grid.size**2 / 4, image, 0)
        return self.project(image)

    @eqx.filter_jit
    def __call__(self, image: ImageLike) -> Sinogram:
        return over_leading_axes(self._masked, as_float(image), self.grid.shape, "image")

    @eqx.filter_jit
    def T(self, sinogram: SinogramLike) -> Image:
        """The exact transpose: unfiltered back-projection."""
        values = as_float(sinogram)
        _, transpose = jax.vjp(self._masked, jnp.zeros(self.grid.shape, values.dtype))
        return over_leading_axes(lambda one: transpose(one)[0], values, self.geometry.shape, "sinogram")
