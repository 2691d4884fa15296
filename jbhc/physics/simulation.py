"""Polychromatic scans of phantoms."""

import jax
import numpy as np

from jbhc._core.geometry import Geometry
from jbhc._core.scan import Scan
from jbhc._util.errors import InputError
from jbhc.models import photon_energy
from jbhc.physics.phantom import Phantom
from jbhc.physics.spectra import Spectrum

_RAYS_AT_ONCE = 2**16
_LEAST_COUNT = 0.5  # what a starved ray reads, so that its logarithm is finite
_log_attenuation = jax.jit(photon_energy)


def simulate(
    phantom: Phantom,
    geometry: Geometry,
    spectrum: Spectrum,
    *,
    open_beam_counts: float | None = None,
    electronic_noise: float = 0.0,
    sub_rays: int = 3,
    seed: int = 0,
) -> Scan:
    """Scan a phantom along its own chords.

    Args:
        open_beam_counts: Photons a ray in air, for Poisson noise; None for no noise.
        electronic_noise: The standard deviation of added Gaussian noise, in photons.
        sub_rays: Rays across each detector column, averaged in transmission.
        seed: Of the noise.
    """
    if not phantom.parts:
        raise InputError("The phantom is empty; add a part to it.")
    if electronic_noise and open_beam_counts is None:
        raise InputError("Electronic noise is measured in photons, so it needs `open_beam_counts` as well.")
    attenuation = np.array([material.attenuation(spectrum.kev) for material in phantom.materials])
    shifts = (np.arange(sub_rays) + 0.5) / sub_rays - 0.5
    step = max(1, _RAYS_AT_ONCE // (geometry.rows * geometry.columns))
    rng = np.random.default_rng(seed)
    sinogram = np.empty(geometry.shape, np.float32)
    for first in range(0, geometry.views, step):
        views, signal = geometry.replace(angles_deg=geometry.angles_deg[first : first + step]), np.zeros(())
        for shift in shifts:
            lengths = phantom.lengths(views.replace(axis_column=geometry.axis_column + shift))
            depth = np.asarray(_log_attenuation(lengths, spectrum.weights, attenuation), float)
            signal = signal + np.exp(-depth) / sub_rays
        if open_beam_counts is not None:
            read = rng.poisson(open_beam_counts * signal) + rng.normal(0, electronic_noise, signal.shape)
            signal = np.maximum(read, _LEAST_COUNT) / open_beam_counts
        sinogram[first : first + step] = -np.log(np.maximum(signal, np.finfo(float).tiny))
    return Scan(sinogram, geometry, open_beam_counts, name="simulated scan")
