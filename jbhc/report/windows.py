"""Grey windows that show a light host, what is dense in it, and the artifacts in each."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._util.arrays import HostImage, HostMask

_PANEL_PIXELS = 400
_DENSE = 1.5  # times the host's grey; from here on a material is beyond any narrow window about the host
_HOST_RANGE = 2.2  # likewise; a window up to this shows the host as mid-grey
_LEAST_PIXELS = 12
_EDGE_PIXELS = 3


class Window(NamedTuple):
    """The greys that are shown as black and as white."""

    black: float
    white: float


def thumbnail(plane: HostImage) -> HostImage:
    """No finer than a panel can show."""
    factor = plane.shape[-1] // _PANEL_PIXELS
    if factor < 2:
        return plane
    return ndimage.uniform_filter(plane, factor)[factor // 2 :: factor, factor // 2 :: factor]


def brightest(image: HostImage) -> float:
    """A grey that only specks exceed, and never 0."""
    return max(float(np.quantile(ndimage.uniform_filter(image, 3), 0.9995)), 1e-20)


def core(region: HostMask) -> HostMask:
    """The region less its blurred edge, or all of it if it is too thin for that."""
    inner = ndimage.minimum_filter(region, 2 * _EDGE_PIXELS + 1)
    return inner if inner.sum() >= _LEAST_PIXELS else region


def grey_of(plane: HostImage, region: HostMask) -> float:
    return float(np.median(plane[region])) if region.any() else 0.0


def host_grey(corrected: HostImage, host: HostMask) -> float:
    """Always positive, so that it can be divided by."""
    grey = grey_of(corrected, core(host))
    return grey if grey > 0 else brightest(corrected)


def dense_region(corrected: HostImage, host_level: float) -> HostMask | None:
    """The brightest material, if that is not the host."""
    top = brightest(corrected)
    dense = ndimage.uniform_filter(corrected, 3) > (top + host_level) / 2
    return dense if top > _DENSE * host_level and dense.sum() >= _LEAST_PIXELS else None


def up_to(grey: float) -> Window:
    """From a little below air, so that dark streaks show."""
    return Window(-0.1 * grey, 1.05 * grey)


def host_window(host_level: float, top: float) -> Window:
    """Dense inserts are white in it."""
    return up_to(min(top, _HOST_RANGE * host_level))


def reach(departures: list[HostImage], region: HostMask) -> float:
    """Half the width of a window about 0 that holds nearly all of these images within the region."""
    if not region.any():
        return 1.0
    return max(1.8 * float(np.quantile(np.abs(image[region]), 0.9)) for image in departures) or 1.0
