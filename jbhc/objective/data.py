"""Data terms: how far the predicted log attenuation f is from the measured y."""

import equinox as eqx
import jax.numpy as jnp

from jbhc._util.arrays import Scalar, ScalarLike, Sinogram, SinogramLike
from jbhc._util.errors import InputError
from jbhc.objective.term import Prediction, Squares, Term

# The residual at which `Poisson` changes between two forms of the same value. Both are accurate near it.
_LARGE_RESIDUAL = 1


class LeastSquares(Squares):
    """Least squares in the log domain: the first term of (15a) in Gu and Dogandzic (2013).

        1/2 sum_i (y_i - f_i)^2

    f is the predicted log attenuation, and i runs over the rays.

    Attributes:
        measured: y, the log attenuation, shape (view, column) or (view, row, column).

    Raises:
        InputError: When it is evaluated, if the prediction has another shape.
    """

    measured: SinogramLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Sinogram:
        """y - f."""
        return _residual(self.measured, prediction)


class WeightedLeastSquares(Squares):
    """Weighted least squares in the log domain: (34) of Jin, Bouman and Sauer (2015).

        1/2 sum_i w_i (y_i - f_i)^2

    f is the predicted log attenuation, and i runs over the rays.

    Attributes:
        measured: y, the log attenuation, shape (view, column) or (view, row, column).
        weights: w, usually the inverse of y's variance; it broadcasts to y's shape. A ray of weight 0 is ignored.

    Raises:
        InputError: When it is evaluated, if the prediction has another shape.
    """

    measured: SinogramLike = eqx.field(converter=jnp.asarray)
    weights: SinogramLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Sinogram:
        """sqrt(w) (y - f)."""
        return jnp.sqrt(self.weights) * _residual(self.measured, prediction)

    def __call__(self, prediction: Prediction) -> Scalar:
        # Not through `residual`, whose root has no slope at a weight of 0.
        return jnp.sum(self.weights * _residual(self.measured, prediction) ** 2) / 2


class Poisson(Term):
    """The negative log-likelihood of counts n = N exp(-y) with mean N exp(-f), less its value at f = y.

        sum_i n_i (exp(y_i - f_i) - 1 - (y_i - f_i))

    f is the predicted log attenuation, and i runs over the rays.

    Attributes:
        measured: y, the log attenuation, shape (view, column) or (view, row, column).
        open_beam_counts: N, the photons per ray in air.

    Raises:
        InputError: When it is evaluated, if the prediction has another shape.
    """

    measured: SinogramLike = eqx.field(converter=jnp.asarray)
    open_beam_counts: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        residual = _residual(self.measured, prediction)
        counts = self.open_beam_counts * jnp.exp(-self.measured)
        # The predicted counts less the measured ones. expm1 keeps the digits of a small residual, and the plain
        # difference cannot overflow on a large one.
        excess_counts = jnp.where(
            residual < _LARGE_RESIDUAL,
            counts * jnp.expm1(jnp.minimum(residual, _LARGE_RESIDUAL)),
            self.open_beam_counts * jnp.exp(-prediction.sinogram) - counts,
        )
        return jnp.sum(excess_counts - counts * residual)


def _residual(measured: SinogramLike, prediction: Prediction) -> Sinogram:
    if measured.shape != prediction.sinogram.shape:
        raise InputError(
            f"The measured sinogram has shape {measured.shape} but the model predicts {prediction.sinogram.shape}."
        )
    return jnp.subtract(measured, prediction.sinogram)
