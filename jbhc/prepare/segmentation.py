"""From an image to the materials in it."""

import numpy as np
from scipy import ndimage

from jbhc.arrays import HostImage, HostVector


def otsu(values: HostVector) -> float:
    """The threshold that best splits the values in two (Otsu's method). The brightest 0.1% cannot sway it."""
    low, high = np.quantile(values, [0.001, 0.999])
    counts, edges = np.histogram(np.clip(values, low, high), 512)
    centres = (edges[:-1] + edges[1:]) / 2
    centred = np.cumsum(counts * (centres - np.average(centres, weights=counts)))[:-1]
    below = np.cumsum(counts)[:-1] / counts.sum()
    between = centred**2 / np.maximum(below * (1 - below), 1e-12)
    return float(edges[1:-1][between >= between.max() * (1 - 1e-9)].mean())


def share_above(image: HostImage, threshold: float) -> HostImage:
    """The part of each pixel that lies above a threshold, taking the image as locally a plane.

    Unlike the grey value this does not depend on how blurred the edge is.
    """
    above = image > threshold
    at_edge = ndimage.maximum_filter(above, 3) != ndimage.minimum_filter(above, 3)
    steepness = np.sqrt(sum(np.gradient(image, axis=axis) ** 2 for axis in range(image.ndim) if image.shape[axis] > 1))
    share = np.clip(0.5 + (image - threshold) / np.maximum(steepness, 1e-30), 0, 1)
    return np.where(at_edge, share, above).astype(np.float32)
