"""Terms of the form g(K x), with K linear and g a `Penalty`. `ADMM` and `PrimalDual` minimise them."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError
from jbhc.objective.penalties import L21, Penalty, Values
from jbhc.objective.term import Prediction, Term, term_name


class Split(NamedTuple):
    """One summand g(K x)."""

    penalty: Penalty
    transform: Callable[[Prediction], Values]


class SplitTerm(Term):
    """A sum of one or more `Split`s."""

    @abc.abstractmethod
    def splits(self) -> tuple[Split, ...]:
        """Each g, with its K."""

    def own_unknowns(self, image: Image) -> dict[str, Values]:
        """The starting values of what the term itself is a minimum over. A solve adds them to `extra`."""
        return {}

    def __call__(self, prediction: Prediction) -> Scalar:
        return jnp.asarray(sum(penalty(transform(prediction)) for penalty, transform in self.splits()))


class Composite(SplitTerm):
    """A non-smooth function of a linear map of the unknowns.

        g(K x + b)

    The adjoint of K comes from autodiff, and the solvers estimate its norm. The term takes its name from K, if that is
    a function with a name.

    Attributes:
        penalty: g, such as `L1`, `L21`, `Box` or a `Penalty` of one's own.
        transform: A function or module from the `Prediction` to one array, K x + b. It may use `image`, `extra` and
            `line_integrals`. A solver refuses it unless it is linear, up to a constant, in what the solver moves.

    Raises:
        InputError: The penalty is not a `Penalty`, or the transform cannot be called.

    Example:
        >>> import jax.numpy as jnp
        >>> from jbhc.objective import L1, Composite, Objective, Unknowns
        >>> def bends(prediction):
        ...     return jnp.diff(prediction.image, 2)
        >>> objective = Objective(lambda image: image, [Composite(L1(0.5), bends)])
        >>> float(objective.values(Unknowns(jnp.array([[0.0, 1.0, 2.0, 1.0]])))["bends"])
        1.0
    """

    penalty: Penalty
    transform: Callable[[Prediction], Values]

    def __check_init__(self) -> None:
        if not isinstance(self.penalty, Penalty) or not callable(self.transform):
            raise InputError("Composite takes a Penalty and then a function, as in Composite(L1(0.1), my_transform).")

    @property
    def __name__(self) -> str:
        name = term_name(self.transform)
        return "composite" if name == "lambda" else name

    def splits(self) -> tuple[Split, ...]:
        """The penalty, with the transform."""
        return (Split(self.penalty, self.transform),)


class GroupSparsity(SplitTerm):
    """Sparsity of the image in whole tiles: the group lasso (Yuan and Lin 2006).

        weight sum_G |x_G|

    |x_G| is the Euclidean length of the pixels in tile G. For groups of anything else, use `Composite` with `L21`.

    Attributes:
        weight: In mm for an image in 1/mm.
        tile: A tile's size along the image's last axes: (y, x) within each slice, or (slice, y, x). Tiles start at the
            first pixel, and the last along an axis may be smaller.

    Raises:
        InputError: When it is evaluated, if the tile is empty or has more axes than the image.
    """

    weight: ArrayLike = eqx.field(converter=jnp.asarray)
    tile: tuple[int, ...] = eqx.field(static=True, converter=tuple, default=(2, 2))

    def splits(self) -> tuple[Split, ...]:
        """The lengths of the tiles."""
        axes_within_tile = tuple(range(-1, -2 * len(self.tile), -2))
        return (Split(L21(self.weight, axes_within_tile), self._tiles),)

    def _tiles(self, prediction: Prediction) -> Float[Array, "..."]:
        """The image, padded with zeros, with each tiled axis made two: which tile, and where in it."""
        image = prediction.image
        untiled = image.ndim - len(self.tile)
        if untiled < 0 or min(self.tile, default=0) < 1:
            raise InputError(f"An image of shape {image.shape} cannot be cut into tiles of {self.tile}.")
        padding = [(0, -length % size) for length, size in zip(image.shape[untiled:], self.tile, strict=True)]
        padded = jnp.pad(image, [(0, 0)] * untiled + padding)
        shape = list(padded.shape[:untiled])
        for length, size in zip(padded.shape[untiled:], self.tile, strict=True):
            shape += [length // size, size]
        return padded.reshape(shape)
