"""Second derivatives, by forward-over-reverse autodiff, and Taylor remainders."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jbhc._util.arrays import NumpyVector, Scalar
from jbhc._util.tracing import in_float64
from jbhc.objective.differences import Flattened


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


# Taylor remainders.


@in_float64
def taylor_remainders(
    f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0
) -> tuple[NumpyVector, Float[np.ndarray, "3 step"]]:
    """What is left of f after its expansions of order 0, 1 and 2, along a random direction v.

        r0 = f(x + h v) - f(x),    r1 = r0 - h g . v,    r2 = r1 - h^2 / 2 v . H v

    g and H are the gradient and the Hessian by autodiff. If they are right, the remainders fall as h, h^2 and h^3
    until rounding stops them. It runs in float64 whatever the precision of x.

    Args:
        f: A function from a pytree to one number, such as an `Objective`.
        x: Where to expand it.
        seed: Of the direction, in which each leaf moves by about its own size.

    Returns:
        The steps h, three a decade from 1e-7 to 0.1, shape (19,); and |r0|, |r1| and |r2|, shape (3, 19).

    Raises:
        InputError: x has no floating-point values.
    """
    steps = np.logspace(-7, -1, 19)
    flat = Flattened(f, x)
    evaluate = flat.compiled(lambda f, x: f(x))
    gradient_and_hessian_product = flat.compiled(lambda f, x, v: jax.jvp(jax.grad(f), (x,), (v,)))
    direction = flat.random_direction(np.random.default_rng(seed))
    gradient, hessian_product = gradient_and_hessian_product(flat.x, direction)
    after_order_0 = np.array([evaluate(flat.x + step * direction) for step in steps]) - evaluate(flat.x)
    after_order_1 = after_order_0 - steps * (gradient @ direction)
    after_order_2 = after_order_1 - steps**2 / 2 * (hessian_product @ direction)
    return steps, np.abs([after_order_0, after_order_1, after_order_2])
