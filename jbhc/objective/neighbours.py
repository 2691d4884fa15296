"""Priors on neighbouring pixels, and on material labels: those of Jin, Bouman and Sauer."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Term, Unknowns

_EDGE, _CORNER = 1 / (4 + 2 * 2**0.5), 1 / (4 + 4 * 2**0.5)  # by inverse distance; the eight sum to 1
NEIGHBOURS = ((_CORNER, _EDGE, _CORNER), (_EDGE, 0.0, _EDGE), (_CORNER, _EDGE, _CORNER))


def _over_cliques(potential: Callable[[Image, Image], Image], x: Image) -> Scalar:
    """sum g_jk potential(x_j, x_k) over each pair of 8-neighbours in a plane, once."""
    edges = potential(x[..., 1:], x[..., :-1]).sum() + potential(x[..., 1:, :], x[..., :-1, :]).sum()
    corners = potential(x[..., 1:, 1:], x[..., :-1, :-1]).sum() + potential(x[..., 1:, :-1], x[..., :-1, 1:]).sum()
    return _EDGE * edges + _CORNER * corners


def _dense(unknowns: Unknowns | Prediction) -> Image:
    if unknowns.labels is None:
        raise InputError("This term needs labels; give Unknowns(image, model, labels).")
    return unknowns.labels.astype(unknowns.image.dtype)


class QGGMRF(Term):
    """weight x sum g_jk rho(x_j - x_k), with rho(d) = d^2 / (1 + |d / edge|^(2 - q)): the paper's (37).

    Differences below `edge` (1/mm) are smoothed as by a Gaussian prior, and larger ones cost only |d|^q.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    edge: ScalarLike = eqx.field(converter=jnp.asarray)
    q: ScalarLike = eqx.field(converter=jnp.asarray, default=1.2)

    def potential(self, square: Float[Array, "..."]) -> Float[Array, "..."]:
        """rho, as a function of d^2. The small constant keeps its derivatives finite at d = 0."""
        return square / (1 + jnp.exp((1 - self.q / 2) * jnp.log(square / self.edge**2 + 1e-6)))

    def __call__(self, prediction: Prediction) -> Scalar:
        return self.weight * _over_cliques(lambda a, b: self.potential((a - b) ** 2), prediction.image)


class LabelPrior(Term):
    """weight x sum g_jk over the neighbours whose labels differ: the paper's (39)."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        # Linear in each label, so that its gradient is exactly what flipping that label costs.
        return self.weight * _over_cliques(lambda a, b: a + b - 2 * a * b, _dense(prediction))


class ThresholdCoupling(NonSmooth):
    """weight x how far each pixel lies on the wrong side of `threshold` for its label: the paper's (38)."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    threshold: ScalarLike = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        excess, dense = prediction.image - self.threshold, _dense(prediction)
        return self.weight * jnp.sum(jnp.maximum(excess, 0) * (1 - dense) + jnp.maximum(-excess, 0) * dense)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The shrinkage of (53) and (55)."""
        wrong_way = 1 - 2 * _dense(unknowns)
        return unknowns.image - wrong_way * jnp.clip(
            wrong_way * (unknowns.image - self.threshold), 0, step * self.weight
        )
