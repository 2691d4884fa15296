"""How many materials an image shows, and at what grey levels.

Cupping and streaks spread one material over a wide range of grey, so a histogram cannot count materials.
But they vary smoothly, whereas one material meets another at an edge. So the image is first cut at its
edges into patches, and it is the patches' levels that are grouped.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._segmentation.shares import isodata, otsu, steepness
from jbhc._util.arrays import HostImage, HostMask, HostVector
from jbhc._util.errors import InputError

MOST_MATERIALS = 8
_SIZE, _BLUR = 512, 1.2  # a larger image is reduced to about this size, and then blurred by so many pixels
_EDGE = 0.03  # the least change a pixel, relative to the grey level, that makes an edge
_FAINTEST = 0.015  # of the brightest level
_DISTINCT = 1.25  # the least ratio of two materials' levels
_SMALLEST_PATCH = 12  # pixels
_FILL, _FILL_CORRECTED = 0.65, 0.06  # the grey of an empty cavity, relative to its walls
_LEAST_DIM_AREA = 0.1  # of the main material's
_SPECK = 2.2  # how much brighter than any patch a speck must be to count as a material


class Materials(NamedTuple):
    """Each material's grey level, rising and without air, and its area in pixels."""

    levels: HostVector
    areas: HostVector


def flat_pixels(smooth: HostImage) -> HostMask:
    """Pixels that lie on no edge, nor on the ridge of a thin wall."""
    slope, top = steepness(smooth), np.quantile(smooth, 0.9995)
    noise = np.quantile(slope[smooth != 0], 0.3)
    flat = slope < _EDGE * np.maximum(np.abs(smooth), 4 * _FAINTEST * top) + 3 * noise
    return ndimage.binary_erosion(flat, border_value=1)


def _patches(smooth: HostImage, fill: float) -> list[tuple[float, float]]:
    """The level and area of each flat patch that is even inside and set off from what surrounds it."""
    labels, _ = ndimage.label(flat_pixels(smooth))
    sizes, top, patches = np.bincount(labels.ravel()), np.quantile(smooth, 0.9995), []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if sizes[label] < _SMALLEST_PATCH:
            continue
        around = tuple(slice(max(0, side.start - 8), side.stop + 8) for side in box)
        inside, values = labels[around] == label, smooth[around]
        low, level, high = np.quantile(values[inside], [0.25, 0.5, 0.75])
        if level < _FAINTEST * top or high - low > 0.5 * level:
            continue
        distance = ndimage.distance_transform_edt(~ndimage.binary_fill_holes(inside))
        beyond = values[(distance > 4) & (distance <= 7)]
        if beyond.size and not (level > 0.3 * top and sizes[label] > 0.01 * smooth.size):
            # Streaks and their fragments fade into their surroundings on some side.
            step = max(0.1 * level, min(3 * (high - low), 0.5 * level), _FAINTEST * top / 2)
            darker, brighter = np.mean(beyond < level - step), np.mean(beyond > level + step)
            set_off = max(darker, brighter) > 0.9 or (darker > 0.3 and darker + brighter > 0.85)
            if not set_off or level < fill * np.median(beyond):
                continue
        patches.append((float(level), float(sizes[label])))
    return sorted(patches)


def grouped(patches: list[tuple[float, float]], count: int | None) -> Materials:
    """Merge the closest levels until all are distinct, or until `count` are left."""
    groups = list(patches)
    while len(groups) > (count or 1):
        ratios = [high[0] / low[0] for low, high in pairwise(groups)]
        closest = int(np.argmin(ratios))
        if count is None and ratios[closest] > _DISTINCT and len(groups) <= MOST_MATERIALS:
            break
        levels, areas = np.transpose(groups[closest : closest + 2])
        groups[closest : closest + 2] = [(float(np.average(levels, weights=areas)), float(areas.sum()))]
    return Materials(*np.transpose(groups))


def find_materials(image: HostImage, count: int | None = None, *, corrected: bool = False) -> Materials:
    """The materials of a plane or volume: `count` of them, or as many as it shows.

    Hardening fills cavities with grey, so until an image is `corrected` a faint filling is taken for air.
    """
    if count is not None and not 1 <= count <= MOST_MATERIALS:
        raise InputError(f"The number of materials is {count}; give one from 1 to {MOST_MATERIALS}.")
    stride = max(1, round(image.shape[-1] / _SIZE))
    smooth = ndimage.gaussian_filter(image, _BLUR * stride)[(slice(None, None, stride),) * image.ndim]
    patches = _patches(smooth, _FILL_CORRECTED if corrected else _FILL)
    bright = smooth[smooth > otsu(smooth.ravel())]
    if not bright.size or bright.max() <= 0:
        raise InputError("The reconstruction shows nothing brighter than air; check the scan's geometry.")
    # Thin walls and foam have no flat patches, or only a few at their junctions.
    patches = patches or [(float(np.quantile(bright, 0.9)), float(bright.size))]
    specks = smooth[smooth > _SPECK * patches[-1][0]]
    if specks.size >= _SMALLEST_PATCH:
        patches.append((float(np.quantile(specks, 0.9)), float(specks.size)))
    levels, areas = grouped(patches, count)
    while len(levels) < (count or 0):  # more were asked for than edges show: split the largest
        largest = int(areas.argmax())
        start = np.sort(np.r_[0, np.delete(levels, largest), levels[largest] * np.array([0.95, 1.05])])
        levels, areas = (part[1:] for part in isodata(smooth.ravel(), start))
    return Materials(levels, areas * stride**image.ndim)


def material_levels(image: HostImage, count: int | None, corrected: bool) -> HostVector:
    """Small patches darker than the main material are pores or partial volumes, and harden nothing of note."""
    levels, areas = find_materials(image, count, corrected=corrected)
    return levels if count else levels[(levels >= levels[areas.argmax()]) | (areas > _LEAST_DIM_AREA * areas.max())]
