"""What `auto` fits: a tube's spectrum, each band's attenuation, and stray signal, in parameters of order 1."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage

from jbhc._util.arrays import Flag, HostSinogram, Rays, Scalar, Sinogram
from jbhc.models import Glare, PhotoCompton, Scatter

BandPaths = Float[Array, "band view *row column"]

# Photon energies over the tube's voltage. Eight lines follow simulated tubes of 70 to 200 kV to 0.5% of the
# hardening, and five lines to 1%.
_ENERGIES = np.geomspace(0.11, 0.88, 8)
_CUT_OFF = 0.17  # the energy at which a usual filter passes 1 / e
_SHAPES = np.cos(np.pi * np.outer([1, 2, 3], (np.arange(len(_ENERGIES)) + 0.5) / len(_ENERGIES)))
_PHOTOELECTRIC_POWER, _COMPTON_POWER = -2.8, -0.3  # of the energy, from 30 to 200 keV

_GLARE_WIDTHS = np.array([0.015, 0.05, 0.2])  # of the detector's width
_SCATTER_WIDTHS = np.array([0.04, 0.12, 0.3])
HALOS = len(_GLARE_WIDTHS) + len(_SCATTER_WIDTHS)

# What a unit of each parameter is worth: about how far real scanners differ from the usual one.
_LOG_CUT_OFF, _LOG_LINE, _LOG_POWER, _PRECORRECTION, _STRAY = 0.4, 0.4, 0.2, 0.1, 0.03


class Parameters(eqx.Module):
    """The unknowns. The first five are 0 for a usual tube and a clean detector.

    Attributes:
        stray: The square root of each halo's amount, which keeps that from being negative.
        strengths: By how much each band's true grey exceeds its present one, as a share.
        hardening: The logit of each band's photoelectric share.
    """

    filtration: Scalar
    spectrum_shape: Float[Array, " shape"]
    compton_power: Scalar
    precorrection: Scalar
    stray: Float[Array, " halo"]
    strengths: Float[Array, " band"]
    hardening: Float[Array, " band"]

    @classmethod
    def usual(cls, bands: int) -> "Parameters":
        shapes: list[Any] = [(), len(_SHAPES), (), (), HALOS, bands, bands]
        return cls(*jax.device_put([np.zeros(shape, np.float32) for shape in shapes]))


class Precorrected(eqx.Module):
    """y + k y^2 of another model: data that the scanner's software has already corrected for one material."""

    model: PhotoCompton
    coefficient: Scalar

    def bent(self, primary: Rays) -> Rays:
        return primary + self.coefficient * primary**2

    def unbent(self, measured: Rays) -> Rays:
        return 2 * measured / (1 + jnp.sqrt(jnp.maximum(1 + 4 * self.coefficient * measured, 0.01)))

    def __call__(self, paths: Float[Array, "material *ray"]) -> Rays:
        return self.bent(self.model(paths))


def _reference_beam(spectrum: Array, attenuation: Array, log_attenuation: Scalar) -> Float[Array, " line"]:
    """The spectrum behind as much of a material as gives this log attenuation."""

    def transmitted(depth: Scalar) -> Float[Array, " line"]:
        return spectrum * jnp.exp(-depth * (attenuation - attenuation[-1]))

    def newton_step(_: int, depth: Scalar) -> Scalar:
        def reading(depth: Scalar) -> Scalar:
            return depth * attenuation[-1] - jnp.log(transmitted(depth).sum())

        value, slope = jax.jvp(reading, (depth,), (jnp.ones_like(depth),))
        return depth + (log_attenuation - value) / slope

    beam = transmitted(jax.lax.fori_loop(0, 6, newton_step, jnp.zeros((), spectrum.dtype)))
    return beam / beam.sum()


