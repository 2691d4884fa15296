"""How much each ray can be trusted, and how stiff that makes a data term."""

import numpy as np

from jbhc._core.scan import Scan
from jbhc._methods.base import Job
from jbhc._util.arrays import NumpySinogram
from jbhc._util.errors import InputError
from jbhc.prepare.air import noise_level

TINY = 1e-30  # keeps a quotient or a logarithm finite for a ray with no photons; float32 can hold it and its inverse

_MOST_COUNTS = 1e6  # photons per ray; a chosen cap, beyond which the model's own errors outweigh the noise
_NOISE_VIEWS = 64  # about so many views are enough for a median of the noise; a chosen value
_MOST_ATTENUATION = 60  # no photon gets through so much, and float32 still holds exp(-60)


def open_beam_counts(scan: Scan) -> float:
    """The photons per ray in the open beam: as stated, or else the number that would explain the scan's noise.

    Twice the root of a Poisson count has a standard deviation of about 1, whatever its mean. So with N photons in the
    open beam, twice the root of the transmission has one of 1 / sqrt(N) on every ray.

    Args:
        scan: Such as `job.scan`.

    Returns:
        The scan's own `open_beam_counts`, or else the estimate, which is at most a million.
    """
    if scan.open_beam_counts:
        return scan.open_beam_counts
    view_stride = max(1, len(scan.sample) // _NOISE_VIEWS)
    standard_deviation = noise_level(2 * np.exp(-scan.sample[::view_stride] / 2))
    return 1 / max(standard_deviation**2, 1 / _MOST_COUNTS)


def statistical_weights(scan: Scan, electronic_noise: float = 0.0) -> NumpySinogram:
    """w = n^2 / (n + sigma^2), the inverse variance of each ray's log attenuation: Jin, Bouman and Sauer's (35).

    Args:
        scan: Such as `job.scan`. Its log attenuation gives the n photons that each ray counted.
        electronic_noise: sigma, a standard deviation in photons.

    Returns:
        The weights for `WeightedLeastSquares`, in the sinogram's shape.

    Raises:
        InputError: If `electronic_noise` is negative.
    """
    if not electronic_noise >= 0:
        raise InputError(f"electronic_noise is {electronic_noise}; give a standard deviation in photons.")
    counts = open_beam_counts(scan) * np.exp(-np.clip(scan.sinogram, 0, _MOST_ATTENUATION))
    return counts**2 / (counts + electronic_noise**2 + TINY)


def stiffness(job: Job, weights: NumpySinogram) -> float:
    """The second derivative of a weighted least-squares term with respect to a typical pixel of the part.

    For pixel j that is sum_i w_i A_ij^2, where A_ij is the length of ray i in it: about a pixel's size, for each ray
    that crosses it. The typical w is a geometric mean in which each ray counts by its attenuation, so air does not.

    Args:
        job: The scan and its grid.
        weights: w, in the sinogram's shape.

    Returns:
        The second derivative, in mm^2. A quadratic prior of this weight holds a pixel about as firmly as the data do.
    """
    geometry = job.scan.geometry
    pixel_size = job.grid.pixel_size
    attenuation = np.maximum(job.measured, 0)
    typical_weight = np.exp(np.sum(attenuation * np.log(weights + TINY)) / attenuation.sum())
    detector_dimensions = job.measured.ndim - 1
    crossing_rays_per_view = (pixel_size / geometry.axis_pitch) ** detector_dimensions
    return float(geometry.views * crossing_rays_per_view * pixel_size**2 * typical_weight)


def image_noise(job: Job, weights: NumpySinogram) -> float:
    """The noise of a pixel that is fitted with the rest held, which is roughly that of a pixel of the FBP.

    Args:
        job: The scan and its grid.
        weights: From `statistical_weights`.

    Returns:
        A standard deviation in 1/mm.
    """
    return 1 / np.sqrt(stiffness(job, weights))
