"""Keeping the noise of starved rays from being amplified into streaks that hide a light material."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jbhc._util.arrays import HostSinogram, HostVector

_ALLOWED_NOISE = 0.004  # of the thickest rays' corrected value; less than this makes no visible streaks
_OCTAVES = 4  # of detail, up to 8 columns wide; wider noise is too weak in FBP to matter
_CLASSES, _LEAST_RAYS = 12, 50  # of attenuation, in which noise is measured


def _noise(sinogram: HostSinogram, classes: HostSinogram, chosen: HostVector) -> HostVector:
    """The standard deviation in each chosen class of rays, from second differences two columns apart."""
    bends = np.abs(sinogram[..., 4:] - 2 * sinogram[..., 2:-2] + sinogram[..., :-4])
    return np.array([np.median(bends[classes == index]) for index in chosen]) / 0.6745 / np.sqrt(6) + 1e-20


@dataclass(frozen=True, eq=False)
class Quietening:
    """Smooths each detector row only where all rays are starved, as adaptive filters do (Hsieh 1998).

    Attributes:
        attenuations: Measured log attenuations, rising.
        kept: The share of the finest detail that is kept at each. Twice as much is kept of detail twice as wide.
    """

    attenuations: HostVector
    kept: HostVector

    @classmethod
    def needed_by(cls, measured: HostSinogram, corrected: HostSinogram) -> "Quietening | None":
        """From a sample of rows, before and after correction. None if no rays are noisy enough to need it."""
        smooth = ndimage.uniform_filter1d(measured, 5)[..., 2:-2]
        class_width = np.quantile(smooth, 0.999) / _CLASSES
        classes = np.clip(smooth / class_width, 0, _CLASSES - 1).astype(int)
        chosen = np.flatnonzero(np.bincount(classes.ravel()) > _LEAST_RAYS)
        if not chosen.size:
            return None
        attenuations = (chosen + 0.5) * class_width
        # Fine structure looks like noise too. So noise is held to Poisson's law from the class that shows the least.
        roughness, poisson = _noise(measured, classes, chosen), np.exp(attenuations / 2)
        gain = _noise(corrected, classes, chosen) / roughness
        amplified = gain * poisson * (roughness / poisson).min()
        amplified = np.minimum.accumulate(amplified[::-1])[::-1]
        allowed = max(amplified[0], _ALLOWED_NOISE * np.quantile(corrected, 0.999))
        return cls(attenuations, np.minimum(allowed / amplified, 1)) if amplified[-1] > allowed else None

    def __call__(self, measured: HostSinogram) -> HostSinogram:
        level, finer, quiet = ndimage.uniform_filter1d(measured, 3), measured, measured.copy()
        for width in 2 ** np.arange(_OCTAVES):
            coarser = ndimage.gaussian_filter1d(measured, float(width))
            least_starved = ndimage.minimum_filter1d(level, 2 * width + 1)  # so that the shadow's edges stay sharp
            kept = np.minimum(width * np.interp(least_starved, self.attenuations, self.kept), 1)
            quiet -= (1 - kept) * (finer - coarser)
            finer = coarser
        return quiet
