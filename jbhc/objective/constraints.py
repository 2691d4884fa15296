"""Terms that keep the unknowns physical."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc.arrays import Scalar
from jbhc.objective.term import Prediction, Term


class NegativityPenalty(Term):
    """weight / 2 x sum max(-image, 0)^2: the second term of Gu and Dogandzic's (15a)."""

    weight: Scalar = eqx.field(converter=jnp.asarray)

    def __call__(self, prediction: Prediction) -> Scalar:
        return self.weight * jnp.sum(jnp.where(prediction.image < 0, prediction.image, 0) ** 2) / 2


class Barrier(Term):
    """-weight x sum ln(slacks), for linear constraints on the model.

    `BarrierNewton` keeps the slacks positive and lowers the weight as it goes.
    """

    weight: eqx.AbstractVar[Scalar]

    @abc.abstractmethod
    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        """Affine functions of the model that must stay positive."""

    def __call__(self, prediction: Prediction) -> Scalar:
        return -self.weight * jnp.sum(jnp.log(self.slacks(prediction.model)))


class LogBarrier(Barrier):
    """Gu and Dogandzic's (15b): every bin of `model.spectrum` is positive and their sum is below `cap`."""

    weight: Scalar = eqx.field(converter=jnp.asarray)
    cap: Scalar = eqx.field(converter=jnp.asarray)

    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        return jnp.append(model.spectrum, self.cap - model.spectrum.sum())
