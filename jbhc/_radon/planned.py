"""What keeps an operator that was planned on the host from answering for any other geometry.

A plan is a set of tables. No derivative passes from the geometry into them, and they do not follow a geometry that is
swapped in afterwards. Unguarded, the first would give a gradient of zero and the second the old projection.
"""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jbhc._core.vectors import AnyGeometry, require_circular
from jbhc._util.arrays import Image, Scalar
from jbhc._util.errors import InputError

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
