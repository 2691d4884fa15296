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
    """Beer's law for several unknown materials under one spectrum.

        y = -ln sum_j I_j exp(-sum_m mu_mj L_m),    mu_mj = a_m (1 + h_m (k_j - 1))

    Away from K-edges every attenuation curve is nearly a mix of the same two functions of energy, so one
    spectrum serves all materials. The model is rising and concave by construction, so it extrapolates.

    Args:
        paths: L, each ray's length in each material in mm, shape (material, *ray).
        spectrum: I, each bin's share of the open-beam signal, shape (bin,).
        grid: k, how the energy-dependent part of the attenuation varies over the bins, shape (bin,). It is scaled
            here so that its mean under the spectrum is 1.
        strengths: a, each material's attenuation in 1/mm for the beam as it leaves the tube, shape (material,).
        hardening: h from 0 to 1, the share of each material's attenuation that varies with energy, shape (material,).

    Returns:
        y, the log attenuation, shape (*ray,).
    """
    weights = jnp.asarray(spectrum)
    grid = jnp.asarray(grid)
    scaled_grid = grid * weights.sum() / jnp.sum(weights * grid)
    variation = scaled_grid - 1
    attenuation = jnp.asarray(strengths)[:, None] * (1 + jnp.outer(hardening, variation))
    return photon_energy(paths, weights, attenuation)


class SharedSpectrum(eqx.Module):
    """`shared_spectrum` with its parameters, and a polynomial after it for data that have already been corrected.

        y + c2 y^2 + c3 y^3 + ...,    y = shared_spectrum(L, I, k, a, h)

    Attributes:
        spectrum: I, each bin's share of the open-beam signal, shape (bin,).
        grid: k, how the energy-dependent part of the attenuation varies over the bins, shape (bin,).
        strengths: a, each material's attenuation in 1/mm for the beam as it leaves the tube, shape (material,).
        hardening: h from 0 to 1, the share of each material's attenuation that varies with energy, shape (material,).
        outer: (c2, c3, ...); empty by default.
    """

    spectrum: VectorLike = eqx.field(converter=jnp.asarray)
    grid: VectorLike = eqx.field(converter=jnp.asarray)
    strengths: VectorLike = eqx.field(converter=jnp.asarray)
    hardening: VectorLike = eqx.field(converter=jnp.asarray)
    outer: VectorLike = eqx.field(converter=jnp.asarray, default_factory=lambda: jnp.zeros(0))

    def __call__(self, paths: Float[ArrayLike, "material *ray"]) -> Rays:
        """The log attenuation of rays with these lengths L, in mm, in each material."""
        uncorrected = shared_spectrum(paths, self.spectrum, self.grid, self.strengths, self.hardening)
        coefficients = jnp.asarray(self.outer, uncorrected.dtype)
        corrected = uncorrected
        for power, coefficient in enumerate(coefficients, start=2):
            corrected = corrected + coefficient * uncorrected**power
        return corrected
