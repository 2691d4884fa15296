"""Taylor remainders."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jbhc._util.arrays import HostVector, Scalar
from jbhc.objective.differences import Flattened


def taylor_remainders(
    f: Callable[[PyTree], Scalar], x: PyTree, seed: int = 0
) -> tuple[HostVector, Float[np.ndarray, "3 step"]]:
    """Relative steps h along a random direction, and what is left of f after its expansions of order 0, 1
    and 2. With right derivatives these fall as h, h^2 and h^3 until rounding stops them."""
    steps = np.logspace(-7, -1, 19)
    with jax.enable_x64(True):
        flat = Flattened(f, x)
        direction, evaluate = flat.random(np.random.default_rng(seed)), flat.compiled(lambda f, x: f(x))
        gradient, product = flat.compiled(lambda f, x, v: jax.jvp(jax.grad(f), (x,), (v,)))(flat.x, direction)
        change = np.array([evaluate(flat.x + step * direction) for step in steps]) - evaluate(flat.x)
    first, second = steps * (gradient @ direction), steps**2 / 2 * (product @ direction)
    return steps, np.abs([change, change - first, change - first - second])
