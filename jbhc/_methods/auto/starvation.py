"""Keeping the noise of starved rays from being amplified into streaks that hide a light material."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Int
from scipy import ndimage

from jbhc._methods._shared.statistics import MEDIAN_OF_ABSOLUTE_NORMAL
from jbhc._util.arrays import HostSinogram, HostVector, Indices

_ALLOWED_NOISE = 0.004  # of the thickest rays' corrected value; less than this makes no visible streaks
_OCTAVES = 4  # of detail, up to 8 columns wide; wider noise is too weak in FBP to matter
_CLASSES = 12  # of attenuation, in which noise is measured; enough to follow its rise
_LEAST_RAYS = 50  # in a class, for its median to mean something
_THICKEST = 0.999  # the quantile that stands for the thickest ray, and ignores a few wild ones


@dataclass(frozen=True, eq=False)
class StarvationFilter:
    """Smooths each detector row only where all rays are starved, as adaptive filters do (Hsieh 1998).

    Attributes:
        attenuations: Measured log attenuations, rising.
        kept: The share of the finest detail that is kept at each. Twice as much is kept of detail twice as wide.
    """

    attenuations: HostVector
    kept: HostVector

    @classmethod
    def needed_by(cls, measured: HostSinogram, corrected: HostSinogram) -> "StarvationFilter | None":
        """From a sample of rows, before and after correction. None if no rays are noisy enough to need it."""
        smooth = ndimage.uniform_filter1d(measured, 5)[..., 2:-2]
        class_width = np.quantile(smooth, _THICKEST) / _CLASSES
        classes = np.clip(smooth / class_width, 0, _CLASSES - 1).astype(int)
        filled = np.flatnonzero(np.bincount(classes.ravel()) > _LEAST_RAYS)
        if not filled.size:
            return None
        attenuations = (filled + 0.5) * class_width

        # Fine structure looks like noise too. So noise is held to Poisson's law from the class that shows the least.
        roughness = _roughness(measured, classes, filled)
        gain = _roughness(corrected, classes, filled) / roughness
        poisson = np.exp(attenuations / 2)
        noise = gain * poisson * (roughness / poisson).min()
        noise = np.minimum.accumulate(noise[::-1])[::-1]  # it cannot fall as rays get thicker

        allowed = max(noise[0], _ALLOWED_NOISE * np.quantile(corrected, _THICKEST))
        if noise[-1] <= allowed:
            return None
        return cls(attenuations, kept=np.minimum(allowed / noise, 1))

    def __call__(self, measured: HostSinogram) -> HostSinogram:
        attenuation = ndimage.uniform_filter1d(measured, 3)
        filtered = measured.copy()
        finer = measured
        for width in 2 ** np.arange(_OCTAVES):
            coarser = ndimage.gaussian_filter1d(measured, float(width))
            least_starved = ndimage.minimum_filter1d(attenuation, 2 * width + 1)  # so the shadow's edges stay sharp
            kept = np.minimum(width * np.interp(least_starved, self.attenuations, self.kept), 1)
            filtered -= (1 - kept) * (finer - coarser)
            finer = coarser
        return filtered


def _roughness(sinogram: HostSinogram, classes: Int[np.ndarray, "view *row column"], wanted: Indices) -> HostVector:
    """The standard deviation in each wanted class of rays, from second differences two columns apart.

    A second difference of white noise has 1 + 4 + 1 times its variance.
    """
    bends = np.abs(sinogram[..., 4:] - 2 * sinogram[..., 2:-2] + sinogram[..., :-4])
    medians = np.array([np.median(bends[classes == index]) for index in wanted])
    return medians / MEDIAN_OF_ABSOLUTE_NORMAL / np.sqrt(6) + 1e-20
