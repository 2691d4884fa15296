"""From a fitted model to corrected projections."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc.arrays import HostSinogram, HostVector, Rays, Scalar
from jbhc.curves import Curve
from jbhc.methods.auto.candidate import Paths
from jbhc.methods.linearisation import linearise, matching_scale
from jbhc.models import MassAttenuation, SharedSpectrum

_NEWTON_STEPS = 3


class Corrected(NamedTuple):
    """`levels` are the grey values, in the corrected image, of a unit of each of the model's paths."""

    sinogram: HostSinogram
    levels: HostVector
    curve: Curve | None = None
    model: MassAttenuation | None = None


@eqx.filter_jit
def _slopes(model: SharedSpectrum, paths: Paths) -> Float[Array, " material"]:
    """Each material's attenuation for the beam behind a typical ray: the corrected image's grey levels."""
    rays = paths.reshape(len(paths), -1)
    return jax.grad(model)(rays @ rays.sum(0) / rays.sum())


@eqx.filter_jit
def _straightened(model: SharedSpectrum, slopes: Array, paths: Paths, measured: Rays, host: Scalar) -> Rays:
    def view(pair: tuple[Float[Array, "material *ray"], Rays]) -> Rays:
        lengths, target = jnp.maximum(pair[0], 0), pair[1]
        along, extra = jnp.zeros_like(lengths).at[host].set(1), jnp.zeros_like(target)
        for _ in range(_NEWTON_STEPS):
            # Below zero length the model goes on straight, so that noise in air is not rectified.
            here = lengths + along * extra
            value, slope = jax.jvp(model, (jnp.maximum(here, 0),), (along,))
            slope = jnp.maximum(slope, 0.05 * slopes[host])
            extra += (target - value) / slope - jnp.minimum(here[host], 0)
        return jnp.tensordot(slopes, lengths + along * extra, 1)

    return jax.lax.map(view, (paths.swapaxes(0, 1), measured))


def one_material(model: SharedSpectrum, measured: HostSinogram, match: HostSinogram | None = None) -> Corrected:
    """Invert the curve. The segmentation has shaped it, but does not reach the image."""
    spectrum, grid = np.asarray(model.spectrum), np.asarray(model.grid)
    attenuation = float(model.strengths[0]) * (
        1 + float(model.hardening[0]) * (grid / np.average(grid, weights=spectrum) - 1)
    )
    corrected, curve, scaled, scale = linearise(MassAttenuation(spectrum, attenuation), measured, match)
    return Corrected(corrected, np.array([scale]), curve, scaled)


def several_materials(model: SharedSpectrum, paths: Paths, host: int, measured: HostSinogram) -> Corrected:
    """Keep the other materials' paths, and solve each ray for its path in the host.

    Adding the model's linear part less the model would leave pores and faint patches with the low contrast
    that the hardened beam gave them. Solving restores it.
    """
    slopes = _slopes(model, paths)
    corrected = np.asarray(_straightened(model, slopes, paths, jnp.asarray(measured), jnp.array(host)))
    scale = matching_scale(corrected, measured)
    return Corrected(corrected * scale, np.asarray(slopes) * scale)
