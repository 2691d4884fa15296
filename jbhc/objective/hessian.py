"""Second derivatives, by forward-over-reverse autodiff."""

from collections.abc import Callable

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import Scalar


@eqx.filter_jit
def hessian_vector_product(f: Callable[[PyTree], Scalar], x: PyTree, vector: PyTree) -> PyTree:
    """The Hessian of f at x times `vector`, which has the structure of x's floating-point leaves."""
    free, fixed = eqx.partition(x, eqx.is_inexact_array)
    gradient = jax.grad(lambda free: f(eqx.combine(free, fixed)))
    return jax.jvp(gradient, (free,), (eqx.filter(vector, eqx.is_inexact_array),))[1]


@eqx.filter_jit
def dense_hessian(f: Callable[[PyTree], Scalar], x: PyTree) -> Float[Array, "n n"]:
    """The whole Hessian over x's floating-point leaves, flattened in order. For small x only."""
    free, fixed = eqx.partition(x, eqx.is_inexact_array)
    flat, unravel = ravel_pytree(free)
    return jax.hessian(lambda flat: f(eqx.combine(unravel(flat), fixed)))(flat)
