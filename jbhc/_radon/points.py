"""Filtered back-projection at scattered points, for fits that judge a model by its image."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbhc._radon.filtering import ViewFilter
from jbhc._radon.operator import take, with_transpose
from jbhc._util.arrays import Sinogram, VectorLike

Filtered = Float[Array, "view cell"]  # a view's rows, end to end


class _Taps(NamedTuple):
    """The cells of each filtered view that a point's shadow lies between, and their weights."""

    cells: Int[Array, "view tap point"]
    weights: Float[Array, "view tap point"]

    def back_project(self, filtered: Float[Array, "view cell lane"]) -> Float[Array, "point lane"]:
        def add_view(total: Array, view: tuple[Array, _Taps]) -> tuple[Array, None]:
            values, taps = view
            return sum((weight[:, None] * take(values, cell) for cell, weight in zip(*taps, strict=True)), total), None

        empty = jnp.zeros((self.cells.shape[2], filtered.shape[2]), filtered.dtype)
        return jax.lax.scan(add_view, empty, (filtered, self))[0]


@jax.custom_batching.custom_vmap
def _back_project(filtered: Filtered, taps: _Taps) -> Float[Array, " point"]:
    return taps.back_project(filtered[..., None])[:, 0]


@_back_project.def_vmap
def _batch_in_lanes(size: int, batched: list, filtered: Array, taps: _Taps) -> tuple[Array, bool]:
    """With the batch last, as in a Jacobian, one look-up moves a whole vector."""
    if any(batched[1]):
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        return jax.vmap(_back_project.fun, axes, axis_size=size)(filtered, taps), True
    return taps.back_project(jnp.moveaxis(filtered, 0, -1)).T, True


class PointInverse(eqx.Module):
    """Filtered back-projection (FDK in a cone) of a few views at some points.

    It is applied many times, so all of it is tabulated. It is differentiable in the sinogram alone.
    """

    ray_weights: Float[Array, "view row column"]
    ramp: Float[Array, "column wider"]
    taps: _Taps

    @staticmethod
    @eqx.filter_jit
    def at(filter: ViewFilter, x: VectorLike, y: VectorLike, z: VectorLike) -> "PointInverse":
        """For points in mm. `z` is ignored if the detector has one row."""
        geometry = filter.geometry
        angles = jnp.radians(geometry.angles_deg).astype(jnp.float32)[:, None]
        shadow = filter.locate(x, y, jnp.cos(angles), jnp.sin(angles))
        cells, weights = [shadow.left, shadow.left + 1], [shadow.left_weight, shadow.right_weight]
        ramp = filter.ramp_filtered(jnp.eye(geometry.columns, dtype=jnp.float32))
        if geometry.rows > 1:
            row = jnp.clip(geometry.mid_row - shadow.zoom * z / geometry.axis_pitch, 0, geometry.rows - 1)
            above = jnp.minimum(row.astype(jnp.int32), geometry.rows - 2)
            cells = [cell + (above + down) * ramp.shape[1] for down in (0, 1) for cell in cells]
            weights = [weight * share for share in (1 + above - row, row - above) for weight in weights]
        ray_weights = jnp.asarray(filter.weights)[:, None] * filter.obliquity(geometry.row_positions())
        taps = _Taps(jnp.stack(cells, 1), jnp.stack(weights, 1).astype(jnp.float32))
        return PointInverse(ray_weights.astype(jnp.float32), ramp, taps)

    def __call__(self, sinogram: Sinogram) -> Float[Array, " point"]:
        weighted = sinogram.reshape(self.ray_weights.shape) * self.ray_weights
        filtered = jnp.matmul(weighted, self.ramp, precision="highest").reshape(len(sinogram), -1)
        taps = jax.lax.stop_gradient(self.taps)
        views, points = jnp.arange(len(filtered))[:, None, None], taps.cells.shape[2]

        def back_project(flat: Array) -> Array:
            return _back_project(flat.reshape(filtered.shape), taps)

        def project(values: Array) -> Array:
            return jnp.zeros(filtered.shape, values.dtype).at[views, taps.cells].add(taps.weights * values).ravel()

        return with_transpose(back_project, project, filtered.ravel(), points)
