"""The mass-attenuation model for several materials."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from jbhc._util.arrays import Rays, VectorLike
from jbhc.models.spectral import photon_energy


def shared_spectrum(
    paths: Float[ArrayLike, "material *ray"],
    spectrum: Float[ArrayLike, " bin"],
    grid: Float[ArrayLike, " bin"],
    strengths: Float[ArrayLike, " material"],
    hardening: Float[ArrayLike, " material"],
) -> Rays:
    """y = -ln sum_j I_j exp(-sum_m a_m (1 + h_m (k_j - 1)) L_m).

    Away from K-edges every attenuation curve is nearly a mix of the same two functions of energy, so one
    spectrum serves all materials. The model is rising and concave by construction, so it extrapolates.

    Args:
        paths: L, each ray's length in each material, in mm.
        spectrum, grid: I and k. The grid is scaled here so that its mean under the spectrum is 1.
        strengths: a, each material's attenuation in 1/mm for the beam as it leaves the tube.
        hardening: h from 0 to 1, the share of each material's attenuation that varies with energy.
    """
    weights, grid = jnp.asarray(spectrum), jnp.asarray(grid)
    relative = grid * weights.sum() / jnp.sum(weights * grid) - 1
    return photon_energy(paths, weights, jnp.asarray(strengths)[:, None] * (1 + jnp.outer(hardening, relative)))


class SharedSpectrum(eqx.Module):
    """`shared_spectrum` with its parameters.

    For data that have already been through a correction, `outer` holds (c2, c3, ...) of the polynomial
    y + c2 y^2 + c3 y^3 + ... that follows the model.
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)
    strengths: VectorLike = eqx.field(converter=jnp.asarray)
    hardening: VectorLike = eqx.field(converter=jnp.asarray)
    outer: VectorLike = eqx.field(converter=jnp.asarray, default_factory=lambda: jnp.zeros(0))

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        y = shared_spectrum(paths, self.spectrum, self.grid, self.strengths, self.hardening)
        return sum((c * y**power for power, c in enumerate(jnp.asarray(self.outer, y.dtype), 2)), y)
