"""Denoisers as priors. They define a fixed point, which `ADMM` finds, and not a function to minimise."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import Prediction, Term, term_name


class DenoiserPrior(Term):
    """A prior that pulls on the image, and has no value: it counts as 0 in the objective."""

    denoiser: Callable[[Image], Image]
    weight: ScalarLike = eqx.field(converter=jnp.asarray)

    def __check_init__(self) -> None:
        if not callable(self.denoiser):
            raise InputError(f"{type(self).__name__} takes a function from an image to an image, and then a weight.")

    def __call__(self, prediction: Prediction) -> Scalar:
        return jnp.zeros((), prediction.image.dtype)

    @abc.abstractmethod
    def next_copy(self, target: Image, copy: Image) -> Image:
        """ADMM's new z, from x + u and the old z, where its penalty parameter rho equals `weight`."""

    def _denoised(self, image: Image) -> Image:
        denoised = jnp.asarray(self.denoiser(image))
        if denoised.shape != image.shape:
            raise InputError(f"The denoiser of {term_name(self)} turned shape {image.shape} into {denoised.shape}.")
        return denoised


class PlugAndPlay(DenoiserPrior):
    """A denoiser D in the place of a prox: plug-and-play priors (Venkatakrishnan, Bouman and Wohlberg 2013).

    With f the other terms, `ADMM` looks for an image at which

        x = D(x - grad f(x) / weight).

    If D is the prox of some g, that is the minimum of f + weight g. In general nothing is minimised: the term's value
    is 0, "converged" means that the fixed point is reached, and there may be none. `unroll` differentiates the
    iterations. Other steps, `solve_differentiably` and `check_derivatives` refuse the term.

    Attributes:
        denoiser: D, any function or Equinox module from an image to an image of the same shape.
        weight: How strongly the denoiser counts against the data, in mm^2 for an image in 1/mm.

    Raises:
        InputError: The denoiser cannot be called or, in a solve, changes the image's shape.
    """

    def next_copy(self, target: Image, copy: Image) -> Image:
        """D(x + u)."""
        return self._denoised(target)


class RED(DenoiserPrior):
    """Regularisation by denoising (Romano, Elad and Milanfar 2017).

    With f the other terms and D the denoiser, `ADMM` looks for an image at which

        grad f(x) + weight (x - D(x)) = 0.

    x - D(x) is the gradient of a function only if D's Jacobian is symmetric, which few denoisers' is (Reehorst and
    Schniter 2019). So nothing is minimised: the term's value is 0, "converged" means that the equation holds, and it
    may have no solution. `unroll` differentiates the iterations. Other steps, `solve_differentiably` and
    `check_derivatives` refuse the term.

    Attributes:
        denoiser: D, any function or Equinox module from an image to an image of the same shape.
        weight: How strongly the denoiser counts against the data, in mm^2 for an image in 1/mm.

    Raises:
        InputError: The denoiser cannot be called or, in a solve, changes the image's shape.
    """

    def next_copy(self, target: Image, copy: Image) -> Image:
        """One fixed-point iteration on (z - D(z)) + (z - x - u) = 0."""
        return (self._denoised(copy) + target) / 2
