"""What a term sees, and what a term is."""

import abc
import re
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jbhc._util.arrays import Image, Scalar, Sinogram
from jbhc._util.errors import InputError
from jbhc.models import Linear

Paths = Float[Array, "*material_and_ray"]


class Unknowns(eqx.Module):
    """What a solver may change.

    Attributes:
        image: In 1/mm.
        model: A callable pytree from paths to log attenuation; `Linear()` by default.
        labels: For two materials, True where a pixel is of the dense one. The model then gets the line
            integrals of the light and the dense pixels apart.
    """

    image: Image
    model: Any
    labels: Bool[Array, "*slice y x"] | None

    def __init__(self, image: ArrayLike, model: Any = None, labels: ArrayLike | None = None) -> None:
        self.image, self.model = jnp.asarray(image), Linear() if model is None else model
        self.labels = None if labels is None else jnp.asarray(labels, bool)


class Prediction(eqx.Module):
    """The unknowns and all that follows from them. It is computed once and shared by every term.

    Attributes:
        image, model, labels: The unknowns.
        paths: What the model was given: the line integrals, split by material if there are labels.
        sinogram: The model's log attenuation.
    """

    image: Image
    model: Any
    labels: Bool[Array, "*slice y x"] | None
    paths: Paths
    sinogram: Sinogram

    @property
    def line_integrals(self) -> Sinogram:
        """Of the whole image: what a beam that did not harden would measure."""
        return self.paths if self.labels is None else self.paths.sum(0)


class Term(eqx.Module):
    """One summand of an objective. Subclass it, declare fields and write `__call__`.

    Keep weights in array fields, so that changing one does not recompile. A plain function of a
    `Prediction` is a term too.
    """

    @abc.abstractmethod
    def __call__(self, prediction: Prediction) -> Scalar: ...


class Squares(Term):
    """A term of the form 1/2 sum residual^2, which Gauss-Newton steps can use."""

    @abc.abstractmethod
    def residual(self, prediction: Prediction) -> Float[Array, "..."]: ...

    def __call__(self, prediction: Prediction) -> Scalar:
        return jnp.sum(self.residual(prediction) ** 2) / 2


class NonSmooth(Term):
    """A term on the image that is used through its proximal operator, not through its gradient.

    A constraint sets `is_constraint`; its value is 0, and its prox is the projection onto what it allows.
    """

    is_constraint: ClassVar[bool] = False

    def __call__(self, prediction: Prediction) -> Scalar:
        if not self.is_constraint:
            raise InputError(f"{term_name(self)} needs a __call__ that gives its value, or is_constraint = True.")
        return jnp.zeros((), prediction.image.dtype)

    @abc.abstractmethod
    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The image x that minimises step x term(x) + 1/2 |x - unknowns.image|^2."""


TermLike = Callable[[Prediction], Scalar]


def term_name(term: Callable[..., Any]) -> str:
    """The name of the function or class, in snake case."""
    name = getattr(term, "__name__", type(term).__name__).strip("<>_")
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()
