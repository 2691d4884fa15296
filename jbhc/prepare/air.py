"""The log attenuation that the detector reads in air, which should be zero."""

import numpy as np

from jbhc.arrays import HostSinogram

_STRIP = 0.02  # of the detector's width, at each side
_FLAT = 0.01  # the most that air may change across the strip, relative to the object's attenuation


def noise_level(sinogram: HostSinogram) -> float:
    """The typical standard deviation of a ray, from second differences along the detector."""
    sample = sinogram.reshape(-1, sinogram.shape[-1])
    bends = np.diff(sample[:: max(1, len(sample) // 512)], 2)
    return float(np.median(np.abs(bends)) / 0.6745 / np.sqrt(6)) if bends.size else 0.0


def air_level(sinogram: HostSinogram) -> float | None:
    """The level in the detector's outer columns, or None if the object covers them in nearly every view."""
    width = max(2, round(_STRIP * sinogram.shape[-1]))
    strips = np.stack([sinogram[..., :width], sinogram[..., : -width - 1 : -1]]).reshape(-1, width)
    levels, noise = strips.mean(1), noise_level(strips)
    lowest = np.quantile(levels, 0.1)
    height = np.quantile(sinogram.max(-1), 0.9) - lowest
    clear = strips[levels <= lowest + 6 * noise / np.sqrt(width) + _FLAT * height / 2]
    profile = clear.mean(0)
    sloped = abs(profile[-1] - profile[0]) > _FLAT * height + 4 * noise / np.sqrt(len(clear))
    return None if sloped or lowest > height else float(np.median(clear.mean(1)))
