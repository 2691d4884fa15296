"""Grey windows that show a light host, what is dense in it, and the artifacts in each.

The host is the material with the largest area. The constants affect only how pictures look, never a metric.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._util.arrays import NumpyImage, NumpyMask

_PANEL_PIXELS = 400  # a side; somewhat more than a panel has on the page
_SPECK_PIXELS = 3  # a side of the mean that takes out specks and noise
_EDGE_PIXELS = 3  # how far an edge's blur reaches into a region
_LEAST_PIXELS = 12  # of a region that is worth a window of its own
_DENSE = 1.5  # times the host's grey; from here on a material is beyond any narrow window about the host
_HOST_RANGE = 2.2  # likewise; a window up to this shows the host as mid-grey
# A window about 0 reaches so many times as far as this quantile of the magnitudes: 3 standard deviations, for noise.
_REACH_FACTOR = 1.8
_REACH_QUANTILE = 0.9


class Window(NamedTuple):
    """The greys that are shown as black and as white."""

    black: float
    white: float


def thumbnail(plane: NumpyImage) -> NumpyImage:
    """The plane, binned to be not much finer than a panel can show."""
    factor = plane.shape[-1] // _PANEL_PIXELS
    if factor < 2:
        return plane
    centres = slice(factor // 2, None, factor)
    return ndimage.uniform_filter(plane, factor)[centres, centres]


def brightest(image: NumpyImage) -> float:
    """A grey that only specks exceed, and never 0."""
    smooth = ndimage.uniform_filter(image, _SPECK_PIXELS)
    return max(float(np.quantile(smooth, 0.9995)), 1e-20)


def core(region: NumpyMask) -> NumpyMask:
    """The region less its blurred edge, or all of it if it is too thin for that."""
    inner = ndimage.minimum_filter(region, 2 * _EDGE_PIXELS + 1)
    return inner if inner.sum() >= _LEAST_PIXELS else region


def grey_of(plane: NumpyImage, region: NumpyMask) -> float:
    """The region's median, or 0 if it is empty."""
    return float(np.median(plane[region])) if region.any() else 0.0


def host_grey(corrected: NumpyImage, host: NumpyMask) -> float:
    """The grey of the host's core. It is always positive, so that it can be divided by."""
    grey = grey_of(corrected, core(host))
    return grey if grey > 0 else brightest(corrected)


def dense_region(corrected: NumpyImage, host_level: float) -> NumpyMask | None:
    """The brightest material, if that is not the host."""
    top = brightest(corrected)
    halfway = (top + host_level) / 2
    dense = ndimage.uniform_filter(corrected, _SPECK_PIXELS) > halfway
    if top > _DENSE * host_level and dense.sum() >= _LEAST_PIXELS:
        return dense
    return None


def up_to(grey: float) -> Window:
    """From a little below air, so that dark streaks show, to a little above `grey`."""
    return Window(-0.1 * grey, 1.05 * grey)


def host_window(host_level: float, top: float) -> Window:
    """Up to the image's `top` grey, unless that would leave the host dark; then dense inserts are white."""
    return up_to(min(top, _HOST_RANGE * host_level))


def reach(departures: list[NumpyImage], region: NumpyMask) -> float:
    """Half the width of a window about 0 that holds nearly all of these images within the region. It is never 0."""
    if not region.any():
        return 1.0
    largest = max(float(np.quantile(np.abs(image[region]), _REACH_QUANTILE)) for image in departures)
    return _REACH_FACTOR * largest or 1.0
