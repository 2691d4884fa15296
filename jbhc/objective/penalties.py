"""The functions g of terms g(K x): each has a proximal operator that is cheap and exact."""

import abc
from typing import Any, ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import Scalar, broadcasts
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced

# K x, which may have any shape.
Values: TypeAlias = Float[Array, "..."]


class Penalty(eqx.Module):
    """A convex function g of one array, for a `Composite` term.

    Subclass it and write `prox`, and either write `__call__` or set `is_constraint`.

    Attributes:
        is_constraint: Set on the class. A constraint's value is 0, and its prox is the projection onto what it allows.

    Raises:
        InputError: When it is evaluated, if it is no constraint and has no `__call__` of its own.
    """

    is_constraint: ClassVar[bool] = False

    def __call__(self, values: Values) -> Scalar:
        if not self.is_constraint:
            raise InputError(f"{type(self).__name__} needs a __call__ that gives its value, or is_constraint = True.")
        return jnp.zeros((), values.dtype)

    @abc.abstractmethod
    def prox(self, values: Values, step: Scalar) -> Values:
        """The proximal operator.

        Args:
            values: The array v to start from.
            step: One positive number.

        Returns:
            The array z that minimises step g(z) + 1/2 |z - v|^2.
        """


def _weight(weight: ArrayLike) -> Array:
    if not is_traced(weight) and not np.all(np.asarray(weight) >= 0):
        raise InputError("A penalty's weight must not be negative or NaN.")
    return jnp.asarray(weight)


def _fitting(array: Any, values: Values) -> Any:
    """A weight or a bound, if it suits these values."""
    if not broadcasts(np.shape(array), np.shape(values)):
        raise InputError(f"A penalty's weight or bound has shape {np.shape(array)}, and its values {np.shape(values)}.")
    return array


class L1(Penalty):
    """The l1 norm, which makes entries zero one by one.

        sum_i weight_i |z_i|

    Attributes:
        weight: One number, or an array that broadcasts to z.
    """

    weight: ArrayLike = eqx.field(converter=_weight)

    def __call__(self, values: Values) -> Scalar:
        return jnp.sum(_fitting(self.weight, values) * jnp.abs(values))

    def prox(self, values: Values, step: Scalar) -> Values:
        """Soft thresholding: each entry moves at most step x weight towards 0."""
        return jnp.sign(values) * jnp.maximum(jnp.abs(values) - step * self.weight, 0)

    def reweighted(self, values: Values, floor: ArrayLike) -> "L1":
        """The next penalty of reweighted l1 (Candes, Wakin and Boyd 2008), which spares what is large already.

        Args:
            values: z, as last solved for.
            floor: Entries well below it keep their weight.

        Returns:
            The norm with each weight times floor / (floor + |z_i|).
        """
        return L1(self.weight * floor / (floor + jnp.abs(values)))


class L0(Penalty):
    """The number of entries that are not zero. It shrinks none that it keeps, and is not convex.

        sum_i weight_i [z_i != 0]

    Use it through `On` and `ProximalGradient`, which find a local minimum. That of `L1` is a good start.

    Attributes:
        weight: One number, or an array that broadcasts to z.
    """

    weight: ArrayLike = eqx.field(converter=_weight)

    def __call__(self, values: Values) -> Scalar:
        return jnp.sum(_fitting(self.weight, values) * (values != 0)).astype(values.dtype)

    def prox(self, values: Values, step: Scalar) -> Values:
        """Hard thresholding: entries below sqrt(2 step weight) become 0."""
        return jnp.where(values**2 > 2 * step * self.weight, values, 0)


class L21(Penalty):
    """The sum of the Euclidean lengths of groups, which makes whole groups zero.

        sum_j weight_j |z_j|

    Attributes:
        weight: One number, or one for each group: an array that broadcasts to z and has length 1 along `axis`.
        axis: The axis or axes of z along which a group lies.
    """

    weight: ArrayLike = eqx.field(converter=_weight)
    axis: int | tuple[int, ...] = eqx.field(static=True, default=0)

    def __call__(self, values: Values) -> Scalar:
        return jnp.sum(self.weight * self._lengths(values))

    def prox(self, values: Values, step: Scalar) -> Values:
        """Each group is shortened by at most step x weight."""
        lengths = self._lengths(values)
        threshold = step * self.weight
        survives = lengths > threshold
        return values * jnp.where(survives, 1 - threshold / jnp.where(survives, lengths, 1), 0)

    def reweighted(self, values: Values, floor: ArrayLike) -> "L21":
        """As `L1.reweighted`, by the groups' lengths. On an image's differences it is reweighted total variation."""
        return L21(self.weight * floor / (floor + self._lengths(values)), self.axis)

    def _lengths(self, values: Values) -> Values:
        lengths = safe_root(jnp.sum(values**2, self.axis, keepdims=True))
        if not broadcasts(np.shape(self.weight), lengths.shape):
            raise InputError(f"L21 takes one weight a group, shape {lengths.shape}, not {np.shape(self.weight)}.")
        return lengths


