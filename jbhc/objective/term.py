"""What a term sees, and what a term is."""

import abc
import re
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jbhc._util.arrays import Image, Scalar, Sinogram
from jbhc._util.errors import InputError
from jbhc.models import Linear

# What a model is given: a sinogram of line integrals or, with labels, a stack of the light and the dense material's.
Paths = Float[Array, "*material_and_ray"]

_WORD_BOUNDARY_IN_CAMEL_CASE = r"(?<=[a-z0-9])(?=[A-Z])"


class Unknowns(eqx.Module):
    """What a solver may change.

    Attributes:
        image: The attenuation in 1/mm, shape (y, x) or (slice, y, x). It may be None if the `Objective` has a
            `make_image`.
        model: A callable pytree from paths to log attenuation; `Linear()` by default.
        labels: For two materials, True where a pixel is of the dense one, in the image's shape; None by default.
            With labels the model gets the line integrals of the light and the dense pixels apart.
        extra: Any further pytree, such as a gain for each column or a network; None by default. Terms find it in
            `prediction.extra`, and a step names it as the part "extra", or "extra.gain" for one entry of a dict.
    """

    image: Image
    model: Any
    labels: Bool[Array, "*slice y x"] | None
    extra: PyTree

    def __init__(
        self, image: ArrayLike | None, model: Any = None, labels: ArrayLike | None = None, extra: PyTree = None
    ) -> None:
        self.image = None if image is None else jnp.asarray(image)  # type: ignore[assignment]
        self.model = Linear() if model is None else model
        self.labels = None if labels is None else jnp.asarray(labels, bool)
        self.extra = floats_as_arrays(extra)


def floats_as_arrays(tree: PyTree) -> PyTree:
    """Python floats become arrays, so that they are solved for. Those inside a module are settings, and stay."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )


class Prediction(eqx.Module):
    """The unknowns and all that follows from them. It is computed once and shared by every term.

    Attributes:
        image: The attenuation in 1/mm, shape (y, x) or (slice, y, x).
        model: The forward model, with its parameters.
        labels: True where a pixel is of the dense material, in the image's shape; or None.
        paths: What the model was given: the line integrals, in the sinogram's shape. With labels they have a leading
            axis of 2, for the light and the dense material.
        sinogram: The model's log attenuation, shape (view, column) or (view, row, column).
        extra: The further unknowns, or None.
    """

    image: Image
    model: Any
    labels: Bool[Array, "*slice y x"] | None
    paths: Paths
    sinogram: Sinogram
    extra: PyTree = None

    @property
    def line_integrals(self) -> Sinogram:
        """The projection of the whole image: what a beam that did not harden would measure."""
        return self.paths if self.labels is None else self.paths.sum(axis=0)


class Term(eqx.Module):
    """One summand of an objective. Subclass it, declare fields and write `__call__`.

    Keep weights in array fields, so that changing one does not recompile. A plain function of a
    `Prediction` is a term too.

    Example:
        >>> import equinox as eqx
        >>> import jax.numpy as jnp
        >>> from jbhc import Objective, Term, Unknowns
        >>> class Ridge(Term):
        ...     weight: float = eqx.field(converter=jnp.asarray)
        ...
        ...     def __call__(self, prediction):
        ...         return self.weight * jnp.sum(prediction.image**2)
        >>> objective = Objective(lambda image: image, [Ridge(0.5)])
        >>> float(objective(Unknowns(jnp.ones((2, 3)))))
        3.0
    """

    @abc.abstractmethod
    def __call__(self, prediction: Prediction) -> Scalar:
        """The term's value, one number."""


class Squares(Term):
    """A term of the form 1/2 sum residual^2, which Gauss-Newton steps can use. Subclass it and write `residual`."""

    @abc.abstractmethod
    def residual(self, prediction: Prediction) -> Float[Array, "..."]:
        """An array of any shape, with the square root of any weight already in it."""

    def __call__(self, prediction: Prediction) -> Scalar:
        return jnp.sum(self.residual(prediction) ** 2) / 2


class NonSmooth(Term):
    """A term on the image that is used through its proximal operator, not through its gradient.

    Subclass it and write `prox`, and either write `__call__` or set `is_constraint`.

    Attributes:
        is_constraint: Set on the class. A constraint's value is 0, and its prox is the projection onto what it allows.

    Raises:
        InputError: When it is evaluated, if it is no constraint and has no `__call__` of its own.
    """

    is_constraint: ClassVar[bool] = False

    def __call__(self, prediction: Prediction) -> Scalar:
        if not self.is_constraint:
            raise InputError(f"{term_name(self)} needs a __call__ that gives its value, or is_constraint = True.")
        return jnp.zeros((), prediction.image.dtype)

    @abc.abstractmethod
    def prox(self, unknowns: Unknowns, step: Scalar | Image) -> Image:
        """The proximal operator.

        Args:
            unknowns: The image to start from, and the labels if the term needs them.
            step: One number, or one for each pixel if the solver scales its steps.

        Returns:
            The image x that minimises step term(x) + 1/2 |x - unknowns.image|^2.
        """


TermLike = Callable[[Prediction], Scalar]


def prior_axes(image: Image, across_slices: bool) -> tuple[int, ...]:
    """The axes along which a prior acts: y and x, after the slices if it is asked to and there are any."""
    return (-3, -2, -1) if across_slices and image.ndim > 2 else (-2, -1)


def term_name(term: Callable[..., Any]) -> str:
    """The name of the function or class, in snake case."""
    name = getattr(term, "__name__", type(term).__name__)
    name = name.strip("<>_")  # as in <lambda> and _Private
    return re.sub(_WORD_BOUNDARY_IN_CAMEL_CASE, "_", name).lower()
