"""How much each ray can be trusted, and how stiff that makes a data term."""

import numpy as np

from jbhc._core.scan import Scan
from jbhc._methods.base import Job
from jbhc._util.arrays import HostSinogram
from jbhc._util.errors import InputError
from jbhc.prepare.air import noise_level

_MOST_COUNTS = 1e6  # beyond this the model's own errors outweigh the noise


def open_beam_counts(scan: Scan) -> float:
    """As stated, or else the number of photons that would explain the scan's noise."""
    if scan.open_beam_counts:
        return scan.open_beam_counts
    amplitude = noise_level(2 * np.exp(-scan.sample[:: max(1, len(scan.sample) // 64)] / 2))  # 1 / sqrt(counts)
    return 1 / max(amplitude**2, 1 / _MOST_COUNTS)


def statistical_weights(scan: Scan, electronic_noise: float = 0.0) -> HostSinogram:
    """Jin, Bouman and Sauer's (35): counts^2 / (counts + the variance of the electronic noise)."""
    if not electronic_noise >= 0:
        raise InputError(f"electronic_noise is {electronic_noise}; give a standard deviation in photons.")
    counts = open_beam_counts(scan) * np.exp(-np.clip(scan.sinogram, 0, 60))
    return counts**2 / (counts + electronic_noise**2 + 1e-30)


def stiffness(job: Job, weights: HostSinogram) -> float:
    """The second derivative of a weighted least-squares term with respect to a typical pixel of the part."""
    geometry, pixel = job.scan.geometry, job.grid.pixel_size
    shadow = np.maximum(job.measured, 0)
    typical = np.exp(np.sum(shadow * np.log(weights + 1e-30)) / shadow.sum())
    rays = (pixel / geometry.axis_pitch) ** (job.measured.ndim - 1)
    return float(geometry.views * rays * pixel**2 * typical)


def image_noise(job: Job, weights: HostSinogram) -> float:
    """Roughly the standard deviation of a pixel of the FBP, in 1/mm."""
    return 1 / np.sqrt(stiffness(job, weights))
