"""The family of models that `auto` fits, in parameters that need no bounds."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc.arrays import Scalar, Sinogram
from jbhc.models import SharedSpectrum

Paths = Float[Array, "material view *row column"] | Float[np.ndarray, "material view *row column"]

# Four lines whose weights and attenuations are both free act as a quadrature of any spectrum, K-edges included.
_LINES = np.log([[0.3, 0.4, 0.25, 0.05], [0.5, 0.8, 1.4, 3.2]])
GLARE_WIDTHS = np.array([0.015, 0.04, 0.11, 0.3])  # of the detector's width


class Parameters(eqx.Module):
    lines: Float[Array, "2 bin"]  # logarithms of the weights and attenuations
    strengths: Float[Array, " material"]  # logarithms
    hardening: Float[Array, " material"]  # logits
    outer: Float[Array, "2"]
    glare: Float[Array, " blur"]  # logits, against the primary beam
    resolution: Scalar  # the logarithm of the detector's blur, in columns

    @classmethod
    def usual(cls, materials: int) -> "Parameters":
        values = _LINES, np.full(materials, 0.25), np.linspace(0, 1.5, materials), np.zeros(2), np.full(4, -4.5), -0.5
        return cls(*(jnp.asarray(value, jnp.float32) for value in values))


class Candidate(eqx.Module):
    """A model of one plane's measurements. Its paths are line integrals of each material's grey level.

    `hardens` and `glares` are 0 or 1; as arrays, they let all candidates share one compiled fit.
    """

    free: Parameters
    hardens: Scalar
    glares: Scalar
    peak: Scalar
    halos: Float[Array, "blur view column"]

    def switched(self, hardens: bool, glares: bool) -> "Candidate":
        switches = jax.device_put(np.float32(hardens)), jax.device_put(np.float32(glares))
        return Candidate(self.free, switches[0], switches[1], self.peak, self.halos)

    @eqx.filter_jit
    def primary(self) -> SharedSpectrum:
        """The model without glare. One material needs neither a hardening share nor an outer curve."""
        free, several = self.free, len(self.free.strengths) > 1
        spectrum, grid = jnp.exp(free.lines)
        hardening = jax.nn.sigmoid(free.hardening) if several else jnp.ones_like(free.hardening)
        outer = free.outer / self.peak ** jnp.array([1, 2], jnp.int32) if several else free.outer[:0]
        return SharedSpectrum(spectrum, grid, jnp.exp(free.strengths), self.hardens * hardening, self.hardens * outer)

    @eqx.filter_jit
    def amounts(self) -> Float[Array, " blur"]:
        return self.glares * jnp.exp(self.free.glare) / (1 + jnp.exp(self.free.glare).sum())

    def sharp(self, paths: Paths) -> Sinogram:
        """What a detector of perfect resolution would read."""
        primary, amounts = self.primary()(paths), self.amounts()
        return primary - jnp.log(
            1 - amounts.sum() + jnp.tensordot(amounts, self.halos, 1) * jnp.exp(jnp.minimum(primary, 30))
        )

    def __call__(self, paths: Paths) -> Sinogram:
        """The detector's blur is fitted so that glare need not stand in for it. It is never removed."""
        sharp = self.sharp(paths)
        columns = sharp.shape[-1]
        square = (2 * jnp.pi * jnp.fft.rfftfreq(columns, dtype=sharp.dtype)) ** 2
        return jnp.fft.irfft(jnp.fft.rfft(sharp) / (1 + square * jnp.exp(2 * self.free.resolution) / 2), columns)
