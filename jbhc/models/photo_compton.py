"""Beer's law for any number of materials, each a mix of Compton scattering and photoelectric absorption."""

from functools import reduce

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, RaysLike, VectorLike

# Newton's method cannot overshoot twice on a concave curve. From the measured value it is at float32's precision
# after six steps, on curves whose slope falls by a factor of up to 100.
_NEWTON_STEPS = 7


class PhotoCompton(eqx.Module):
    """The two-effect model of Alvarez and Macovski (1976), under one spectrum.

        y = -ln sum_j I_j exp(-c_j C - p_j P),    C = sum_m a_m (1 - h_m) L_m,    P = sum_m a_m h_m L_m

    L_m is a ray's length in material m, in mm. With I, c, p and a positive and h from 0 to 1, y is increasing and
    concave in every length. Below P = 0, which only noise and ringing reach, it goes on straight.

    Attributes:
        spectrum: I, each line's share of the open-beam signal. They sum to 1.
        compton: c, the Compton attenuation at each line, over that of a reference beam.
        photoelectric: p, likewise for photoelectric absorption.
        strengths: a, each material's attenuation for the reference beam, in 1/mm.
        hardening: h, the share of that which is photoelectric.
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    compton: VectorLike = eqx.field(converter=jnp.asarray)
    photoelectric: VectorLike = eqx.field(converter=jnp.asarray)
    strengths: VectorLike = eqx.field(converter=jnp.asarray)
    hardening: VectorLike = eqx.field(converter=jnp.asarray)

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        """The log attenuation of rays with these lengths in each material."""
        lengths = jnp.asarray(paths) * 1.0
        effects = jnp.stack([self.strengths * (1 - self.hardening), self.strengths * self.hardening])
        compton, photoelectric = jnp.tensordot(effects.astype(lengths.dtype), lengths, 1, precision="highest")
        return self.log_attenuation(compton, photoelectric)

    def log_attenuation(self, compton: Rays, photoelectric: Rays) -> Rays:
        """y from the line integrals C and P."""
        absorbing = jnp.where(photoelectric > 0, photoelectric, 0)
        # The lines are summed one by one, so that they and their Jacobian fuse into a single loop.
        exponents = [c * compton + p * absorbing for c, p in zip(self.compton, self.photoelectric, strict=True)]
        least = jax.lax.stop_gradient(reduce(jnp.minimum, exponents))
        signals = [share * jnp.exp(least - line) for share, line in zip(self.spectrum, exponents, strict=True)]
        signal = sum(signals)
        slope = sum(p * line for p, line in zip(self.photoelectric, signals, strict=True)) / signal
        return least - jnp.log(signal) + slope * (photoelectric - absorbing)

    def line_integrals(self, measured: RaysLike, hardening: ArrayLike, excess: RaysLike | float = 0.0) -> Rays:
        """Invert the model: C + P, which the reference beam would measure if it did not harden.

        One measurement cannot give both C and P. So P = h (C + P) + excess is taken as known.

        Args:
            measured: y.
            hardening: h of the main material.
            excess: By how much P exceeds what it would be if all along the ray were that material.
        """

        def residual(total: Rays) -> Rays:
            photoelectric = hardening * total + excess
            return self.log_attenuation(total - photoelectric, photoelectric) - measured

        def newton_step(_: int, total: Rays) -> Rays:
            value, slope = jax.jvp(residual, (total,), (jnp.ones_like(total),))
            return (total - value / slope).astype(total.dtype)

        return jax.lax.fori_loop(0, _NEWTON_STEPS, newton_step, jnp.asarray(measured) * 1.0)
