"""Second derivatives, by forward-over-reverse autodiff."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Scalar


def hessian_vector_product(f: Callable[[PyTree], Scalar], x: PyTree, vector: PyTree) -> PyTree:
    """H v = d/dh grad f(x + h v), without forming the Hessian H.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to differentiate. Its floating-point arrays and Python floats vary, as in `solve`.
        vector: v, with the structure and shapes of x. A leaf of x is held fixed where this has None.

    Returns:
        H v in the structure of x, with None for each leaf that is held fixed.
    """
    x = _with_floats_as_arrays(x)

    def change_of(leaf: Any, change: Any) -> Array | None:
        varies = eqx.is_inexact_array(leaf) and change is not None
        return jnp.asarray(change, jnp.result_type(leaf)) if varies else None

    return _product(f, x, jax.tree.map(change_of, x, vector))


@eqx.filter_jit
def _product(f: Callable[[PyTree], Scalar], x: PyTree, direction: PyTree) -> PyTree:
    varies = jax.tree.map(lambda _, change: change is not None, x, direction)
    free, fixed = eqx.partition(x, varies)

    def f_of_free(free: PyTree) -> Scalar:
        return f(eqx.combine(free, fixed))

    _, product = jax.jvp(jax.grad(f_of_free), (free,), (direction,))
    return product


def dense_hessian(f: Callable[[PyTree], Scalar], x: PyTree) -> Float[Array, "n n"]:
    """The whole Hessian. It costs a Hessian product for each number in x, so it is for small x only.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to differentiate. Its floating-point arrays and Python floats vary, as in `solve`.

    Returns:
        The matrix over those n numbers, flattened in the pytree's order, shape (n, n).
    """
    return _matrix(f, _with_floats_as_arrays(x))


@eqx.filter_jit
def _matrix(f: Callable[[PyTree], Scalar], x: PyTree) -> Float[Array, "n n"]:
    free, fixed = eqx.partition(x, eqx.is_inexact_array)
    vector, unravel = ravel_pytree(free)

    def f_of_vector(vector: Float[Array, " n"]) -> Scalar:
        return f(eqx.combine(unravel(vector), fixed))

    return jax.hessian(f_of_vector)(vector)


def _with_floats_as_arrays(x: PyTree) -> PyTree:
    """Equinox's filters would take a Python float for a constant."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, x)
