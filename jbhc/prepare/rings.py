"""Rings: pixels whose offset from their neighbours is the same in every view."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jbhc._core.frames import Derived
from jbhc._util.arrays import Block, Frame, HostSinogram, Indices

# A median of nine columns takes out what is up to four wide. A wider one would take more of the part with it.
_MEDIAN_WINDOW = (1, 9)
_SLOPE_COLUMNS = 5  # averaged before the slope is taken, since a median leaves small steps


def ring_offsets(mean: Frame) -> Frame:
    """What is narrower than five columns in the mean of all views: m - median(m), along each row.

    On a slope a median passes small offsets, so the slope, from a first median, is taken out before the second.
    """
    smooth = ndimage.median_filter(mean, _MEDIAN_WINDOW, mode="nearest")
    differences = np.diff(ndimage.uniform_filter1d(smooth, _SLOPE_COLUMNS), prepend=smooth[:, :1])
    slope = ndimage.median_filter(differences, _MEDIAN_WINDOW)
    levelled = mean - np.cumsum(slope, axis=1)
    return levelled - ndimage.median_filter(levelled, _MEDIAN_WINDOW, mode="nearest")


def suppress_rings(sinogram: HostSinogram) -> HostSinogram:
    """Subtract each pixel's narrow offset from every view.

    A real feature as thin that is centred on the rotation axis, such as a wire or a tube's wall, is weakened too.

    Args:
        sinogram: Finite log attenuation, (view, column) or (view, row, column).

    Returns:
        A new array of that shape, less whatever is narrower than five columns in the mean of its views.
    """
    offsets = ring_offsets(np.atleast_2d(sinogram.mean(0)))
    return sinogram - offsets.reshape(sinogram.shape[1:])


@dataclass(frozen=True, eq=False)
class Offset(Derived):
    """Frames less the same `offsets` in every view."""

    offsets: Frame

    def read(self, views: Indices, rows: Indices) -> Block:
        return self.source.read(views, rows) - self.offsets[rows]
