"""The sum of terms over one shared prediction."""

from collections import Counter
from collections.abc import Callable, Iterable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Image, Scalar, Sinogram
from jbhc._util.errors import InputError
from jbhc.objective.composite import SplitTerm
from jbhc.objective.penalties import Penalty, Values
from jbhc.objective.term import Paths, Prediction, Squares, TermLike, Unknowns, term_name


class Objective(eqx.Module):
    """A scalar function of `Unknowns`: `jax.grad`, `jax.jvp`, `check_derivatives` and `solve` all take it.

        paths = operator(image),    sinogram = model(paths),    objective = sum_k term_k(prediction)

    The `Prediction` holds all of these, so the image is projected once an evaluation however many terms there are.

    Args:
        operator: Any linear map from an image in 1/mm to line integrals, such as a `Radon`.
        terms: `Term`s, or functions from a `Prediction` to one number.
        make_image: A function from the `Unknowns` to the image that is projected and that terms see, such as a
            network's output or a sum of components. By default that is `unknowns.image`.
        make_sinogram: A function of the paths and the `Unknowns` in place of `model(paths)`, such as one that adds
            a gain or scatter from `unknowns.extra`.

    Raises:
        InputError: `terms` is not a list or is empty, or one of them is a class or cannot be called.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc import Objective, Unknowns
        >>> from jbhc.objective import LeastSquares, NegativityPenalty
        >>> def column_sums(image):
        ...     return image.sum(axis=0, keepdims=True)
        >>> objective = Objective(column_sums, [LeastSquares([[4.0, 3.0]]), NegativityPenalty(weight=1.0)])
        >>> unknowns = Unknowns(jnp.array([[1.0, -1.0], [1.0, 4.0]]))
        >>> {name: float(value) for name, value in objective.values(unknowns).items()}
        {'least_squares': 2.0, 'negativity_penalty': 0.5}
        >>> float(objective(unknowns))
        2.5
    """

    operator: Callable[[Image], Sinogram]
    terms: tuple[TermLike, ...]
    make_image: Callable[[Unknowns], Image] | None
    make_sinogram: Callable[[Paths, Unknowns], Sinogram] | None

    def __init__(
        self,
        operator: Callable[[Image], Sinogram],
        terms: Iterable[TermLike],
        *,
        make_image: Callable[[Unknowns], Image] | None = None,
        make_sinogram: Callable[[Paths, Unknowns], Sinogram] | None = None,
    ) -> None:
        if not isinstance(terms, Iterable):
            raise InputError("terms is a list, as in Objective(radon, [MyTerm(0.1)]).")
        self.operator = operator
        self.terms = tuple(terms)
        self.make_image = make_image
        self.make_sinogram = make_sinogram
        for term in self.terms:
            if isinstance(term, type) or not callable(term):
                raise InputError(f"{term!r} is not a term; give an instance of a Term, or a function.")
            if isinstance(term, Penalty):
                raise InputError(f'{type(term).__name__} needs something to act on, as in On("image", penalty).')
        if not self.terms:
            raise InputError("An objective needs at least one term.")

    @property
    def names(self) -> tuple[str, ...]:
        """Each term's name in snake case. A repeated one is numbered: "huber", "huber_2"."""
        names = []
        occurrences: Counter[str] = Counter()
        for term in self.terms:
            name = term_name(term)
            occurrences[name] += 1
            names.append(name if occurrences[name] == 1 else f"{name}_{occurrences[name]}")
        return tuple(names)

    def with_terms(self, terms: Iterable[TermLike]) -> "Objective":
        """The same forward model with other terms.

        Args:
            terms: In place of the present ones.

        Returns:
            A new objective.
        """
        return Objective(self.operator, terms, make_image=self.make_image, make_sinogram=self.make_sinogram)

    def image(self, unknowns: Unknowns) -> Image:
        """The image that the unknowns stand for.

        Args:
            unknowns: Where to evaluate.

        Returns:
            `make_image(unknowns)`, or else `unknowns.image`.

        Raises:
            InputError: The argument is not an `Unknowns`, or there is no image and nothing to make one.
        """
        if not isinstance(unknowns, Unknowns):
            raise InputError("An Objective is a function of Unknowns; give Unknowns(image, model).")
        if self.make_image is not None:
            return self.make_image(unknowns)
        if unknowns.image is None:
            raise InputError("The unknowns hold no image, so the Objective needs a make_image.")
        return unknowns.image

    def project(self, unknowns: Unknowns) -> Paths:
        """The expensive part of an evaluation, which is linear in the image.

        Args:
            unknowns: The image, and its labels if it has any.

        Returns:
            The line integrals. With labels, those of the light and of the dense pixels are stacked on a leading axis.

        Raises:
            InputError: The argument is not an `Unknowns`.
        """
        image = self.image(unknowns)
        if unknowns.labels is None:
            return self.operator(image)
        dense = unknowns.labels * image
        light = image - dense
        return jnp.stack([self.operator(light), self.operator(dense)])

    def predict(self, unknowns: Unknowns, paths: Paths | None = None) -> Prediction:
        """Run the forward model.

        Args:
            unknowns: Where to evaluate.
            paths: `project(unknowns)` if it is already known, which saves the projection.

        Returns:
            What the terms are given.
        """
        if paths is None:
            paths = self.project(unknowns)
        sinogram = unknowns.model(paths) if self.make_sinogram is None else self.make_sinogram(paths, unknowns)
        return Prediction(self.image(unknowns), unknowns.model, unknowns.labels, paths, sinogram, unknowns.extra)

    def values(self, unknowns: Unknowns, paths: Paths | None = None) -> dict[str, Scalar]:
        """Evaluate each term.

        Args:
            unknowns: Where to evaluate.
            paths: `project(unknowns)` if it is already known, which saves the projection.

        Returns:
            Each term's value, under its name in `names`.

        Raises:
            InputError: A term returns more than one number.
        """
        prediction = self.predict(unknowns, paths)
        values = {name: jnp.asarray(term(prediction)) for name, term in zip(self.names, self.terms, strict=True)}
        for name, value in values.items():
            if value.shape:
                raise InputError(f"The term {name} returned shape {value.shape}; a term returns one number.")
        return values

    def residual(self, unknowns: Unknowns, paths: Paths | None = None) -> Float[Array, " residual"]:
        """Gather the residuals of all terms, for a Gauss-Newton step.

        Args:
            unknowns: Where to evaluate.
            paths: `project(unknowns)` if it is already known, which saves the projection.

        Returns:
            One vector, half of whose squared norm is the objective.

        Raises:
            InputError: A term is not a `Squares`.
        """
        prediction = self.predict(unknowns, paths)
        residuals = []
        for name, term in zip(self.names, self.terms, strict=True):
            if not isinstance(term, Squares):
                raise InputError(f"A Gauss-Newton step needs residuals, and the term {name} is not a Squares.")
            residuals.append(term.residual(prediction).ravel())
        return jnp.concatenate(residuals)

    def __call__(self, unknowns: Unknowns) -> Scalar:
        """The sum of the terms' `values`."""
        values = self.values(unknowns)
        return sum(values.values(), start=jnp.zeros((), self.image(unknowns).dtype))


def own_unknowns(objective: Objective, unknowns: Unknowns) -> dict[str, Values]:
    """The starting values of the unknowns that the terms bring with them, by their keys in `extra`."""
    found: dict[str, Values] = {}
    for term in objective.terms:
        if isinstance(term, SplitTerm):
            own = term.own_unknowns(objective.image(unknowns))
            if own.keys() & found.keys():
                raise InputError(f"An objective can hold only one {term_name(term)}, since it has unknowns of its own.")
            found |= own
    return found


def with_own_unknowns(objective: Objective, unknowns: Unknowns) -> Unknowns:
    """The unknowns, with those of the terms added to `extra` unless they are there."""
    own = own_unknowns(objective, unknowns)
    if not own:
        return unknowns
    extra = {} if unknowns.extra is None else unknowns.extra
    if not isinstance(extra, dict):
        raise InputError(f"A term keeps {', '.join(own)} in extra, so extra must be a dict or None.")
    return Unknowns(unknowns.image, unknowns.model, unknowns.labels, own | extra)
