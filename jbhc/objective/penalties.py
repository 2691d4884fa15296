"""The functions g of terms g(K x): each has a proximal operator that is cheap and exact."""

import abc
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jbhc._util.arrays import Scalar
from jbhc._util.errors import InputError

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


class L1(Penalty):
    """The l1 norm, which makes entries zero one by one.

        sum_i weight_i |z_i|

    Attributes:
        weight: One number, or an array that broadcasts to z.
    """

    weight: ArrayLike = eqx.field(converter=jnp.asarray)

    def __call__(self, values: Values) -> Scalar:
        return jnp.sum(self.weight * jnp.abs(values))

    def prox(self, values: Values, step: Scalar) -> Values:
        """Soft thresholding: each entry moves at most step x weight towards 0."""
        return jnp.sign(values) * jnp.maximum(jnp.abs(values) - step * self.weight, 0)


class L21(Penalty):
    """The sum of the Euclidean lengths of groups, which makes whole groups zero.

        sum_j weight_j |z_j|

    Attributes:
        weight: One number, or one for each group: an array that broadcasts to z and has length 1 along `axis`.
        axis: The axis or axes of z along which a group lies.
    """

    weight: ArrayLike = eqx.field(converter=jnp.asarray)
    axis: int | tuple[int, ...] = eqx.field(static=True, default=0)

    def __call__(self, values: Values) -> Scalar:
        return jnp.sum(self.weight * self._lengths(values))

    def prox(self, values: Values, step: Scalar) -> Values:
        """Each group is shortened by at most step x weight."""
        lengths = self._lengths(values)
        threshold = step * self.weight
        survives = lengths > threshold
        return values * jnp.where(survives, 1 - threshold / jnp.where(survives, lengths, 1), 0)

    def _lengths(self, values: Values) -> Values:
        lengths = safe_root(jnp.sum(values**2, self.axis, keepdims=True))
        if np.broadcast_shapes(np.shape(self.weight), lengths.shape) != lengths.shape:
            raise InputError(f"L21 takes one weight a group, shape {lengths.shape}, not {np.shape(self.weight)}.")
        return lengths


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
        return jnp.clip(values, self.lower, self.upper)


def safe_root(square: Float[Array, "..."]) -> Float[Array, "..."]:
    """A square root whose slope at 0 is 0 and not NaN."""
    is_zero = square <= 0
    return jnp.where(is_zero, 0, jnp.sqrt(jnp.where(is_zero, 1, square)))
