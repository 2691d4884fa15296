"""Priors on the image's gradient. In a volume they act within each slice.

The gradient D x holds each pixel's differences to the next pixel down and to the right. They are not divided by the
pixel size, so they are in 1/mm as the image is.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Term, Unknowns

# A bound on |D|^2, which is 4 for each of the two axes. Its inverse is a safe step on the dual problem.
_SQUARED_NORM_OF_GRADIENT = 8


class _Field(NamedTuple):
    """A vector at each pixel."""

    down: Image
    right: Image

    def squared_length(self) -> Image:
        return self.down**2 + self.right**2


class _DualState(NamedTuple):
    field: _Field  # p
    extrapolated: _Field  # r


def _optional_array(value: ScalarLike | None) -> Scalar | None:
    return None if value is None else jnp.asarray(value)


class SmoothTotalVariation(Term):
    """Isotropic total variation with its corner rounded, so that gradient steps can use it.

        weight sum_j g_j,    g_j = sqrt(|D x|_j^2 + e^2) - e

    |D x|_j is the length of pixel j's differences to the next pixel down and to the right.

    With a saturation s, g becomes s ln(1 + g / s), which is what reweighted total variation minimises. It
    is not convex: it prefers one sharp step to a ramp of the same height, and takes less of an edge's contrast.

    Attributes:
        weight: In mm for an image in 1/mm.
        smoothing: e, the difference in 1/mm below which the cost is quadratic. It must be positive.
        saturation: s, the difference in 1/mm above which the cost grows only as a logarithm; or None.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    smoothing: ScalarLike = eqx.field(converter=jnp.asarray)
    saturation: ScalarLike | None = eqx.field(converter=_optional_array, default=None)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _gradient(prediction.image).squared_length()
        costs = square / (jnp.sqrt(square + self.smoothing**2) + self.smoothing)  # g, in a form that does not cancel
        if self.saturation is not None:
            costs = self.saturation * jnp.log1p(costs / self.saturation)
        return self.weight * jnp.sum(costs)


class Huber(Term):
    """The Huber function of the isotropic gradient: quadratic for small differences and linear for large ones.

        weight sum_j h(|D x|_j),    h(g) = g^2 / (2 c) for g < c, and g - c / 2 otherwise

    |D x|_j is the length of pixel j's differences to the next pixel down and to the right.

    Attributes:
        weight: In mm for an image in 1/mm.
        edge: c, the difference in 1/mm above which a step counts as an edge.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    edge: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _gradient(prediction.image).squared_length()
        below_edge = square < self.edge**2
        quadratic = square / (2 * self.edge)
        linear = _safe_root(square) - self.edge / 2
        costs = jnp.where(below_edge, quadratic, linear)
        return self.weight * jnp.sum(costs)


class TotalVariation(NonSmooth):
    """Isotropic total variation.

        weight sum_j |D x|_j

    |D x|_j is the length of pixel j's differences to the next pixel down and to the right.

    Attributes:
        weight: In mm for an image in 1/mm.
        iterations: How many steps the prox takes. More make it more exact, and changing it recompiles.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc.objective import TotalVariation, Unknowns
        >>> edge = Unknowns(jnp.array([[0.0, 0.0, 1.0, 1.0]]))
        >>> denoised = TotalVariation(weight=0.2, iterations=100).prox(edge, step=1.0)
        >>> [round(value, 2) for value in denoised[0].tolist()]  # still sharp, with less contrast
        [0.1, 0.1, 0.9, 0.9]
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    iterations: int = eqx.field(static=True, default=20)

    def __call__(self, prediction: Prediction) -> Scalar:
        lengths = _safe_root(_gradient(prediction.image).squared_length())
        return self.weight * jnp.sum(lengths)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """Denoise the image x, by accelerated projected gradient steps on the dual problem.

        The result is x - D^T p, for the field p that makes it least in norm among those with |p|_j <= step x weight.
        From p_0 = r_0 = 0, with P the projection onto those fields, step k is

            p_(k+1) = P(r_k + D (x - D^T r_k) / 8),    r_(k+1) = p_(k+1) + k / (k + 3) (p_(k+1) - p_k).

        Raises:
            InputError: The step is not one number.
        """
        if jnp.ndim(step):
            raise InputError("The prox of total_variation needs one step for all pixels; use an unscaled step.")
        image = unknowns.image
        longest_allowed = jnp.maximum(step * self.weight, jnp.finfo(image.dtype).tiny).astype(image.dtype)
        adjoint_of_gradient = jax.linear_transpose(_gradient, image)

        def denoised(field: _Field) -> Image:
            (correction,) = adjoint_of_gradient(field)
            return image - correction

        def dual_step(state: _DualState, k: Scalar) -> tuple[_DualState, None]:
            slope = _gradient(denoised(state.extrapolated))
            stepped = _Field(
                down=state.extrapolated.down + slope.down / _SQUARED_NORM_OF_GRADIENT,
                right=state.extrapolated.right + slope.right / _SQUARED_NORM_OF_GRADIENT,
            )
            field = _shortened(stepped, longest_allowed)
            extrapolated = jax.tree.map(lambda new, old: new + k / (k + 3) * (new - old), field, state.field)
            return _DualState(field, extrapolated), None

        zeros = jnp.zeros_like(image)
        start = _DualState(field=_Field(zeros, zeros), extrapolated=_Field(zeros, zeros))
        final, _ = jax.lax.scan(dual_step, start, jnp.arange(self.iterations, dtype=image.dtype))
        return denoised(final.field)


def _gradient(image: Image) -> _Field:
    """D x. It is 0 down from the last row, and to the right of the last column."""
    return _Field(
        down=jnp.diff(image, axis=-2, append=image[..., -1:, :]),
        right=jnp.diff(image, axis=-1, append=image[..., -1:]),
    )


def _shortened(field: _Field, longest_allowed: Scalar) -> _Field:
    """P: each vector that is too long is scaled to the longest allowed."""
    factor = longest_allowed / jnp.maximum(_safe_root(field.squared_length()), longest_allowed)
    return _Field(field.down * factor, field.right * factor)


def _safe_root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose slope at 0 is 0 and not NaN."""
    positive = square > 0
    return jnp.where(positive, jnp.sqrt(jnp.where(positive, square, 1)), 0)
