"""Taylor remainders."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jbhc._util.arrays import HostVector, Scalar
from jbhc._util.tracing import in_float64
from jbhc.objective.differences import Flattened


@in_float64
def taylor_remainders(
    f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0
) -> tuple[HostVector, Float[np.ndarray, "3 step"]]:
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
