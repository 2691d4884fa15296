"""What every projection operator shares: shape checks, the mask, batching and the exact adjoint."""

import abc
from collections.abc import Callable
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jbhc._core.grid import Grid
from jbhc._core.vectors import AnyGeometry, require_circular, select_views
from jbhc._radon.primitives import with_zeros_after
from jbhc._util.arrays import Image, ImageLike, Indices, Scalar, Sinogram, SinogramLike, divide_up
from jbhc._util.errors import InputError
from jbhc._util.programs import kept_jit
from jbhc._util.tracing import is_traced


class Operator(eqx.Module):
    """A linear map from an image in 1/mm to its line integrals. Leading axes are a batch.

    A subclass supplies `project`; the adjoint is JAX's own transpose of that, so it is exact.

    Attributes:
        geometry: Where the rays run.
        grid: The image's pixels.
        mask: Whether pixels outside the inscribed circle are ignored.
    """

    geometry: eqx.AbstractVar[AnyGeometry]
    grid: eqx.AbstractVar[Grid]
    mask: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def project(self, image: Image) -> Sinogram:
        """The line integrals of one image, with no check and no mask."""

    def _check_geometry(self) -> None:
        """Refuse a geometry that this operator cannot follow. It runs before `jit` hides the values."""

    def __call__(self, image: ImageLike) -> Sinogram:
        """Project an image.

        Args:
            image: In 1/mm, of shape (..., *grid.shape).

        Returns:
            Its line integrals, of shape (..., *geometry.shape); float64 if the image is, and else float32.

        Raises:
            InputError: If the image's last axes are not the grid's.
        """
        self._check_geometry()
        return self._forward(image)

    def T(self, sinogram: SinogramLike) -> Image:
        """The exact adjoint: unfiltered back-projection.

        Args:
            sinogram: Of shape (..., *geometry.shape).

        Returns:
            An image of shape (..., *grid.shape), in mm times the sinogram's unit.

        Raises:
            InputError: If the sinogram's last axes are not the geometry's.
        """
        self._check_geometry()
        return self._adjoint(sinogram)

    def subsets(self, count: int) -> "Subsets":
        """Split the views, for ordered subsets, stochastic primal-dual steps and minibatches.

        Args:
            count: How many subsets. In order of angle, each takes every `count`-th view.

        Returns:
            An operator that takes the index of a subset too.

        Raises:
            InputError: If there are fewer views than subsets, or no subset.
        """
        if not 1 <= count <= self.geometry.views:
            raise InputError(f"There are {self.geometry.views} views, so give from 1 to as many subsets, not {count}.")
        order = np.argsort(self.geometry.angles_deg % 360, kind="stable")
        views = tuple(order[first::count] for first in range(count))
        return Subsets(tuple(self._of_views(some) for some in views), views)

    def _of_views(self, views: Indices) -> "Operator":
        return type(self)(select_views(self.geometry, views), self.grid, mask=self.mask)  # type: ignore[call-arg]

    @kept_jit
    def _forward(self, image: ImageLike) -> Sinogram:
        return over_leading_axes(self._project_masked, as_float(image), self.grid.shape, "image")

    @kept_jit
    def _adjoint(self, sinogram: SinogramLike) -> Image:
        values = as_float(sinogram)
        _, pull_back = jax.vjp(self._project_masked, jnp.zeros(self.grid.shape, values.dtype))

        def back_project(one: Sinogram) -> Image:
            (image,) = pull_back(one)
            return image

        return over_leading_axes(back_project, values, self.geometry.shape, "sinogram")

    def _project_masked(self, image: Image) -> Sinogram:
        if self.mask:
            size = self.grid.size
            squares = (jnp.arange(size) - (size - 1) / 2) ** 2
            inside = squares + squares[:, None] <= size**2 / 4
            image = jnp.where(inside, image, 0)
        return self.project(image)


class Subsets(eqx.Module):
    """An operator in parts, from `subsets`. An index may be traced, so that a whole epoch is one compiled loop.

    All subsets' sinograms have the first one's shape. Where a subset has a view fewer, its last is zeros.

    Attributes:
        operators: One for each subset.
        views: The indices of each one's views.

    Example:
        >>> import numpy as np
        >>> from jbhc import Geometry, Radon
        >>> radon = Radon(Geometry(np.arange(10) * 18.0, columns=16, detector_pitch=1.0))
        >>> subsets, image = radon.subsets(4), np.ones((16, 16))
        >>> subsets(image, 1).shape, subsets.split(radon(image)).shape
        ((3, 16), (4, 3, 16))
    """

    operators: tuple[Operator, ...]
    views: tuple[Indices, ...]

    def __call__(self, image: ImageLike, index: ArrayLike) -> Sinogram:
        """Project one image along the views of one subset."""
        branches = [lambda image, one=one: self._padded(one(image)) for one in self.operators]
        return self._chosen(index, branches, as_float(image))

    def T(self, sinogram: SinogramLike, index: ArrayLike) -> Image:
        """The adjoint of that."""
        branches = [lambda rays, one=one: one.T(rays[: one.geometry.views]) for one in self.operators]
        return self._chosen(index, branches, as_float(sinogram))

    def split(self, sinogram: SinogramLike) -> Float[Array, "subset view *row column"]:
        """A whole sinogram, or its weights, as a stack of the subsets'."""
        if len(sinogram) != sum(map(len, self.views)):
            raise InputError(f"The sinogram has {len(sinogram)} views, and the subsets {sum(map(len, self.views))}.")
        return jnp.stack([self._padded(jnp.asarray(sinogram)[some]) for some in self.views])

    def _padded(self, sinogram: Sinogram) -> Sinogram:
        return with_zeros_after(sinogram, len(self.views[0]) - len(sinogram))

    def _chosen(self, index: Any, branches: list[Callable[..., Array]], values: Array) -> Array:
        if is_traced(index):  # it cannot be refused, so one that is out of range gives NaN
            return jnp.where((index >= 0) & (index < len(branches)), jax.lax.switch(index, branches, values), jnp.nan)
        if not 0 <= index < len(branches):
            raise InputError(f"There is no subset {index}; give one from 0 to {len(branches) - 1}.")
        return branches[int(index)](values)


