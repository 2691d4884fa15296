"""From a fitted model to corrected projections."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jbhc.arrays import HostRays, HostSinogram, HostVector, Rays
from jbhc.methods.auto.candidate import Paths
from jbhc.methods.linearisation import Linearised, linearise, matching_scale
from jbhc.models import MassAttenuation, SharedSpectrum

_NEWTON_STEPS, _RAYS_AT_ONCE = 3, 2**15


class Corrected(NamedTuple):
    """`levels` are the grey values, in the corrected image, of a unit of each of the model's paths."""

    sinogram: HostSinogram
    levels: HostVector


@eqx.filter_jit
def _slopes(model: SharedSpectrum, paths: Paths) -> Float[Array, " material"]:
    """Each material's attenuation for the beam behind a typical ray: the corrected image's grey levels."""
    rays = paths.reshape(len(paths), -1)
    return jax.grad(model)(rays @ rays.sum(0) / rays.sum())


@eqx.filter_jit
def _straightened(
    model: SharedSpectrum, slopes: HostVector, paths: HostRays, measured: HostRays, host: np.integer
) -> Rays:
    lengths = jnp.maximum(paths, 0)
    along = jnp.zeros_like(lengths).at[host].set(1)

    def newton(_: int, extra: Rays) -> Rays:
        # Below zero length the model goes on straight, so that noise in air is not rectified.
        here = lengths + along * extra
        value, slope = jax.jvp(model, (jnp.maximum(here, 0),), (along,))
        return (
            extra
            + (measured - value) / jnp.maximum(slope, 0.05 * jnp.asarray(slopes)[host])
            - jnp.minimum(here[host], 0)
        )

    extra = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(measured))
    return jnp.tensordot(slopes, lengths + along * extra, 1)


@dataclass(frozen=True, eq=False)
class Straightening:
    """Keep the other materials' paths, and solve each ray for its path in the host.

    Adding the model's linear part less the model would leave pores and faint patches with the low contrast
    that the hardened beam gave them. Solving restores it.
    """

    model: SharedSpectrum
    slopes: HostVector
    host: int
    scale: float = 1.0

    @property
    def levels(self) -> HostVector:
        return self.slopes * self.scale

    def __call__(self, measured: HostRays, *paths: HostRays) -> HostRays:
        rays = np.zeros((1 + len(paths), measured.size + -measured.size % _RAYS_AT_ONCE), np.float32)
        for line, values in zip(rays, (measured, *paths), strict=True):
            line[: measured.size] = values.ravel()
        parts = [
            _straightened(self.model, self.slopes, part[1:], part[0], np.int32(self.host))
            for part in np.split(rays, rays.shape[1] // _RAYS_AT_ONCE, axis=1)
        ]
        return np.concatenate(parts)[: measured.size].reshape(measured.shape) * np.float32(self.scale)


def one_material(model: SharedSpectrum, measured: HostSinogram, match: HostSinogram | None = None) -> Linearised:
    """Invert the curve. The segmentation has shaped it, but does not reach the image."""
    spectrum, grid = np.asarray(model.spectrum), np.asarray(model.grid)
    strength, hardening = np.asarray(model.strengths)[0], np.asarray(model.hardening)[0]
    attenuation = strength * (1 + hardening * (grid / np.average(grid, weights=spectrum) - 1))
    return linearise(MassAttenuation(spectrum, attenuation), measured, match)


def several_materials(
    model: SharedSpectrum, paths: Paths, host: int, measured: HostSinogram
) -> tuple[Corrected, Straightening]:
    straightening = Straightening(model, np.asarray(_slopes(model, paths)), host)
    corrected = straightening(measured, *np.asarray(paths))
    straightening = replace(straightening, scale=matching_scale(corrected, measured))
    return Corrected(corrected * np.float32(straightening.scale), straightening.levels), straightening


def corrected_by(model: SharedSpectrum, paths: Paths, host: int, measured: HostSinogram) -> Corrected:
    if len(paths) > 1:
        return several_materials(model, paths, host, measured)[0]
    curve, _, scale = one_material(model, measured)
    return Corrected(curve(measured), np.array([scale]))
