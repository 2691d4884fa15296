"""A smooth function of several path lengths with no physics in it, as Krumm, Kasperl and Franz use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import NumpyVector, Rays, VectorLike

# The form of the regression and all these values are chosen here, not taken from the paper.

# The multiquadrics' width, in a cloud of unit extent. Wider ones are smoother and harder to tell apart.
_WIDTH = 0.3
# The ridge penalty on the weights, for each ray. More gives a smoother curve that follows the rays less closely.
_SMOOTHING = 1e-7
# Added to a relative path before its root is taken, since the root's slope is infinite at zero.
_ROOT_OFFSET = 0.02
# The floor under that root, which only negative paths reach.
_LEAST_UNDER_ROOT = 0.005
# In mm, so that a material which no ray meets divides nothing by zero.
_LEAST_EXTENT = 1e-12


class RadialBasis(eqx.Module):
    """A plane plus multiquadrics.

        y = b + sum_m s_m L_m + sum_i w_i sqrt(|u - c_i|^2 + 0.3^2),    u_m = sqrt(L_m / E_m + 0.02)

    L_m is a ray's length in material m, in mm. The roots in the coordinates u spread out the thin end, where a
    hardening curve bends most. `fitted` makes one from data.

    Attributes:
        extent: E, the longest path in each material in mm, shape (material,).
        centres: c, in the coordinates u, shape (centre, material).
        weights: w, shape (centre,).
        slopes: s in 1/mm, shape (material,).
        offset: b, one number.
    """

    extent: VectorLike = eqx.field(converter=jnp.asarray)
    centres: Float[Array, "centre material"] = eqx.field(converter=jnp.asarray)
    weights: VectorLike = eqx.field(converter=jnp.asarray)
    slopes: VectorLike = eqx.field(converter=jnp.asarray)
    offset: Float[ArrayLike, ""] = eqx.field(converter=jnp.asarray)

    @eqx.filter_jit
    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        """The log attenuation of rays with these lengths L, in mm, in each material."""
        paths = jnp.asarray(paths)
        coordinates = _coordinates(paths, self.extent)
        plane = self.offset + jnp.tensordot(self.slopes, paths, axes=1)

        def add_multiquadric(total: Rays, centre_and_weight: tuple[Array, Array]) -> tuple[Rays, None]:
            centre, weight = centre_and_weight
            return total + weight * _multiquadric(coordinates, centre), None

        total, _ = jax.lax.scan(add_multiquadric, jnp.asarray(plane), (self.centres, jnp.asarray(self.weights)))
        return total

    @classmethod
    def fitted(cls, paths: Float[np.ndarray, "material ray"], measured: NumpyVector, centres: int) -> "RadialBasis":
        """A ridge regression, on centres spread evenly through the cloud of rays.

        It must not interpolate: a curve through every point would return the segmentation as the image.

        Args:
            paths: L in mm, shape (material, ray).
            measured: The log attenuation, shape (ray,).
            centres: How many multiquadrics to use.

        Returns:
            The model that minimises mean((y - measured)^2) + 1e-7 |w|^2.
        """
        extent = np.maximum(paths.max(axis=1), _LEAST_EXTENT)
        coordinates = _coordinates(jnp.asarray(paths), extent)
        centre_points = _farthest_points(np.asarray(coordinates).T, centres)

        # The design matrix has a row for each weight, then one for each slope, then one for the offset.
        at_every_centre = jax.jit(jax.vmap(_multiquadric, in_axes=(None, 0)))
        multiquadrics = np.asarray(at_every_centre(coordinates, centre_points), float)
        design = np.vstack([multiquadrics, paths / extent[:, None], np.ones(len(measured))])
        penalties = np.concatenate([np.full(centres, _SMOOTHING), np.zeros(len(paths) + 1)])
        normal_matrix = design @ design.T + np.diag(penalties) * len(measured)
        solution, *_ = np.linalg.lstsq(normal_matrix, design @ measured)

        return cls(
            extent=extent,
            centres=jnp.asarray(centre_points),
            weights=solution[:centres],
            slopes=solution[centres:-1] / extent,
            offset=solution[-1],
        )


def _coordinates(paths: Float[Array, "material *ray"], extent: VectorLike) -> Float[Array, "material *ray"]:
    """u, from L and E."""
    ray_axes = [1] * (paths.ndim - 1)
    relative_paths = paths / extent.reshape(-1, *ray_axes)
    return jnp.sqrt(jnp.maximum(relative_paths + _ROOT_OFFSET, _LEAST_UNDER_ROOT))


def _multiquadric(coordinates: Float[Array, "material *ray"], centre: Float[Array, " material"]) -> Rays:
    """sqrt(|u - c|^2 + width^2)."""
    axes = zip(coordinates, centre, strict=True)
    square = jnp.array(_WIDTH**2, coordinates.dtype)
    for coordinate, centre_coordinate in axes:
        square = square + (coordinate - centre_coordinate) ** 2
    return jnp.sqrt(square)


def _farthest_points(points: Float[np.ndarray, "ray material"], count: int) -> Float[np.ndarray, "centre material"]:
    """Farthest-point sampling: take the first point, then each time the one farthest from all that are taken."""
    taken = [0]
    squared_distance_to_taken = np.full(len(points), np.inf)
    while len(taken) < count:
        squared_distance_to_latest = np.sum((points - points[taken[-1]]) ** 2, axis=1)
        squared_distance_to_taken = np.minimum(squared_distance_to_taken, squared_distance_to_latest)
        taken.append(int(squared_distance_to_taken.argmax()))
    return points[taken]