def as_float(array: ImageLike | SinogramLike) -> Float[Array, "..."]:
    """Float32 and float64 stay as they are; all else becomes float32."""
    values = jnp.asarray(array)
    return values if values.dtype in (jnp.float32, jnp.float64) else values.astype(jnp.float32)


def over_leading_axes(
    function: Callable[[Array], Array], array: Float[Array, "..."], shape: tuple[int, ...], name: str
) -> Float[Array, "..."]:
    """Apply a function of arrays of `shape` to each such array in a stack, one at a time."""
    if array.shape[-len(shape) :] != shape:
        raise InputError(f"The {name} has shape {array.shape}, but this geometry and grid need {shape}.")
    leading = array.shape[: -len(shape)]
    if not leading:
        return function(array)
    results = jax.lax.map(function, array.reshape(-1, *shape))
    return results.reshape(*leading, *results.shape[1:])


def in_batches(array: Float[Array, "n ..."], most: int) -> Float[Array, "batch m ..."]:
    """Split the first axis into equal batches of at most `most`, padding it with zeros."""
    batches = divide_up(len(array), most)
    padded = with_zeros_after(array, -len(array) % batches)
    return padded.reshape(batches, -1, *array.shape[1:])


# What keeps an operator that was planned on the host from answering for any other geometry.
#
# A plan is a set of tables. No derivative passes from the geometry into them, and they do not follow a geometry that is
# swapped in afterwards. Unguarded, the first would give a gradient of zero and the second the old projection.

_NO_DERIVATIVE = (
    "Radon is planned on the host, so it has no derivative with respect to its geometry; use DirectRadon for that. "
    "For any other derivative, such as that of a term's weight, keep the Radon out of the differentiated argument."
)
_SWAPPED = (
    "This Radon was planned for another geometry than the one that it now holds. Make a new one, or use DirectRadon, "
    "which follows its geometry."
)


def check_plannable(geometry: AnyGeometry, planner: str) -> None:
    """Refuse a geometry for which `planner`, a public name, cannot work out its tables."""
    require_circular(geometry, planner, "use DirectRadon, or an iterative method of jbhc.correct")
    if geometry.is_traced:
        raise InputError(
            f"{planner} is planned on the host and needs a concrete geometry. Keep the geometry out of the arguments "
            "of jit and grad, or use DirectRadon to differentiate with respect to geometry."
        )


def check_not_swapped(geometry: AnyGeometry, planned_for: AnyGeometry) -> None:
    """Refuse a geometry that is not the planned one. Traced values are left to `guarded`."""
    for held, planned in _paired_leaves(geometry, planned_for):
        is_traced = isinstance(held, jax.core.Tracer) or isinstance(planned, jax.core.Tracer)
        if held is not planned and not is_traced and not np.array_equal(np.float32(held), np.float32(planned)):
            raise InputError(_SWAPPED)


def guarded(image: Image, geometry: AnyGeometry, planned_for: AnyGeometry, plan: PyTree) -> Image:
    """The image, or NaN if the geometry is not the planned one. No other argument can be differentiated."""
    geometry, planned_for, _ = _underivable((geometry, planned_for, eqx.filter(plan, eqx.is_inexact_array)))
    return image * _one_if_equal(geometry, planned_for).astype(image.dtype)


def _one_if_equal(geometry: AnyGeometry, planned_for: AnyGeometry) -> Scalar:
    """Else NaN. They are compared in float32, since one of them may have been through `jit` with x64 off."""
    pairs = _paired_leaves(geometry, planned_for)
    agreements = [jnp.array_equal(jnp.float32(held), jnp.float32(planned)) for held, planned in pairs]
    return jnp.where(jnp.stack(agreements).all(), 1.0, jnp.nan)


def _paired_leaves(geometry: AnyGeometry, planned_for: AnyGeometry) -> list[tuple[Array, Array]]:
    if (type(geometry), geometry.beam, geometry.shape) != (type(planned_for), planned_for.beam, planned_for.shape):
        raise InputError(_SWAPPED)
    return list(zip(jax.tree.leaves(geometry), jax.tree.leaves(planned_for), strict=True))


@jax.custom_jvp
def _underivable(tree: PyTree) -> PyTree:
    """The tree itself. JAX asks for this function's derivative only if a leaf depends on what is differentiated."""
    return tree


@_underivable.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise InputError(_NO_DERIVATIVE)
