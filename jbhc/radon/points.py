"""Filtered back-projection at scattered points, for fits that judge a model by its image."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbhc.arrays import Sinogram, VectorLike
from jbhc.radon.filtering import ViewFilter
from jbhc.radon.operator import take


class PointInverse(eqx.Module):
    """Filtered back-projection of a few views of one detector row at some points, for forward-mode derivatives only.

    It is applied many times, so all of it is tabulated. Under `vmap`, as in a Jacobian, the batch goes into lanes.
    """

    weights: Float[Array, "view column"]
    filter: Float[Array, "column wider"]
    left: Int[Array, "view point"]
    low: Float[Array, "view point"]
    high: Float[Array, "view point"]

    @staticmethod
    @eqx.filter_jit
    def at(filter: ViewFilter, x: VectorLike, y: VectorLike) -> "PointInverse":
        geometry = filter.geometry
        angles = jnp.radians(geometry.angles_deg).astype(jnp.float32)[:, None]
        column, zoom = filter.locate(x, y, jnp.cos(angles), jnp.sin(angles))
        left = column.astype(jnp.int32)
        matrix = filter(jnp.eye(geometry.columns, dtype=jnp.float32), jnp.ones(1), geometry.row_positions())
        weights = jnp.asarray(filter.weights, jnp.float32)
        return PointInverse(weights, matrix, left, zoom**2 * (1 + left - column), zoom**2 * (column - left))

    def __call__(self, sinogram: Sinogram) -> Float[Array, " point"]:
        return _at_points(jnp.matmul(sinogram * self.weights, self.filter, precision="highest"), self)

    def smeared(self, filtered: Float[Array, "view wider lane"]) -> Float[Array, "point lane"]:
        def add(total: Array, view: tuple[Array, ...]) -> tuple[Array, None]:
            values, left, low, high = view
            return total + low[:, None] * take(values, left) + high[:, None] * take(values, left + 1), None

        empty = jnp.zeros((self.left.shape[1], filtered.shape[2]), filtered.dtype)
        return jax.lax.scan(add, empty, (filtered, self.left, self.low, self.high))[0]


def _one_lane(filtered: Float[Array, "view wider"], inverse: PointInverse) -> Float[Array, " point"]:
    return inverse.smeared(filtered[..., None])[:, 0]


_at_points, _in_lanes = jax.custom_jvp(_one_lane), jax.custom_batching.custom_vmap(_one_lane)


@_at_points.defjvp
def _is_linear(primals: tuple[Array, PointInverse], tangents: tuple[Array, PointInverse]) -> tuple[Array, Array]:
    return _at_points(*primals), _in_lanes(tangents[0], primals[1])


@_in_lanes.def_vmap
def _lanes_last(_size: int, _batched: list[bool], filtered: Array, inverse: PointInverse) -> tuple[Array, bool]:
    return inverse.smeared(jnp.moveaxis(filtered, 0, -1)).T, True
