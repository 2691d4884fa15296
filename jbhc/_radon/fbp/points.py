"""Filtered back-projection at scattered points, for fits that judge a model by its image.

`filtering.py` has the equation and its symbols. A "cell" is an entry of a filtered view whose rows are laid end to end.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jbhc._radon.fbp.filtering import ShadowRows, ViewFilter
from jbhc._radon.primitives import Taps, with_adjoint
from jbhc._util.arrays import Sinogram, VectorLike
from jbhc._util.programs import kept_jit

Filtered = Float[Array, "view cell"]


class _TapsByView(NamedTuple):
    """The cells of each filtered view that a point's shadow lies between, and their weights."""

    cells: Int[Array, "view tap point"]
    weights: Float[Array, "view tap point"]

    @property
    def points(self) -> int:
        return self.cells.shape[-1]


class PointInverse(eqx.Module):
    """Filtered back-projection (FDK in a cone) of a few views at some points. Make one with `at`.

    It is applied many times, so all of it is tabulated. It is differentiable in the sinogram alone.
    """

    ray_weights: Float[Array, "view row column"]
    ramp: Float[Array, "column wider"]  # the filter, as a matrix
    taps: _TapsByView

    @staticmethod
    @kept_jit
    def at(filter: ViewFilter, x: VectorLike, y: VectorLike, z: VectorLike) -> "PointInverse":
        """For points in mm. `z` is ignored if the detector has one row."""
        geometry = filter.geometry
        angles = jnp.radians(geometry.angles_deg).astype(jnp.float32)[:, None]
        shadow = filter.locate(x, y, jnp.cos(angles), jnp.sin(angles))
        taps = shadow.taps()
        ramp = filter.ramp_filtered(jnp.eye(geometry.columns, dtype=jnp.float32))
        if geometry.rows > 1:
            taps = _in_two_rows(taps, filter.locate_rows(shadow.zoom * z), row_length=ramp.shape[1])

        ray_weights = jnp.asarray(filter.weights)[:, None] * filter.obliquity(geometry.row_positions())
        by_view = _TapsByView(jnp.stack(taps.sources, 1), jnp.stack(taps.weights, 1).astype(jnp.float32))
        return PointInverse(ray_weights.astype(jnp.float32), ramp, by_view)

    def __call__(self, sinogram: Sinogram) -> Float[Array, " point"]:
        """The image at the points, in 1/mm."""
        weighted = sinogram.reshape(self.ray_weights.shape) * self.ray_weights
        filtered = jnp.matmul(weighted, self.ramp, precision="highest").reshape(len(sinogram), -1)
        taps = jax.lax.stop_gradient(self.taps)
        views = jnp.arange(len(filtered))[:, None, None]

        def back_project(flat: Array) -> Array:
            return _back_project(flat.reshape(filtered.shape), taps)

        def project(values: Array) -> Array:
            zeros = jnp.zeros(filtered.shape, values.dtype)
            return zeros.at[views, taps.cells].add(taps.weights * values).ravel()

        return with_adjoint(back_project, project, filtered.ravel(), taps.points)


def _in_two_rows(along_row: Taps, rows: ShadowRows, row_length: int) -> Taps:
    """From linear interpolation along a row to bilinear interpolation between two."""
    cells = []
    weights = []
    for row, share in ((rows.upper, 1 - rows.lower_share), (rows.upper + 1, rows.lower_share)):
        cells += [column + row * row_length for column in along_row.sources]
        weights += [weight * share for weight in along_row.weights]
    return Taps(cells, weights)


def _back_project_lanes(filtered: Float[Array, "view cell lane"], taps: _TapsByView) -> Float[Array, "point lane"]:
    def add_view(total: Array, view: tuple[Array, Taps]) -> tuple[Array, None]:
        values, view_taps = view
        return view_taps(values, onto=total), None

    zeros = jnp.zeros((taps.points, filtered.shape[2]), filtered.dtype)
    total, _ = jax.lax.scan(add_view, zeros, (filtered, Taps(taps.cells, taps.weights)))
    return total


@jax.custom_batching.custom_vmap
def _back_project(filtered: Filtered, taps: _TapsByView) -> Float[Array, " point"]:
    return _back_project_lanes(filtered[..., None], taps)[:, 0]


@_back_project.def_vmap
def _back_project_batch(size: int, is_batched: list, filtered: Array, taps: _TapsByView) -> tuple[Array, bool]:
    """The rule for `vmap`, as in a Jacobian. With the batch in lanes, one look-up moves a whole vector.

    It returns the values, and that they are batched.
    """
    _, taps_are_batched = is_batched
    if any(taps_are_batched):  # then the lanes would not share their indices
        axes = jax.tree.map(lambda batched: 0 if batched else None, tuple(is_batched))
        return jax.vmap(_back_project.fun, axes, axis_size=size)(filtered, taps), True
    return _back_project_lanes(jnp.moveaxis(filtered, 0, -1), taps).T, True
