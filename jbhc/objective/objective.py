"""The sum of terms over one shared prediction."""

from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, Sinogram
from jbhc._util.errors import InputError
from jbhc.objective.term import Paths, Prediction, Squares, TermLike, Unknowns, term_name


class Objective(eqx.Module):
    """A scalar function of `Unknowns`: `jax.grad`, `jax.jvp`, `check_derivatives` and `solve` all take it.

    The image is projected once an evaluation, however many terms there are.

    Args:
        operator: Any linear map from an image to line integrals, such as a `Radon`.
        terms: `Term`s, or functions of a `Prediction`.
    """

    operator: Callable[[Image], Sinogram]
    terms: tuple[TermLike, ...]

    def __init__(self, operator: Callable[[Image], Sinogram], terms: Iterable[TermLike]) -> None:
        if not isinstance(terms, Iterable):
            raise InputError("terms is a list, as in Objective(radon, [MyTerm(0.1)]).")
        self.operator, self.terms = operator, tuple(terms)
        for term in self.terms:
            if isinstance(term, type) or not callable(term):
                raise InputError(f"{term!r} is not a term; give an instance of a Term, or a function.")
        if not self.terms:
            raise InputError("An objective needs at least one term.")

    @property
    def names(self) -> tuple[str, ...]:
        """Each term's name; a repeated one is numbered."""
        plain = [term_name(term) for term in self.terms]
        return tuple(
            f"{name}_{plain[:i].count(name) + 1}" if name in plain[:i] else name for i, name in enumerate(plain)
        )

    def project(self, unknowns: Unknowns) -> Paths:
        """The expensive part of an evaluation, which is linear in the image."""
        if not isinstance(unknowns, Unknowns):
            raise InputError("An Objective is a function of Unknowns; give Unknowns(image, model).")
        if unknowns.labels is None:
            return self.operator(unknowns.image)
        dense = unknowns.labels * unknowns.image
        return jnp.stack([self.operator(unknowns.image - dense), self.operator(dense)])

    def predict(self, unknowns: Unknowns, paths: Paths | None = None) -> Prediction:
        """`paths` saves the projection where it is already known."""
        paths = self.project(unknowns) if paths is None else paths
        return Prediction(unknowns.image, unknowns.model, unknowns.labels, paths, unknowns.model(paths))

    def values(self, unknowns: Unknowns, paths: Paths | None = None) -> dict[str, Scalar]:
        """Each term's value, by name."""
        prediction = self.predict(unknowns, paths)
        values = {name: jnp.asarray(term(prediction)) for name, term in zip(self.names, self.terms, strict=True)}
        for name, value in values.items():
            if value.shape:
                raise InputError(f"The term {name} returned shape {value.shape}; a term returns one number.")
        return values

    def residual(self, unknowns: Unknowns, paths: Paths | None = None) -> Float[Array, " residual"]:
        """The residuals of all terms in one vector, half of whose squared norm is the objective."""
        prediction, parts = self.predict(unknowns, paths), []
        for name, term in zip(self.names, self.terms, strict=True):
            if not isinstance(term, Squares):
                raise InputError(f"A Gauss-Newton step needs residuals, and the term {name} is not a Squares.")
            parts.append(term.residual(prediction).ravel())
        return jnp.concatenate(parts)

    def __call__(self, unknowns: Unknowns) -> Scalar:
        return sum(self.values(unknowns).values(), jnp.zeros((), unknowns.image.dtype))
