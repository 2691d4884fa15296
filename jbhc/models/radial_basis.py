"""A smooth function of several path lengths with no physics in it, as Krumm, Kasperl and Franz use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import HostVector, Rays, VectorLike

_WIDTH = 0.3  # of the multiquadrics, in a cloud of unit extent
_SMOOTHING = 1e-7


def _coordinates(paths: Float[Array, "material *ray"], extent: VectorLike) -> Float[Array, "material *ray"]:
    """Square roots spread out the thin end, where a hardening curve bends most."""
    return jnp.sqrt(jnp.maximum(paths / extent.reshape(-1, *[1] * (paths.ndim - 1)) + 0.02, 0.005))


def _bump(coordinates: Float[Array, "material *ray"], centre: Float[Array, " material"]) -> Rays:
    return jnp.sqrt(
        sum(
            ((axis - at) ** 2 for axis, at in zip(coordinates, centre, strict=True)),
            jnp.array(_WIDTH**2, coordinates.dtype),
        )
    )


class RadialBasis(eqx.Module):
    """y = offset + slopes . L + sum_i weights_i multiquadric(distance from L to centre i)."""

    extent: VectorLike = eqx.field(converter=jnp.asarray)
    centres: Float[Array, "centre material"] = eqx.field(converter=jnp.asarray)
    weights: VectorLike = eqx.field(converter=jnp.asarray)
    slopes: VectorLike = eqx.field(converter=jnp.asarray)
    offset: Float[ArrayLike, ""] = eqx.field(converter=jnp.asarray)

    @eqx.filter_jit
    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        paths = jnp.asarray(paths)
        coordinates, plane = _coordinates(paths, self.extent), self.offset + jnp.tensordot(self.slopes, paths, 1)

        def add(total: Rays, bump: tuple[Array, Array]) -> tuple[Rays, None]:
            return total + bump[1] * _bump(coordinates, bump[0]), None

        return jax.lax.scan(add, jnp.asarray(plane), (self.centres, jnp.asarray(self.weights)))[0]

    @classmethod
    def fitted(cls, paths: Float[np.ndarray, "material ray"], measured: HostVector, centres: int) -> "RadialBasis":
        """A smoothing regression, on centres spread evenly through the cloud of points.

        It must not interpolate: a curve through every point would return the segmentation as the image.
        """
        extent = np.maximum(paths.max(1), 1e-12)
        cloud = _coordinates(jnp.asarray(paths), extent)
        points, chosen, distance = np.asarray(cloud).T, [0], np.full(len(measured), np.inf)
        while len(chosen) < centres:
            distance = np.minimum(distance, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
            chosen.append(int(distance.argmax()))
        bumps = np.asarray(jax.jit(jax.vmap(_bump, (None, 0)))(cloud, points[chosen]), float)
        design = np.vstack([bumps, paths / extent[:, None], np.ones(len(measured))])
        ridge = np.diag(np.r_[np.full(centres, _SMOOTHING), np.zeros(len(paths) + 1)]) * len(measured)
        solution = np.linalg.lstsq(design @ design.T + ridge, design @ measured)[0]
        return cls(extent, jnp.asarray(points[chosen]), solution[:centres], solution[centres:-1] / extent, solution[-1])
