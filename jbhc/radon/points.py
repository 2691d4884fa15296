"""Filtered back-projection at scattered points, for fits that judge a model by its image."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc.arrays import Sinogram
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.inverse import Points, smeared


class PointInverse(eqx.Module):
    """Filtered back-projection of one detector row at some points, for forward-mode derivatives only.

    Under `vmap`, as in a Jacobian, the batch goes into the lanes.
    """

    filter: ViewFilter
    x: Points
    y: Points

    def __call__(self, sinogram: Sinogram) -> Float[Array, " point"]:
        return _at_points(self.filter.of_plane(sinogram), self)

    def smeared(self, filtered: Float[Array, "view column *lane"]) -> Float[Array, "point *lane"]:
        return smeared(self.filter, filtered, jnp.radians(self.filter.geometry.angles_deg), self.x, self.y)


@jax.custom_jvp
def _at_points(filtered: Float[Array, "view column"], inverse: PointInverse) -> Float[Array, " point"]:
    return inverse.smeared(filtered)


@_at_points.defjvp
def _is_linear(primals: tuple[Array, PointInverse], tangents: tuple[Array, PointInverse]) -> tuple[Array, Array]:
    return _at_points(*primals), _in_lanes(tangents[0], primals[1])


@jax.custom_batching.custom_vmap
def _in_lanes(filtered: Float[Array, "view column"], inverse: PointInverse) -> Float[Array, " point"]:
    return inverse.smeared(filtered)


@_in_lanes.def_vmap
def _lanes_last(_size: int, _batched: list[bool], filtered: Array, inverse: PointInverse) -> tuple[Array, bool]:
    return inverse.smeared(jnp.moveaxis(filtered, 0, -1)).T, True
