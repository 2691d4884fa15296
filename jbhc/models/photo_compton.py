"""Beer's law for any number of materials, each a mix of Compton scattering and photoelectric absorption."""

from functools import reduce

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, RaysLike, VectorLike
from jbhc.models.inversion import root
from jbhc.models.signal import continued_log, signals_by_bin

# Newton's method cannot overshoot twice on a concave curve. From the measured value it is at float32's precision
# after six steps, on curves whose slope falls by a factor of up to 100.
_NEWTON_STEPS = 7


class PhotoCompton(eqx.Module):
    """The two-effect model of Alvarez and Macovski (1976), under one spectrum.

        y = -ln sum_j I_j exp(-c_j C - p_j P),    C = sum_m a_m (1 - h_m) L_m,    P = sum_m a_m h_m L_m

    L_m is a ray's length in material m, in mm. With I, c, p and a positive and h from 0 to 1, y is increasing and
    concave in every length. Below P = 0, which only noise and ringing reach, it goes on straight.

    Attributes:
        spectrum: I, each line's share of the open-beam signal, shape (bin,). They sum to 1.
        compton: c, the Compton attenuation at each line over that of a reference beam, shape (bin,).
        photoelectric: p, likewise for photoelectric absorption.
        strengths: a, each material's attenuation for the reference beam in 1/mm, shape (material,).
        hardening: h, the share of that which is photoelectric, shape (material,).
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    compton: VectorLike = eqx.field(converter=jnp.asarray)
    photoelectric: VectorLike = eqx.field(converter=jnp.asarray)
    strengths: VectorLike = eqx.field(converter=jnp.asarray)
    hardening: VectorLike = eqx.field(converter=jnp.asarray)

    @property
    def material_count(self) -> int:
        return len(self.strengths)

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        """The log attenuation of rays with these lengths L, in mm, in each material."""
        lengths = jnp.asarray(paths) * 1.0  # integers become floats
        compton_per_mm = self.strengths * (1 - self.hardening)
        photoelectric_per_mm = self.strengths * self.hardening
        effects_per_mm = jnp.stack([compton_per_mm, photoelectric_per_mm]).astype(lengths.dtype)
        compton, photoelectric = jnp.tensordot(effects_per_mm, lengths, axes=1, precision="highest")
        return self.log_attenuation(compton, photoelectric)

    def log_attenuation(self, compton: Rays, photoelectric: Rays) -> Rays:
        """y from the line integrals of the two effects.

        Args:
            compton: C, of any shape.
            photoelectric: P, of the same shape.

        Returns:
            y, of that shape.
        """
        clipped_photoelectric = jnp.where(photoelectric > 0, photoelectric, 0)

        lines = zip(self.compton, self.photoelectric, strict=True)
        least, signals = signals_by_bin(self.spectrum, [c * compton + p * clipped_photoelectric for c, p in lines])

        # dy/dP, which is the mean of p over the transmitted spectrum, carries y on below P = 0.
        weighted_signal = reduce(jnp.add, map(jnp.multiply, self.photoelectric, signals))
        moment = weighted_signal * (photoelectric - clipped_photoelectric)
        return continued_log(least, reduce(jnp.add, signals), moment)

    def line_integrals(self, measured: RaysLike, hardening: ArrayLike, excess: RaysLike | float = 0.0) -> Rays:
        """Invert the model, ray by ray, by Newton's method.

        One measurement cannot give both C and P. So P = h (C + P) + excess is taken as known.

        Args:
            measured: y, log attenuation of any shape.
            hardening: h of the main material.
            excess: By how much P exceeds what it would be if all along the ray were that material. It is one number,
                or one for each ray.

        Returns:
            C + P, which the reference beam would measure if it did not harden, in the shape of `measured`.
        """

        def residual(total: Rays) -> Rays:
            photoelectric = hardening * total + excess
            compton = total - photoelectric
            return self.log_attenuation(compton, photoelectric) - measured

        return root(residual, jnp.asarray(measured) * 1.0, _NEWTON_STEPS)  # integers become floats
