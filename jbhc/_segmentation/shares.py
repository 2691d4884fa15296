"""Thresholds and masks, and how much of each material every pixel holds."""

from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector

Labels = Int[np.ndarray, "*slice y x"]  # 0 for air, and then the materials from the darkest up

_OTSU_BINS = 512
_MOST_ISODATA_ROUNDS = 200  # only a guard; it stops as soon as no level moves

# In pixels. The blur is chosen to keep noise from flipping labels; a wider one would lose thin layers.
_BLUR = 0.7
_EDGE_WIDTH = 2  # on each side of an edge
_EDGE_WINDOW = 2 * _EDGE_WIDTH + 1
_NEAR_WINDOW = _EDGE_WINDOW + 2  # which reaches one pixel beyond the edge on each side


def otsu(values: NumpyVector) -> float:
    """The threshold that best splits the values in two (Otsu's method). The outer 0.1% at each end cannot sway it.

    It maximises the variance between the classes, which is proportional to s^2 / (w (1 - w)), where w is the share of
    the values below the threshold and s is the sum of their departures from the mean of all.
    """
    low, high = np.quantile(values, [0.001, 0.999])
    counts, edges = np.histogram(np.clip(values, low, high), _OTSU_BINS)
    centres = midpoints(edges)
    departures = centres - np.average(centres, weights=counts)

    thresholds = edges[1:-1]
    sum_below = np.cumsum(counts * departures)[:-1]
    share_below = np.cumsum(counts)[:-1] / counts.sum()
    variance_between = sum_below**2 / np.maximum(share_below * (1 - share_below), 1e-12)
    is_best = variance_between >= variance_between.max() * (1 - 1e-9)  # all thresholds in an empty gap tie
    return float(thresholds[is_best].mean())


def midpoints(levels: NumpyVector) -> NumpyVector:
    return (levels[:-1] + levels[1:]) / 2


class Classes(NamedTuple):
    levels: NumpyVector
    counts: NumpyVector  # of the values nearest to each level


def isodata(values: NumpyVector, levels: NumpyVector) -> Classes:
    """Multi-class IsoData: move each of the rising `levels` to the mean of the values nearest to it, until none moves.

    A level that no value is nearest to stays where it is.
    """
    ordered = np.sort(values)
    running_sums = np.r_[0, np.cumsum(ordered, dtype=float)]
    for _ in range(_MOST_ISODATA_ROUNDS):
        bounds = np.r_[0, np.searchsorted(ordered, midpoints(levels)), len(ordered)]
        counts = np.diff(bounds)
        means = np.diff(running_sums[bounds]) / np.maximum(counts, 1)
        previous = levels
        levels = np.where(counts > 0, means, previous)
        if np.array_equal(previous, levels):
            break
    return Classes(levels, counts.astype(float))


def steepness(image: NumpyImage) -> NumpyImage:
    """The length of the gradient, in grey values per pixel."""
    axes = [axis for axis in range(image.ndim) if image.shape[axis] > 1]
    return np.sqrt(sum(np.gradient(image, axis=axis) ** 2 for axis in axes))


def material_shares(image: NumpyImage, levels: NumpyVector) -> Float[np.ndarray, "material *slice y x"]:
    """How much of each material, at the given levels and in their order, every pixel holds; the rest is air.

    A pixel on an edge is shared between the two materials that are really next to it. So the rim of steel in air,
    whose grey passes through that of aluminium, gets no aluminium. With x the smoothed image, and a and b the levels
    of the darker and the brighter of the two, the brighter one's share is

        clip(1/2 + (x - (a + b) / 2) / |grad x|, 0, 1).

    The quotient is the distance from the edge in pixels. So the share follows from where the edge lies and not from
    the grey value, and does not inherit the image's blur.
    """
    greys = np.r_[0, np.sort(levels)].astype(np.float32)
    smooth = ndimage.gaussian_filter(image, _BLUR)
    darker, brighter = _materials_either_side(smooth, greys)

    grey_at_edge = (greys[darker] + greys[brighter]) / 2
    distance_from_edge = (smooth - grey_at_edge) / np.maximum(steepness(smooth), 1e-30)
    brighter_share = np.clip(0.5 + distance_from_edge, 0, 1)

    shares = []
    for label in 1 + np.argsort(np.argsort(levels)):  # each level's index in `greys`
        shares.append((darker == label) * (1 - brighter_share) + (brighter == label) * brighter_share)
    return np.array(shares)


def _materials_either_side(smooth: NumpyImage, greys: NumpyVector) -> tuple[Labels, Labels]:
    """Of the materials near each pixel, those whose levels are next below and next above its grey.

    Where only one of the two exists it is taken for both, and where neither does, the nearest in grey is.
    """
    nearest_in_grey = np.digitize(smooth, midpoints(greys)).astype(np.int8)
    brightest_near = ndimage.maximum_filter(nearest_in_grey, _NEAR_WINDOW)
    darker = np.full(smooth.shape, -1, np.int8)  # -1 until one is found
    brighter = np.full(smooth.shape, -1, np.int8)
    for label, level in enumerate(greys):
        is_present = nearest_in_grey == label
        if label > 0:  # beside something brighter, only a layer thicker than an edge is real
            is_thick = ndimage.maximum_filter(ndimage.minimum_filter(is_present, _EDGE_WINDOW), _EDGE_WINDOW)
            is_present &= (brightest_near == label) | is_thick
        is_near = ndimage.maximum_filter(is_present, _NEAR_WINDOW)
        darker[is_near & (level <= smooth)] = label
        brighter[is_near & (level > smooth) & (brighter < 0)] = label

    fallback = np.where(brighter >= 0, brighter, nearest_in_grey)
    darker = np.where(darker >= 0, darker, fallback)
    brighter = np.where(brighter >= 0, brighter, darker)
    return darker, brighter


# Erosion and the filling of holes, as SciPy's distance transform and `binary_fill_holes` give them, but quicker.


def eroded(mask: NumpyMask, radius: float, outside: bool = False) -> NumpyMask:
    """The pixels with nothing false within `radius` pixels. Beyond the array's edges the mask is `outside`.

    A ball is a stack of runs along the last axis, so the mask is eroded by each run and the shifted results combined.
    """
    reach = int(radius)
    padded = np.pad(np.asarray(mask, bool), reach, constant_values=outside)

    def shifted(offset: int, length: int) -> slice:
        return slice(reach + offset, reach + offset + length)

    *leading_shape, width = mask.shape
    offsets = list(product(range(-reach, reach + 1), repeat=len(leading_shape)))
    half_runs = np.floor(np.sqrt(np.maximum(radius**2 - np.square(offsets).sum(1), 0)))
    half_runs[np.square(offsets).sum(1) > radius**2] = -1  # those rows miss the ball

    result = np.ones(mask.shape, bool)
    by_run = np.ones((*padded.shape[:-1], width), bool)
    for half_run in range(reach + 1):
        by_run &= padded[..., shifted(-half_run, width)]
        by_run &= padded[..., shifted(half_run, width)]
        for index in np.flatnonzero(half_runs == half_run):
            result &= by_run[tuple(map(shifted, offsets[index], leading_shape))]
    return result


def filled(mask: NumpyMask) -> NumpyMask:
    """The mask and all that it encloses."""
    labels, _ = ndimage.label(np.pad(np.logical_not(mask), 1, constant_values=True))
    surroundings = labels.flat[0]
    return labels[(slice(1, -1),) * mask.ndim] != surroundings
