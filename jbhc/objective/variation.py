"""Priors on the image's gradient. In a volume they act within each slice."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Term, Unknowns

Field = tuple[Image, Image]


def _differences(image: Image) -> Field:
    """To the next pixel down and to the right; 0 in the last row and column."""
    return jnp.diff(image, axis=-2, append=image[..., -1:, :]), jnp.diff(image, axis=-1, append=image[..., -1:])


def _squared_gradient(image: Image) -> Image:
    down, right = _differences(image)
    return down**2 + right**2


def _safe_root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose slope at 0 is 0 and not NaN."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


class SmoothTotalVariation(Term):
    """weight x sum g, where g = sqrt(|gradient|^2 + smoothing^2) - smoothing, in 1/mm a pixel.

    With a `saturation` s, g becomes s ln(1 + g / s), which is what reweighted total variation minimises. It
    is not convex: it prefers one sharp step to a ramp of the same height, and takes less of an edge's contrast.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    smoothing: ScalarLike = eqx.field(converter=jnp.asarray)
    saturation: ScalarLike | None = eqx.field(converter=lambda s: s if s is None else jnp.asarray(s), default=None)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _squared_gradient(prediction.image)
        size = square / (jnp.sqrt(square + self.smoothing**2) + self.smoothing)
        if self.saturation is not None:
            size = self.saturation * jnp.log1p(size / self.saturation)
        return self.weight * jnp.sum(size)


class Huber(Term):
    """weight x sum of g^2 / (2 edge) where g = |gradient| is below `edge`, and of g - edge / 2 above it."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    edge: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _squared_gradient(prediction.image)
        costs = jnp.where(square < self.edge**2, square / (2 * self.edge), _safe_root(square) - self.edge / 2)
        return self.weight * jnp.sum(costs)


class TotalVariation(NonSmooth):
    """weight x sum |gradient|, isotropic. Its prox takes `iterations` accelerated steps on the dual problem."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    iterations: int = eqx.field(static=True, default=20)

    def __call__(self, prediction: Prediction) -> Scalar:
        return self.weight * jnp.sum(_safe_root(_squared_gradient(prediction.image)))

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        if jnp.ndim(step):
            raise InputError("The prox of total_variation needs one step for all pixels; use an unscaled step.")
        given = unknowns.image
        bound = jnp.maximum(step * self.weight, jnp.finfo(given.dtype).tiny).astype(given.dtype)
        transpose = jax.linear_transpose(_differences, given)

        def ascend(fields: tuple[Field, Field], k: Scalar) -> tuple[tuple[Field, Field], None]:
            previous, ahead = fields
            slope = _differences(given - transpose(ahead)[0])
            down, right = (part + change / 8 for part, change in zip(ahead, slope, strict=True))
            shrink = bound / jnp.maximum(_safe_root(down**2 + right**2), bound)
            field = down * shrink, right * shrink
            return (field, jax.tree.map(lambda new, old: new + k / (k + 3) * (new - old), field, previous)), None

        zero = (jnp.zeros_like(given),) * 2
        (field, _), _ = jax.lax.scan(ascend, (zero, zero), jnp.arange(self.iterations, dtype=given.dtype))
        return given - transpose(field)[0]
