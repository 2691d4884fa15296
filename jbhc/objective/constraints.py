"""Terms that keep the unknowns physical."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.term import NonSmooth, Prediction, Squares, Term, Unknowns


class NegativityPenalty(Squares):
    """weight / 2 x sum max(-image, 0)^2: the second term of Gu and Dogandzic's (15a)."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Image:
        return jnp.sqrt(self.weight) * jnp.where(prediction.image < 0, prediction.image, 0)


class NonNegative(NonSmooth):
    """The constraint image >= 0."""

    is_constraint: ClassVar[bool] = True

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        return jnp.maximum(unknowns.image, 0)


class KnownOutline(NonSmooth):
    """The constraint that the image is 0 wherever `inside` is False."""

    is_constraint: ClassVar[bool] = True
    inside: Bool[Array, "*slice y x"] = eqx.field(converter=lambda mask: jnp.asarray(mask, bool))

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        if self.inside.shape != unknowns.image.shape[-self.inside.ndim :]:
            raise InputError(f"The outline has shape {self.inside.shape} and the image {unknowns.image.shape}.")
        return jnp.where(self.inside, unknowns.image, 0)


class ScaleAnchor(Squares):
    """weight / 2 x (model(path) - path)^2, which fixes the scale that a blind model leaves free.

    Without it any penalty on the image can be dodged, by shrinking the image and shifting the spectrum.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    path: ScalarLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Float[Array, "1"]:
        path = jnp.full(1, self.path, prediction.image.dtype)
        return jnp.sqrt(self.weight) * (prediction.model(path) - path)


class Barrier(Term):
    """-weight x sum ln(slacks), for linear constraints on the model.

    `BarrierNewton` keeps the slacks positive and lowers the weight as it goes.
    """

    weight: eqx.AbstractVar[ScalarLike]

    @abc.abstractmethod
    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        """Affine functions of the model that must stay positive."""

    def __call__(self, prediction: Prediction) -> Scalar:
        return -self.weight * jnp.sum(jnp.log(self.slacks(prediction.model)))


class LogBarrier(Barrier):
    """Gu and Dogandzic's (15b): every bin of `model.spectrum` is positive and their sum is below `cap`."""

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    cap: ScalarLike = eqx.field(converter=jnp.asarray)

    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        return jnp.append(model.spectrum, self.cap - model.spectrum.sum())
