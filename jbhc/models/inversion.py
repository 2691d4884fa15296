"""From log attenuation back to path length, for one material."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from jbhc._util.arrays import Rays, RaysLike

_NEWTON_STEPS = 30


@eqx.filter_jit
def invert(model: Callable[[Rays], Rays], measured: RaysLike) -> Rays:
    """The paths p with model(p) = measured, for an increasing, concave, ray-by-ray model.

    On such a curve Newton's method converges from any start. Derivatives, with respect to the data and
    the model, are implicit and so do not pass through the iterations.
    """
    target = jnp.asarray(measured) * 1.0

    def newton(excess: Callable[[Rays], Rays], start: Rays) -> Rays:
        def step(_: int, paths: Rays) -> Rays:
            value, slope = jax.jvp(excess, (paths,), (jnp.ones_like(paths),))
            return paths - value / slope

        return jax.lax.fori_loop(0, _NEWTON_STEPS, step, start)

    def divide(linear: Callable[[Rays], Rays], change: Rays) -> Rays:
        return change / linear(jnp.ones_like(change))

    return jax.lax.custom_root(lambda paths: model(paths) - target, jnp.zeros_like(target), newton, divide)
