"""Second derivatives, by forward-over-reverse autodiff."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Scalar


@eqx.filter_jit
def hessian_vector_product(f: Callable[[PyTree], Scalar], x: PyTree, vector: PyTree) -> PyTree:
    """H v = d/dh grad f(x + h v), without forming the Hessian H.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to differentiate. Only its floating-point arrays vary; a Python float is held fixed.
        vector: v, with the structure and shapes of x's floating-point arrays. Its other leaves are ignored.

    Returns:
        H v in the structure of x, with None for each leaf that is held fixed.
    """
    free, fixed = eqx.partition(x, eqx.is_inexact_array)

    def f_of_free(free: PyTree) -> Scalar:
        return f(eqx.combine(free, fixed))

    direction = eqx.filter(vector, eqx.is_inexact_array)
    _, product = jax.jvp(jax.grad(f_of_free), (free,), (direction,))
    return product


@eqx.filter_jit
def dense_hessian(f: Callable[[PyTree], Scalar], x: PyTree) -> Float[Array, "n n"]:
    """The whole Hessian. It costs a Hessian product for each number in x, so it is for small x only.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to differentiate. Only its floating-point arrays vary; a Python float is held fixed.

    Returns:
        The matrix over the n numbers in those arrays, flattened in the pytree's order, shape (n, n).
    """
    free, fixed = eqx.partition(x, eqx.is_inexact_array)
    vector, unravel = ravel_pytree(free)

    def f_of_vector(vector: Float[Array, " n"]) -> Scalar:
        return f(eqx.combine(unravel(vector), fixed))

    return jax.hessian(f_of_vector)(vector)
