"""The logarithm of a sum of signals, with derivatives that stay finite however little gets through.

So that y = -ln sum_j I_j exp(-e_j) neither underflows nor overflows at any thickness, it is computed as

    y = m - ln S,    S = sum_j I_j exp(m - e_j),

where m is the least exponent of a lit bin, which is one with I_j > 0. y does not depend on m, so no gradient need
pass through it.
"""

from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jbhc._util.arrays import Rays, VectorLike

# A cap on m - e_j. Only bins of zero weight reach it. There it keeps 0 x exp finite, and it bounds the derivative with
# respect to that weight, which grows exponentially with the path, so that float32 holds its square.
_LARGEST_EXPONENT = 30.0


def relative_transmission(exponents: Float[Array, "..."], least: Rays) -> Float[Array, "..."]:
    """exp(m - e_j)."""
    return jnp.exp(jnp.minimum(least - exponents, _LARGEST_EXPONENT))


def signals_by_bin(spectrum: VectorLike, exponents: Sequence[Rays]) -> tuple[Rays, list[Rays]]:
    """m and each I_j exp(m - e_j), bin by bin, so that they and their Jacobian fuse into a single loop."""
    bins = list(zip(spectrum, exponents, strict=True))
    lit_exponents = (jnp.where(weight > 0, exponent, jnp.inf) for weight, exponent in bins)
    least = jax.lax.stop_gradient(reduce(jnp.minimum, lit_exponents))
    return least, [weight * relative_transmission(exponent, least) for weight, exponent in bins]


def continued_log(least: Rays, signal: Rays, moment: Rays) -> Rays:
    """m - ln S + N / S: y, and its tangent's rise over a further step d_j in each exponent.

    Args:
        least: m.
        signal: S.
        moment: N = sum_j d_j I_j exp(m - e_j).
    """
    # Second derivatives hold 1 / S^2, which overflows if only a faint bin gets through. So S is first scaled to 1.
    size = jax.lax.stop_gradient(signal)
    scale = 1 / size
    unit_signal = signal * scale
    logarithm = jnp.log(unit_signal)
    zero_with_its_slope = logarithm - jax.lax.stop_gradient(logarithm)
    return least - jnp.log(size) - zero_with_its_slope + moment * scale / unit_signal


def with_stray(primary: Rays, direct_share: Float[Array, ""] | float, stray: Rays) -> Rays:
    """-ln(direct_share exp(-primary) + stray), where a stray signal below zero counts as none."""
    stray = jnp.where(stray < 0, 0, stray)  # `maximum` would halve the derivative where there is exactly none
    least = jax.lax.stop_gradient(jnp.minimum(primary, -jnp.log(stray)))
    gain = jnp.exp(jnp.where(stray > 0, least, jnp.minimum(least, _LARGEST_EXPONENT)))
    return least - jnp.log(direct_share * jnp.exp(least - primary) + stray * gain)