class BandModel(eqx.Module):
    """Measured log attenuation, from the line integrals of each band of an image.

    Attributes:
        free: What is fitted.
        masses: Each band's share of the image's sum.
        host: The band of the main material.
        reference: The log attenuation of the ray behind which the beam is the reference beam.
        halos: The blurs of the measurements that glare and scatter are made of.
        several, has_stray, precorrected: Whether bands harden differently, whether there is stray signal, and whether
            the data were precorrected. As arrays they let every variant share one compiled fit.
    """

    free: Parameters
    masses: Float[Array, " band"]
    host: Int[Array, ""]
    reference: Scalar
    halos: Float[Array, "halo view *row column"]
    several: Flag
    has_stray: Flag
    precorrected: Flag

    def changed(self, **fields: Any) -> "BandModel":
        """A copy with other fields, or other fields of `free`. Arrays must be given in NumPy's types."""
        fields = jax.device_put(fields)
        free = {name: fields.pop(name) for name in list(fields) if name in vars(self.free)}
        return replace(self, free=replace(self.free, **free), **fields)

    def hardening_logits(self) -> Float[Array, " band"]:
        return jnp.where(self.several, self.free.hardening, self.free.hardening[self.host])

    @eqx.filter_jit
    def primary(self) -> Precorrected:
        """The model without stray signal.

        The spectrum is Kramers' law behind a filter, I ~ E (1 - E) exp(-(cut-off / E)^3), times a smooth factor that
        takes up characteristic lines, the detector's response and K-edges.
        """
        free = self.free
        energies = jnp.asarray(_ENERGIES, free.filtration.dtype)
        cut_off = _CUT_OFF * jnp.exp(_LOG_CUT_OFF * free.filtration)
        log_spectrum = jnp.log(energies * (1 - energies)) - (cut_off / energies) ** 3
        spectrum = jax.nn.softmax(log_spectrum + _LOG_LINE * free.spectrum_shape @ _SHAPES.astype(energies.dtype))
        powers = jnp.array([_COMPTON_POWER * jnp.exp(_LOG_POWER * free.compton_power), _PHOTOELECTRIC_POWER])
        hardening = jax.nn.sigmoid(self.hardening_logits())
        mixture = jnp.array([1 - self.masses @ hardening, self.masses @ hardening])

        def normalised(_: int, effects: Float[Array, "2 line"]) -> Float[Array, "2 line"]:
            return effects / (effects @ _reference_beam(spectrum, mixture @ effects, self.reference))[:, None]

        # The mixture's attenuation depends on the normalisation, so that is repeated. Any beam near it will do.
        effects = jax.lax.fori_loop(0, 2, normalised, (energies / energies[len(energies) // 2]) ** powers[:, None])
        model = PhotoCompton(spectrum, effects[0], effects[1], 1 + free.strengths, hardening)
        return Precorrected(model, self.precorrected * _PRECORRECTION * free.precorrection / self.reference)

    def __call__(self, paths: BandPaths) -> Sinogram:
        amounts = self.has_stray * _STRAY * self.free.stray**2
        direct = 1 - amounts[: len(_GLARE_WIDTHS)].sum()
        primary = self.primary()(paths)
        stray_over_primary = jnp.tensordot(amounts, self.halos, 1) * jnp.exp(jnp.minimum(primary, 30))
        return primary - jnp.log(direct + stray_over_primary)

    def stray_models(self, width: float) -> tuple[Glare | None, Scatter | None]:
        """For a detector that is so many cells wide. One that amounts to under 0.01% of the signal is None."""
        amounts = bool(self.has_stray) * _STRAY * np.asarray(self.free.stray) ** 2
        glare, scatter = np.split(amounts, [len(_GLARE_WIDTHS)])
        return (
            Glare(glare, (_GLARE_WIDTHS * width).astype(np.float32)) if glare.sum() > 1e-4 else None,
            Scatter(scatter, (_SCATTER_WIDTHS * width).astype(np.float32)) if scatter.sum() > 1e-4 else None,
        )


def halos_of(measured: HostSinogram, width: float) -> Float[np.ndarray, "halo view *row column"]:
    """`BandModel.halos`, for a detector that is so many of these cells wide."""
    sources = (np.exp(-measured), _GLARE_WIDTHS), (measured * np.exp(1 - measured), _SCATTER_WIDTHS)
    axes = range(1, measured.ndim)
    halos = [ndimage.gaussian_filter(source, part * width, axes=axes) for source, parts in sources for part in parts]
    return np.maximum(halos, 0)
