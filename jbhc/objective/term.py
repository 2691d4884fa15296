"""What a term sees, and what a term is."""

import abc
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jbhc.arrays import Image, Scalar, Sinogram
from jbhc.models import Linear

Paths = Float[Array, "*material_and_ray"]


class Unknowns(eqx.Module):
    """What a solver may change.

    Attributes:
        image: In 1/mm.
        model: A callable pytree from paths to log attenuation.
        labels: For two materials, True where a pixel is of the dense one. The model then gets the line
            integrals of the light and the dense pixels apart.
    """

    image: Image = eqx.field(converter=jnp.asarray)
    model: Any = eqx.field(default_factory=Linear)
    labels: Bool[Array, "*slice y x"] | None = None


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


TermLike = Callable[[Prediction], Scalar]


def term_name(term: TermLike) -> str:
    """The name of the function or class, in snake case."""
    name = getattr(term, "__name__", type(term).__name__).strip("<>_")
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()
