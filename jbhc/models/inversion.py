"""From log attenuation back to path length, for one material."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jbhc._util.arrays import Rays, RaysLike
from jbhc._util.programs import kept_jit

# Every ray takes this many, with no test of convergence. It is chosen generously, since the model can be any curve.
_NEWTON_STEPS = 30


@kept_jit
def invert(model: Callable[[Rays], Rays], measured: RaysLike) -> Rays:
    """Solve f(p) = y for the path p of each ray, by Newton's method from p = 0:

        p <- p - (f(p) - y) / f'(p)

    On an increasing, concave curve it converges from any start. Derivatives, with respect to the data and the model,
    are implicit and so do not pass through the iterations.

    Args:
        model: f, an increasing and concave model that acts ray by ray, such as a `MassAttenuation`.
        measured: y, log attenuation of any shape.

    Returns:
        p, in the shape of `measured` and the unit of the model's paths.

    Example:
        >>> from jbhc.models import MassAttenuation, invert
        >>> model = MassAttenuation(spectrum=[0.5, 0.5], grid=[0.5, 2.0])
        >>> round(float(invert(model, model(3.0))), 3)
        3.0
    """
    target = jnp.asarray(measured) * 1.0  # integers become floats
    return root(lambda paths: model(paths) - target, jnp.zeros_like(target), _NEWTON_STEPS)


def root(residual: Callable[[Rays], Rays], start: Rays, steps: int) -> Rays:
    """Where a function that acts ray by ray is 0, by so many of Newton's steps. Its derivative is implicit."""

    def newton(residual: Callable[[Rays], Rays], start: Rays) -> Rays:
        def newton_step(_: int, paths: Rays) -> Rays:
            value, slope = jax.jvp(residual, (paths,), (jnp.ones_like(paths),))
            return paths - value / slope

        return jax.lax.fori_loop(0, steps, newton_step, start)

    return jax.lax.custom_root(lambda paths: residual(paths).astype(start.dtype), start, newton, _solve_diagonal)


def _solve_diagonal(linear_map: Callable[[Rays], Rays], right_side: Rays) -> Rays:
    """Solve linear_map(x) = right_side. Rays do not affect each other, so the map of all ones is its diagonal."""
    diagonal = linear_map(jnp.ones_like(right_side))
    return right_side / diagonal
