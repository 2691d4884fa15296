"""Rings: pixels whose offset from their neighbours is the same in every view."""

import numpy as np
from scipy import ndimage

from jbhc._util.arrays import Frame, HostSinogram

_NEIGHBOURS = 9


def ring_offsets(mean: Frame) -> Frame:
    """What is narrower than five columns in the mean of all views.

    On a slope a median passes small offsets, so the slope, from a first median, is taken out before the second.
    """
    width = (1, _NEIGHBOURS)
    smooth = ndimage.median_filter(mean, width, mode="nearest")
    slope = ndimage.median_filter(np.diff(ndimage.uniform_filter1d(smooth, 5), prepend=smooth[:, :1]), width)
    level = mean - np.cumsum(slope, axis=1)
    return level - ndimage.median_filter(level, width, mode="nearest")


def suppress_rings(sinogram: HostSinogram) -> HostSinogram:
    """Subtract each pixel's narrow offset from every view.

    A real feature that is centred on the axis and as thin, such as a wire or a tube's wall, is weakened too.
    """
    return sinogram - ring_offsets(np.atleast_2d(sinogram.mean(0))).reshape(sinogram.shape[1:])
