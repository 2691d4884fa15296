"""Priors on the image's gradient. In a volume they act within each slice, or `across_slices` too.

The gradient D x holds each pixel's differences to the next pixel down and to the right, and across slices to the
next slice. They are not divided by the pixel size, so they are in 1/mm as the image is, and voxels count as cubes.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.penalties import safe_root
from jbhc.objective.term import NonSmooth, Prediction, Term, Unknowns, prior_axes

# A bound on |D|^2 for each axis. The inverse of their sum is a safe step on the dual problem.
_SQUARED_NORM_OF_DIFFERENCE = 4

# A vector at each pixel, as one array or as an image for each axis.
Field: TypeAlias = Float[Array, "axis *slice y x"]
_Field: TypeAlias = tuple[Image, ...]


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
        across_slices: Whether differences between the slices of a volume count too.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    smoothing: ScalarLike = eqx.field(converter=jnp.asarray)
    saturation: ScalarLike | None = eqx.field(converter=_optional_array, default=None)
    across_slices: bool = eqx.field(static=True, default=False)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _squared_length(_gradient(prediction.image, self.across_slices))
        costs = rounded_length(square, self.smoothing)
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
        across_slices: Whether differences between the slices of a volume count too.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    edge: ScalarLike = eqx.field(converter=jnp.asarray)
    across_slices: bool = eqx.field(static=True, default=False)

    def __call__(self, prediction: Prediction) -> Scalar:
        square = _squared_length(_gradient(prediction.image, self.across_slices))
        below_edge = square < self.edge**2
        quadratic = square / (2 * self.edge)
        linear = safe_root(square) - self.edge / 2
        costs = jnp.where(below_edge, quadratic, linear)
        return self.weight * jnp.sum(costs)


class TotalVariation(NonSmooth):
    """Isotropic total variation.

        weight sum_j |D x|_j

    |D x|_j is the length of pixel j's differences to the next pixel down and to the right.

    Attributes:
        weight: In mm for an image in 1/mm.
        iterations: How many steps the prox takes. More make it more exact, and changing it recompiles. `ADMM` and
            `PrimalDual` do not use the prox, and are exact.
        across_slices: Whether differences between the slices of a volume count too.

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
    across_slices: bool = eqx.field(static=True, default=False)

    def __call__(self, prediction: Prediction) -> Scalar:
        lengths = safe_root(_squared_length(_gradient(prediction.image, self.across_slices)))
        return self.weight * jnp.sum(lengths)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """Denoise the image x, by accelerated projected gradient steps on the dual problem.

        The result is x - D^T p, for the field p that makes it least in norm among those with |p|_j <= step x weight.
        From p_0 = r_0 = 0, with P the projection onto those fields, step k is

            p_(k+1) = P(r_k + D (x - D^T r_k) / 8),    r_(k+1) = p_(k+1) + k / (k + 3) (p_(k+1) - p_k).

        Across slices the 8 is 12.

        Raises:
            InputError: The step is not one number.
        """
        if jnp.ndim(step):
            raise InputError("The prox of total_variation needs one step for all pixels; use an unscaled step.")
        image = unknowns.image
        longest_allowed = jnp.maximum(step * self.weight, jnp.finfo(image.dtype).tiny).astype(image.dtype)
        axes = prior_axes(image, self.across_slices)
        squared_norm = _SQUARED_NORM_OF_DIFFERENCE * len(axes)
        adjoint_of_gradient = jax.linear_transpose(lambda image: _gradient(image, self.across_slices), image)

        def denoised(field: _Field) -> Image:
            (correction,) = adjoint_of_gradient(field)
            return image - correction

        def dual_step(state: _DualState, k: Scalar) -> tuple[_DualState, None]:
            slope = _gradient(denoised(state.extrapolated), self.across_slices)
            stepped = jax.tree.map(lambda old, change: old + change / squared_norm, state.extrapolated, slope)
            field = _shortened(stepped, longest_allowed)
            extrapolated = jax.tree.map(lambda new, old: new + k / (k + 3) * (new - old), field, state.field)
            return _DualState(field, extrapolated), None

        zeros = tuple(jnp.zeros_like(image) for _ in axes)
        start = _DualState(field=zeros, extrapolated=zeros)
        final, _ = jax.lax.scan(dual_step, start, jnp.arange(self.iterations, dtype=image.dtype))
        return denoised(final.field)


def difference(image: Image, axis: int) -> Image:
    """Each pixel's difference to the next along an axis. It is 0 at the last."""
    return jnp.diff(image, axis=axis, append=jax.lax.slice_in_dim(image, -1, None, axis=axis))


def rounded_length(square: Image, smoothing: ScalarLike) -> Image:
    """sqrt(square + smoothing^2) - smoothing, in a form that does not cancel."""
    return square / (jnp.sqrt(square + smoothing**2) + smoothing)


def stacked_gradient(image: Image, across_slices: bool) -> Field:
    """D x, as one array."""
    return jnp.stack(_gradient(image, across_slices))


def _gradient(image: Image, across_slices: bool) -> _Field:
    """D x."""
    return tuple(difference(image, axis) for axis in prior_axes(image, across_slices))


def _squared_length(field: _Field) -> Image:
    first, *others = (component**2 for component in field)
    return sum(others, start=first)


def _shortened(field: _Field, longest_allowed: Scalar) -> _Field:
    """P: each vector that is too long is scaled to the longest allowed."""
    length = safe_root(_squared_length(field))
    too_long = length > longest_allowed
    factor = jnp.where(too_long, longest_allowed / jnp.where(too_long, length, 1), 1)
    return tuple(component * factor for component in field)
