"""From an image and its materials' grey levels to how much of each material every pixel holds."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from jbhc._util.arrays import HostImage, HostVector

_EDGE_WIDTH = 2  # pixels on each side


def otsu(values: HostVector) -> float:
    """The threshold that best splits the values in two (Otsu's method). The brightest 0.1% cannot sway it."""
    low, high = np.quantile(values, [0.001, 0.999])
    counts, edges = np.histogram(np.clip(values, low, high), 512)
    centres = (edges[:-1] + edges[1:]) / 2
    centred = np.cumsum(counts * (centres - np.average(centres, weights=counts)))[:-1]
    below = np.cumsum(counts)[:-1] / counts.sum()
    between = centred**2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1:-1][between >= between.max() * (1 - 1e-9)].mean())


def midpoints(levels: HostVector) -> HostVector:
    return (levels[:-1] + levels[1:]) / 2


def isodata(values: HostVector, levels: HostVector) -> tuple[HostVector, HostVector]:
    """Multi-class IsoData: move each of the rising `levels` to the mean of the values nearest to it, until
    none moves. Returns the levels and the number of values at each."""
    ordered = np.sort(values)
    sums = np.r_[0, np.cumsum(ordered, dtype=float)]
    for _ in range(200):
        bounds = np.r_[0, np.searchsorted(ordered, midpoints(levels)), len(ordered)]
        counts = np.diff(bounds)
        previous, levels = levels, np.where(counts > 0, np.diff(sums[bounds]) / np.maximum(counts, 1), levels)
        if np.array_equal(previous, levels):
            break
    return levels, counts.astype(float)


def steepness(image: HostImage) -> HostImage:
    """The length of the gradient, in grey values a pixel."""
    return np.sqrt(sum(np.gradient(image, axis=axis) ** 2 for axis in range(image.ndim) if image.shape[axis] > 1))


def material_shares(image: HostImage, levels: HostVector) -> Float[np.ndarray, "material *slice y x"]:
    """How much of each material, at the given levels, every pixel holds; the rest is air.

    A pixel on an edge is shared between the two materials that are really next to it. So the rim of steel
    in air, whose grey passes through that of aluminium, gets no aluminium. The share follows from
    where the edge lies and not from the grey value, so it does not inherit the image's blur.
    """
    grey, window = np.r_[0, np.sort(levels)].astype(np.float32), 2 * _EDGE_WIDTH + 1
    smooth = ndimage.gaussian_filter(image, 0.7)
    labels = np.digitize(smooth, midpoints(grey)).astype(np.int8)
    brightest_near = ndimage.maximum_filter(labels, window + 2)
    below, above = np.full(image.shape, -1, np.int8), np.full(image.shape, -1, np.int8)
    for label, level in enumerate(grey):
        own = labels == label
        if label:  # beside something brighter, only a layer thicker than an edge is real
            own &= (brightest_near == label) | ndimage.maximum_filter(ndimage.minimum_filter(own, window), window)
        near = ndimage.maximum_filter(own, window + 2)
        below[near & (level <= smooth)] = label
        above[near & (level > smooth) & (above < 0)] = label
    below = np.where(below >= 0, below, np.where(above >= 0, above, labels))
    above = np.where(above >= 0, above, below)
    beyond_edge = (smooth - (grey[below] + grey[above]) / 2) / np.maximum(steepness(smooth), 1e-30)  # in pixels
    upper = np.clip(0.5 + beyond_edge, 0, 1)
    return np.array(
        [(below == label) * (1 - upper) + (above == label) * upper for label in 1 + np.argsort(np.argsort(levels))]
    )
