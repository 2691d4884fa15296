"""Photons that the part scatters onto the detector."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc._util.arrays import Sinogram, SinogramLike, VectorLike
from jbhc._util.programs import kept_jit
from jbhc.models.glare import less_stray
from jbhc.models.halos import View, each_halo, summed_halos
from jbhc.models.signal import with_stray

# Each step multiplies the error by about ten times the sum of the amounts. The count trades that error against time.
FIXED_POINT_STEPS = 12


def _source(view: View) -> View:
    """-e T ln T."""
    return view * jnp.exp(1 - view)


class Scatter(eqx.Module):
    """Scatter from the part, as wide blurs of where it arises.

        T = T_primary + sum_i s_i blur_i(-e T ln T)

    T is the measured transmission, and T_primary what it would be without scatter. A ray scatters in proportion to
    the matter that it meets, -ln T, and what it scatters must get out, T. Euler's number e makes that product peak
    at 1. Air scatters nothing, which is how this differs from `Glare`.

    The methods take and return sinograms of shape (view, column) or (view, row, column).

    Attributes:
        amounts: s, the most that each blur adds as a share of the open beam, shape (blur,).
        widths: The standard deviation of each Gaussian blur in detector cells, shape (blur,).
    """

    amounts: VectorLike = eqx.field(converter=jnp.asarray)
    widths: VectorLike = eqx.field(converter=jnp.asarray)

    def binned(self, factor: float) -> "Scatter":
        """The same scatter, on a detector whose cells are `factor` times as wide."""
        return Scatter(self.amounts, np.asarray(self.widths) / np.float32(factor))

    def halos(self, view: View) -> Float[Array, "blur *row column"]:
        """blur_i(-e T ln T) for each i, from the measured log attenuation of one view."""
        return each_halo(self.widths, _source(view))

    @kept_jit
    def stray(self, measured: SinogramLike) -> Sinogram:
        """sum_i s_i blur_i(-e T ln T), the transmission that is scatter, from the measured log attenuation.

        It is smooth, so a coarse scan gives it too.
        """

        def stray_in_view(view: View) -> View:
            return summed_halos(self.amounts, self.widths, _source(view))

        return jax.lax.map(stray_in_view, jnp.asarray(measured))

    @kept_jit
    def __call__(self, primary: SinogramLike) -> Sinogram:
        """Add scatter: the measured log attenuation, from the primary beam's.

        T stands on both sides of the class's equation, so it is found by fixed-point iteration from T_primary.
        """

        start = jnp.asarray(primary)

        def fixed_point_step(_: int, measured: Sinogram) -> Sinogram:
            return with_stray(start, 1.0, self.stray(measured))

        return jax.lax.fori_loop(0, FIXED_POINT_STEPS, fixed_point_step, start)

    def remove(self, measured: SinogramLike) -> Sinogram:
        """The primary beam's log attenuation, from the measured one. Each ray keeps at least 5% of its signal."""
        return jnp.asarray(less_stray(0.0, measured, self.stray(measured)))
