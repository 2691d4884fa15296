"""Photons that the part scatters onto the detector."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jbhc._util.arrays import Sinogram, SinogramLike, VectorLike
from jbhc.models.glare import less_stray
from jbhc.models.halos import summed_halos

_FIXED_POINT_STEPS = 12  # each cuts the error by about ten times the amounts' sum


class Scatter(eqx.Module):
    """The measured transmission is T = T_primary + sum_i s_i blur_i(-e T ln T).

    A ray scatters in proportion to the matter that it meets, -ln T, and what it scatters must get out, T. The
    factor e makes that product peak at 1. Air scatters nothing, which is how this differs from `Glare`.

    Attributes:
        amounts: s, the most that each blur adds, as a share of the open beam.
        widths: The standard deviations of the Gaussian blurs, in detector cells.
    """

    amounts: VectorLike = eqx.field(converter=jnp.asarray)
    widths: VectorLike = eqx.field(converter=jnp.asarray)

    def binned(self, factor: float) -> "Scatter":
        """The same scatter, on a detector whose cells are so many times as wide."""
        return Scatter(self.amounts, np.asarray(self.widths) / np.float32(factor))

    @eqx.filter_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """The transmission that is scatter, from log attenuation. It is smooth, so a coarse scan gives it too."""
        return jax.lax.map(
            lambda view: summed_halos(self.amounts, self.widths, view * jnp.exp(1 - view)), jnp.asarray(measured)
        )

    @eqx.filter_jit
    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add scatter to log attenuation."""

        def add(_: int, measured: Sinogram) -> Sinogram:
            return -jnp.log(jnp.exp(-primary) + jnp.maximum(self.stray(measured), 0))

        return jax.lax.fori_loop(0, _FIXED_POINT_STEPS, add, jnp.asarray(primary))

    def remove(self, measured: SinogramLike) -> Sinogram:
        """The inverse of adding scatter."""
        return jnp.asarray(less_stray(0.0, measured, self.stray(measured)))
