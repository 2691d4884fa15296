"""Corrections that are one rising function of a ray's own log attenuation.

Each is a pytree, and a JAX function if its input or its own numbers are traced.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import NumpyRays, NumpyVector
from jbhc._util.errors import InputError
from jbhc._util.tracing import is_traced

# How far a table goes on straight beyond each end, in log attenuation. No measured value comes near it.
_EXTENSION = 1e3
# The points at which a polynomial is checked to rise. More would find a narrower dip.
_CHECKED_POINTS = 257


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class TableCurve:
    """Corrected against measured log attenuation, as a table that goes on straight beyond its ends.

    Attributes:
        measured: Log attenuation at two or more points, rising.
        corrected: What each of those becomes, also rising.

    Raises:
        InputError: If the columns differ in length or have fewer than two points, a point is not finite, or either
            column does not rise.

    Example:
        >>> import numpy as np
        >>> from jbhc.methods import TableCurve
        >>> curve = TableCurve(measured=[0, 1, 2], corrected=[0, 1, 3])
        >>> curve(np.array([0.5, 1.5, 3.0])).tolist()
        [0.5, 2.0, 5.0]
    """

    measured: NumpyVector
    corrected: NumpyVector

    def __post_init__(self) -> None:
        _check_same_shape(self.measured, self.corrected)
        if is_traced(self):
            return
        table = np.array([self.measured, self.corrected], float)
        has_two_points = table.ndim == 2 and table.shape[1] >= 2
        if not has_two_points or not np.isfinite(table).all() or (np.diff(table) <= 0).any():
            raise InputError("A correction curve needs two or more finite points that rise in both columns.")
        object.__setattr__(self, "measured", table[0])
        object.__setattr__(self, "corrected", table[1])

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        """For JAX."""
        return (self.measured, self.corrected), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: tuple[Any, ...]) -> "TableCurve":
        """For JAX."""
        return _unchecked(cls, measured=leaves[0], corrected=leaves[1])

    @property
    def limit(self) -> float:
        """The greatest measured value that the curve was made for."""
        return float(self.measured[-1])

    def __call__(self, measured: NumpyRays) -> NumpyRays:
        """The corrected log attenuation of rays of any shape, in float32."""
        if is_traced(self, measured):
            rays = jnp.asarray(measured) * 1.0  # integers become floats
            knots, values = (jnp.asarray(column, rays.dtype) for column in (self.measured, self.corrected))
            return jnp.interp(rays, knots, values, left="extrapolate", right="extrapolate")  # type: ignore[return-value]
        slopes = np.diff(self.corrected) / np.diff(self.measured)
        first = self.corrected[0] - _EXTENSION * slopes[0]
        last = self.corrected[-1] + _EXTENSION * slopes[-1]
        knots = np.r_[self.measured[0] - _EXTENSION, self.measured, self.measured[-1] + _EXTENSION]
        values = np.r_[first, self.corrected, last]

        corrected = np.empty(np.shape(measured), np.float32)
        for index in np.ndindex(corrected.shape[:-2]):  # frame by frame, as `interp` works in float64
            corrected[index] = np.interp(np.asarray(measured)[index], knots, values)
        return corrected


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class PolynomialCurve:
    """A correction that is a polynomial through the origin.

        corrected = c1 y + c2 y^2 + ...,

    where y is the measured log attenuation.

    Attributes:
        coefficients: (c1, c2, ...).
        limit: The curve was made for y from 0 to this.

    Raises:
        InputError: If there are no coefficients, one is not finite, or the limit is not positive and finite.

    Example:
        >>> import numpy as np
        >>> from jbhc.methods import PolynomialCurve
        >>> curve = PolynomialCurve((1.0, 0.25), limit=4.0)
        >>> curve(np.array([1.0, 2.0])).tolist()
        [1.25, 3.0]
    """

    coefficients: tuple[float, ...]
    limit: float

    def __post_init__(self) -> None:
        if is_traced(self.coefficients):
            object.__setattr__(self, "coefficients", tuple(self.coefficients))
            return
        object.__setattr__(self, "coefficients", tuple(map(float, self.coefficients)))
        if not self.coefficients or not np.isfinite([*self.coefficients, self.limit]).all() or self.limit <= 0:
            raise InputError("A correction polynomial needs finite coefficients and a positive limit.")

    def tree_flatten(self) -> tuple[tuple[Any, ...], float]:
        """For JAX."""
        return self.coefficients, float(self.limit)

    @classmethod
    def tree_unflatten(cls, limit: float, leaves: tuple[Any, ...]) -> "PolynomialCurve":
        """For JAX."""
        return _unchecked(cls, coefficients=tuple(leaves), limit=limit)

    @classmethod
    def fitted(cls, measured: NumpyVector, corrected: NumpyVector, order: int) -> "PolynomialCurve":
        """The least-squares polynomial through the origin.

        Args:
            measured: Log attenuation at some points.
            corrected: What each of those should become.
            order: The highest power.

        Returns:
            A curve whose limit is the greatest of `measured`.

        Raises:
            InputError: If the two differ in length, or the order is below 1 or above the number of distinct measured
                values.
        """
        _check_same_shape(measured, corrected)
        distinct = len(np.unique(measured))
        if not 1 <= order <= distinct:
            raise InputError(f"The order is {order}; with {distinct} distinct points give one from 1 to {distinct}.")
        powers = range(1, order + 1)
        _constant, *coefficients = np.polynomial.polynomial.polyfit(measured, corrected, powers)
        return cls(tuple(coefficients), float(np.max(measured)))

    def rises(self, up_to: float) -> bool:
        """Whether the curve rises all the way from 0 to this measured log attenuation."""
        corrected = self(np.linspace(0, up_to, _CHECKED_POINTS))
        return bool(np.all(np.diff(corrected) > 0))

    def __call__(self, measured: NumpyRays) -> NumpyRays:
        """The corrected log attenuation of rays of any shape, in float32, by Horner's rule."""
        values: Any = jnp.asarray(measured) if is_traced(self, measured) else np.asarray(measured, np.float32)
        corrected = values * self.coefficients[-1]
        for coefficient in reversed(self.coefficients[:-1]):
            corrected += coefficient
            corrected *= values
        return corrected


Curve = TableCurve | PolynomialCurve


def _unchecked(kind: type, **fields: Any) -> Any:
    """JAX may put anything in a leaf's place, such as a gradient."""
    curve: Any = object.__new__(kind)
    vars(curve).update(fields)
    return curve


def _check_same_shape(measured: NumpyVector, corrected: NumpyVector) -> None:
    if np.shape(measured) != np.shape(corrected):
        raise InputError(
            f"The measured values have shape {np.shape(measured)} and the corrected ones {np.shape(corrected)}; "
            "give one corrected value for each measured one."
        )


def beyond_range(beyond: int, rays: int, curve: Curve) -> list[str]:
    """The warning, if any, that `beyond` of the `rays` attenuate more than the curve was made for."""
    if not beyond:
        return []
    return [
        f"{beyond} rays ({beyond / rays:.2%}) lie beyond the calibrated range, which ends at a log attenuation of "
        f"{curve.limit:.2f}. Their correction is extrapolated; calibrate on a thicker sample."
    ]
