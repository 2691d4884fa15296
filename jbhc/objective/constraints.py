"""Terms that keep the unknowns physical."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jbhc._util.arrays import Image, Scalar, ScalarLike
from jbhc._util.errors import InputError
from jbhc.objective.penalties import Box
from jbhc.objective.term import NonSmooth, Prediction, Squares, Term, Unknowns


class NegativityPenalty(Squares):
    """A smooth penalty on negative pixels x_j: the second term of (15a) in Gu and Dogandzic (2013).

        nu / 2 sum_j min(x_j, 0)^2

    Attributes:
        weight: nu, in mm^2 for an image in 1/mm.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Image:
        """sqrt(nu) min(x, 0)."""
        return jnp.sqrt(self.weight) * jnp.where(prediction.image < 0, prediction.image, 0)


class NonNegative(NonSmooth):
    """The constraint image >= 0. It has no parameters."""

    is_constraint: ClassVar[bool] = True

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The image with its negative pixels set to 0, whatever the step."""
        return jnp.maximum(unknowns.image, 0)


class Bounds(NonSmooth):
    """The constraint lower <= image <= upper.

    Args:
        lower: In 1/mm: one number, an array that broadcasts to the image, or None for no bound.
        upper: Likewise.

    Raises:
        InputError: A lower bound is above its upper one.
    """

    is_constraint: ClassVar[bool] = True
    box: Box

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.box = Box(lower, upper)

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The image, clipped to the bounds whatever the step."""
        return self.box.prox(unknowns.image, step)


class KnownOutline(NonSmooth):
    """The constraint that the image is 0 outside a known support.

    Attributes:
        inside: True where the image may differ from 0, in the image's shape. One of shape (y, x) serves every slice.
    """

    is_constraint: ClassVar[bool] = True
    inside: Bool[Array, "*slice y x"] = eqx.field(converter=lambda mask: jnp.asarray(mask, bool))

    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The image with the pixels outside set to 0, whatever the step.

        Raises:
            InputError: The outline does not have the shape of the image or of its slices.
        """
        if self.inside.shape != unknowns.image.shape[-self.inside.ndim :]:
            raise InputError(f"The outline has shape {self.inside.shape} and the image {unknowns.image.shape}.")
        return jnp.where(self.inside, unknowns.image, 0)


class ScaleAnchor(Squares):
    """Fixes the scale that a blind model of one material leaves free.

        weight / 2 (model(path) - path)^2

    Without it any penalty on the image can be dodged, by shrinking the image and shifting the spectrum.

    Attributes:
        weight: How firmly the scale is held, as a number of rays of `LeastSquares`.
        path: The line integral that the model should leave unchanged, such as a typical measured log attenuation.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    path: ScalarLike = eqx.field(converter=jnp.asarray)

    def residual(self, prediction: Prediction) -> Float[Array, "1"]:
        """sqrt(weight) (model(path) - path)."""
        path = jnp.full(1, self.path, prediction.image.dtype)
        return jnp.sqrt(self.weight) * (prediction.model(path) - path)


class Barrier(Term):
    """A log barrier for linear constraints c_i(model) > 0. Subclass it, declare `weight` and write `slacks`.

        -t sum_i ln c_i(model)

    `BarrierNewton` keeps the slacks c_i positive and lowers the weight as it goes.

    Attributes:
        weight: t, at the start.
    """

    weight: eqx.AbstractVar[ScalarLike]

    @abc.abstractmethod
    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        """c, the affine functions of the model's parameters that must stay positive, shape (constraint,)."""

    def __call__(self, prediction: Prediction) -> Scalar:
        return -self.weight * jnp.sum(jnp.log(self.slacks(prediction.model)))


class LogBarrier(Barrier):
    """Keeps every bin I_j of `model.spectrum` positive and their sum below a cap: (15b) of Gu and Dogandzic (2013).

        -t (sum_j ln I_j + ln(cap - sum_j I_j))

    Attributes:
        weight: t, at the start.
        cap: The most that the spectrum may sum to, where the open beam is 1.
    """

    weight: ScalarLike = eqx.field(converter=jnp.asarray)
    cap: ScalarLike = eqx.field(converter=jnp.asarray)

    def slacks(self, model: Any) -> Float[Array, " constraint"]:
        """Each bin, and then the room left under the cap."""
        return jnp.append(model.spectrum, self.cap - model.spectrum.sum())