class Nuclear(Penalty):
    """The sum of the singular values of matrices, which lowers their rank.

        weight sum_j |Z_j|_*

    Attributes:
        weight: One number.
        axes: The two axes of z along which each matrix lies.
    """

    weight: ArrayLike = eqx.field(converter=_weight)
    axes: tuple[int, int] = eqx.field(static=True, converter=tuple, default=(-2, -1))

    def __call__(self, values: Values) -> Scalar:
        matrices = jnp.moveaxis(values, self.axes, (-2, -1))
        # Where singular values repeat, as in a matrix of zeros, the SVD's second derivative is not finite.
        is_used = jnp.any(matrices != 0, (-2, -1), keepdims=True)
        rows, columns = matrices.shape[-2:]
        distinct = jnp.eye(rows, columns, dtype=values.dtype) * (1 + jnp.arange(columns))
        singular_values = jnp.linalg.svd(jnp.where(is_used, matrices, distinct), compute_uv=False)
        return jnp.sum(self.weight * singular_values * is_used[..., 0])

    def prox(self, values: Values, step: Scalar) -> Values:
        """Each singular value moves at most step x weight towards 0."""
        matrices = jnp.moveaxis(values, self.axes, (-2, -1))
        if matrices.shape[-2] == 2:
            shrunk = _shrunk_pairs_of_rows(matrices, step * self.weight)
        else:
            left, singular, right = jnp.linalg.svd(matrices, full_matrices=False)
            shrunk = (left * jnp.maximum(singular - step * self.weight, 0)[..., None, :]) @ right
        return jnp.moveaxis(shrunk, (-2, -1), self.axes)


def _shrunk_pairs_of_rows(matrices: Float[Array, "... 2 n"], threshold: Scalar) -> Float[Array, "... 2 n"]:
    """One rotation makes two rows orthogonal, and their lengths are then the singular values. It needs no SVD."""
    first, second = matrices[..., :1, :], matrices[..., 1:, :]
    overlap, excess = (jnp.sum(product, -1, keepdims=True) for product in (2 * first * second, first**2 - second**2))
    angle = jnp.arctan2(overlap, jnp.where((overlap == 0) & (excess == 0), 1, excess)) / 2
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    major, minor = (
        L21(1.0, -1).prox(row, threshold) for row in (cos * first + sin * second, cos * second - sin * first)
    )
    return jnp.concatenate([cos * major - sin * minor, sin * major + cos * minor], -2)


class Ball(Penalty):
    """The constraint that each group's Euclidean length is at most a radius, as for the atoms of a dictionary.

    Attributes:
        radius: One number.
        axis: The axis or axes of z along which a group lies; all of them by default.
    """

    is_constraint: ClassVar[bool] = True
    radius: ArrayLike = eqx.field(converter=jnp.asarray, default=1.0)
    axis: int | tuple[int, ...] | None = eqx.field(static=True, default=None)

    def prox(self, values: Values, step: Scalar) -> Values:
        """Each group that is too long is scaled to the radius, whatever the step."""
        lengths = safe_root(jnp.sum(values**2, self.axis, keepdims=True))
        too_long = lengths > self.radius
        return values * jnp.where(too_long, self.radius / jnp.where(too_long, lengths, 1), 1)


class Box(Penalty):
    """The constraint lower <= z <= upper. Equal bounds make it an equation.

    Attributes:
        lower: One number, an array that broadcasts to z, or None for no bound.
        upper: Likewise.

    Raises:
        InputError: A lower bound is above its upper one.
    """

    is_constraint: ClassVar[bool] = True
    lower: Values | None
    upper: Values | None

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self.lower = None if lower is None else jnp.asarray(lower)
        self.upper = None if upper is None else jnp.asarray(upper)
        on_host = int | float | np.ndarray  # a traced bound cannot be compared
        if isinstance(lower, on_host) and isinstance(upper, on_host) and np.any(lower > upper):
            raise InputError("The lower bound is above the upper one, so nothing lies between them.")

    def prox(self, values: Values, step: Scalar) -> Values:
        """The values, clipped to the bounds whatever the step."""
        return jnp.clip(values, _fitting(self.lower, values), _fitting(self.upper, values))


def safe_root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose slope at 0 is 0 and not NaN."""
    is_zero = square <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))
