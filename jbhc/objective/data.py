"""Data terms: how far the predicted log attenuation f is from the measured y."""

import equinox as eqx
import jax.numpy as jnp

from jbhc._util.arrays import Scalar, ScalarLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc.objective.term import Prediction, Squares, Term


def _residual(measured: SinogramLike, prediction: Prediction) -> Sinogram:
    if measured.shape != prediction.sinogram.shape:
        raise InputError(
            f"The measured sinogram has shape {measured.shape} but the model predicts {prediction.sinogram.shape}."
        )
    return jnp.subtract(measured, prediction.sinogram)


class LeastSquares(Squares):
    """1/2 sum (y - f)^2, in the log domain: the first term of Gu and Dogandzic's (15a)."""

    measured: SinogramLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Sinogram:
        return _residual(self.measured, prediction)


class WeightedLeastSquares(Squares):
    """1/2 sum w (y - f)^2: Jin, Bouman and Sauer's (34). A ray of weight 0 is ignored."""

    measured: SinogramLike = eqx.field(converter=jnp.asarray)
    weights: SinogramLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Sinogram:
        return jnp.sqrt(self.weights) * _residual(self.measured, prediction)

    def __call__(self, prediction: Prediction) -> Scalar:  # without the root, which has no slope at 0
        return jnp.sum(self.weights * _residual(self.measured, prediction) ** 2) / 2


class Poisson(Term):
    """The negative log-likelihood of counts n = N exp(-y) with mean N exp(-f), less its value at f = y.

    That is sum n (exp(y - f) - 1 - (y - f)), where N is `open_beam_counts`.
    """

    measured: SinogramLike = eqx.field(converter=jnp.asarray)
    open_beam_counts: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        residual = _residual(self.measured, prediction)
        counts = self.open_beam_counts * jnp.exp(-self.measured)
        # expm1 keeps the digits of a small residual; the plain difference cannot overflow on a large one.
        excess = jnp.where(
            residual < 1,
            counts * jnp.expm1(jnp.minimum(residual, 1)),
            self.open_beam_counts * jnp.exp(-prediction.sinogram) - counts,
        )
        return jnp.sum(excess - counts * residual)
