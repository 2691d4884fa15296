"""How many materials an image shows, and at what grey levels. The papers' methods need that count."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jbhc._segmentation.shares import eroded, filled, isodata, otsu, steepness
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector
from jbhc._util.errors import InputError

# The flat patches of an image that look like pieces of one material, and not like streaks.
#
# The thresholds are all chosen: a looser one takes streaks for materials, and a tighter one misses faint or thin ones.

SMALLEST_PATCH = 12  # pixels
_BRIGHTEST = 0.9995  # the quantile that is taken for the brightest grey, so that specks do not set it
_FAINTEST = 0.015  # of the brightest grey; anything darker is air

_EDGE = 0.03  # the least change per pixel, relative to the grey level, that makes an edge
_NOISE_QUANTILE = 0.3  # of the slopes; it lies among the flat pixels, whose slope is noise
_NOISE_MARGIN = 3  # how many times its noise a difference must be

_MOST_SPREAD = 0.5  # of a patch's interquartile range, relative to its level
# A patch is a material whatever surrounds it if it has these shares of the brightest grey and of the image's area.
_BRIGHT = 0.3
_LARGE = 0.01

# A patch's surroundings lie between these distances from it, in pixels: beyond the blur of its edge.
_SURROUNDINGS_START = 4
_SURROUNDINGS_END = 7
_LEAST_CONTRAST = 0.1  # with the surroundings, relative to the patch's level
# Shares of the surroundings. Nearly all must differ from the patch in one direction, or else most in either
# direction, with a good part darker, as for a patch between air and something denser.
_NEARLY_ALL = 0.9
_MOST = 0.85
_GOOD_PART = 0.3


class Patch(NamedTuple):
    level: float  # the median grey
    area: float  # pixels


def flat_pixels(smooth: NumpyImage) -> NumpyMask:
    """The pixels of a smoothed image that lie on no edge, nor on the ridge of a thin wall."""
    slope = steepness(smooth)
    noise = np.quantile(slope[smooth != 0], _NOISE_QUANTILE)
    # Near zero any slope is large relative to the grey, so dark pixels are judged as if they were a faint material.
    least_grey = 4 * _FAINTEST * np.quantile(smooth, _BRIGHTEST)
    flat = slope < _EDGE * np.maximum(np.abs(smooth), least_grey) + _NOISE_MARGIN * noise
    return ndimage.binary_erosion(flat, border_value=1)  # a ridge is flat, but only one pixel wide


def find_patches(smooth: NumpyImage, cavity_grey: float) -> list[Patch]:
    """The flat patches that are uniform inside and set off from their surroundings, from the darkest up.

    Args:
        smooth: A smoothed plane or volume.
        cavity_grey: A patch darker than this share of its surroundings is taken for an empty cavity, and left out.
    """
    labels, _ = ndimage.label(flat_pixels(smooth))
    areas = np.bincount(labels.ravel())
    brightest = np.quantile(smooth, _BRIGHTEST)
    margin = _SURROUNDINGS_END + 1

    patches = []
    for label, tight_box in enumerate(ndimage.find_objects(labels), 1):
        area = areas[label]
        if area < SMALLEST_PATCH:
            continue
        box = tuple(slice(max(0, side.start - margin), side.stop + margin) for side in tight_box)
        greys = smooth[box]
        inside = labels[box] == label
        lower_quartile, level, upper_quartile = np.quantile(greys[inside], [0.25, 0.5, 0.75])
        spread = upper_quartile - lower_quartile
        if level < _FAINTEST * brightest or spread > _MOST_SPREAD * level:
            continue

        surroundings = greys[_around(inside)]
        is_bright_and_large = level > _BRIGHT * brightest and area > _LARGE * smooth.size
        if surroundings.size and not is_bright_and_large:
            if not _is_set_off(level, spread, surroundings, brightest):
                continue
            if level < cavity_grey * np.median(surroundings):
                continue
        patches.append(Patch(float(level), float(area)))
    return sorted(patches)


def _around(patch: NumpyMask) -> NumpyMask:
    """A band outside the patch's outline. What the patch encloses is no part of it."""
    beyond = ~filled(patch)
    return eroded(beyond, _SURROUNDINGS_START, outside=True) & ~eroded(beyond, _SURROUNDINGS_END, outside=True)


def _is_set_off(level: float, spread: float, surroundings: NumpyVector, brightest: float) -> bool:
    """A material ends at an edge all round, whereas streaks and their fragments fade away on some side."""
    beyond_own_spread = min(_NOISE_MARGIN * spread, _MOST_SPREAD * level)
    least_step = max(_LEAST_CONTRAST * level, beyond_own_spread, _FAINTEST * brightest / 2)
    darker = np.mean(surroundings < level - least_step)
    brighter = np.mean(surroundings > level + least_step)
    if max(darker, brighter) > _NEARLY_ALL:
        return True
    return bool(darker > _GOOD_PART and darker + brighter > _MOST)


# How many materials an image shows, and at what grey levels.
#
# Cupping and streaks spread one material over a wide range of grey, so a histogram cannot count materials.
# But they vary smoothly, whereas one material meets another at an edge. So the image is first cut at its
# edges into patches, and it is the patches' levels that are grouped.

MOST_MATERIALS = 8
# A larger image is reduced to about this many pixels a side, and then blurred by so many of them. More blur would
# quieten more noise, and lose more thin features.
_WORKING_SIZE = 512
_BLUR = 1.2
# The least ratio of two materials' levels. A smaller one would tell more apart, and split one that is cupped.
_DISTINCT = 1.25
# The most grey that an empty cavity is taken to have, relative to its walls, before a correction and after one.
_CAVITY_GREY = 0.65
_CORRECTED_CAVITY_GREY = 0.06
# How many times brighter than any patch specks must be to count as a material, and not as a cupped rim.
_SPECK = 2.2
# Blur dims what is too thin for a patch, so its level is taken at this high quantile of its greys.
_THIN_LEVEL = 0.9
_SPLIT = (0.95, 1.05)  # where the two halves of a split level start, relative to it
_LEAST_MASS = 0.015  # of the image's sum; streaks and edges alone put less at one grey
_CLASSES_BETWEEN_MATERIALS = 4  # of log grey, into which many regions are gathered before they are grouped
_LEAST_DIM_AREA = 0.1  # of the main material's area


class Materials(NamedTuple):
    """Each material's grey level, rising and without air, and its area in pixels."""

    levels: NumpyVector
    areas: NumpyVector


def find_materials(image: NumpyImage, count: int | None = None, *, corrected: bool = False) -> Materials:
    """The materials of a plane or volume.

    Args:
        image: (y, x) or (slice, y, x), with air at zero.
        count: How many materials to find; by default as many as the image shows.
        corrected: Whether the image is corrected. Hardening fills cavities with grey, so until it is, a faint filling
            is taken for air.

    Raises:
        InputError: If `count` is not from 1 to `MOST_MATERIALS`, or nothing is brighter than air.
    """
    if count is not None and not 1 <= count <= MOST_MATERIALS:
        raise InputError(f"The number of materials is {count}; give one from 1 to {MOST_MATERIALS}.")
    stride = max(1, round(image.shape[-1] / _WORKING_SIZE))
    strided = (slice(None, None, stride),) * image.ndim
    smooth = ndimage.gaussian_filter(image, _BLUR * stride)[strided]

    patches = find_patches(smooth, _CORRECTED_CAVITY_GREY if corrected else _CAVITY_GREY)
    matter = smooth[smooth > otsu(smooth.ravel())]
    if not matter.size or matter.max() <= 0:
        raise InputError("The reconstruction shows nothing brighter than air; check the scan's geometry.")
    if not patches:  # thin walls and foam have no flat patches, or only a few at their junctions
        patches = [_thin_patch(matter)]
    specks = smooth[smooth > _SPECK * patches[-1].level]
    if specks.size >= SMALLEST_PATCH:
        patches.append(_thin_patch(specks))

    materials = grouped(patches, count)
    while count is not None and len(materials.levels) < count:  # more were asked for than edges show
        materials = _with_largest_split(materials, smooth)
    return Materials(materials.levels, materials.areas * stride**image.ndim)


def distinct_materials(smooth: NumpyImage, greys: NumpyVector, areas: NumpyVector) -> Materials:
    """From the greys and areas of an image's flat regions, with what is too thin to have any. There may be none.

    A material that holds little of the image's sum is left out, since it may be a streak or a blurred edge.
    """
    least_mass = _LEAST_MASS * np.maximum(smooth, 0).sum()
    order = np.argsort(greys)
    classes = np.floor(np.log(greys[order]) / np.log(_DISTINCT) * _CLASSES_BETWEEN_MATERIALS)
    patches = [
        _merged(list(map(Patch, greys[members], areas[members])))
        for members in np.split(order, np.flatnonzero(np.diff(classes)) + 1)
        if np.sum(greys[members] * areas[members]) > least_mass / _CLASSES_BETWEEN_MATERIALS
    ]
    if patches:
        patches = [Patch(*pair) for pair in zip(*grouped(patches, None), strict=True) if np.prod(pair) > least_mass]

    thin = smooth[smooth > (_SPECK * patches[-1].level if patches else max(otsu(smooth.ravel()), 0))]
    if thin.sum() > least_mass:
        patches.append(_thin_patch(thin))
    return Materials(*np.reshape(patches, (-1, 2)).T)


def _thin_patch(greys: NumpyVector) -> Patch:
    return Patch(float(np.quantile(greys, _THIN_LEVEL)), float(greys.size))


def grouped(patches: Sequence[tuple[float, float]], count: int | None) -> Materials:
    """Merge the closest of the rising (level, area) pairs until all are distinct, or until `count` are left."""
    groups = [Patch(*patch) for patch in patches]
    while len(groups) > (count or 1):
        ratios = [brighter.level / darker.level for darker, brighter in pairwise(groups)]
        closest = int(np.argmin(ratios))
        if count is None and ratios[closest] > _DISTINCT and len(groups) <= MOST_MATERIALS:
            break
        pair = slice(closest, closest + 2)
        groups[pair] = [_merged(groups[pair])]
    levels, areas = np.transpose(groups)
    return Materials(levels, areas)


def _merged(patches: list[Patch]) -> Patch:
    levels, areas = np.transpose(patches)
    return Patch(float(np.average(levels, weights=areas)), float(areas.sum()))


def _with_largest_split(materials: Materials, smooth: NumpyImage) -> Materials:
    """One material more, by IsoData from two levels in place of that with the largest area."""
    largest = int(materials.areas.argmax())
    halves = materials.levels[largest] * np.array(_SPLIT)
    others = np.delete(materials.levels, largest)
    levels, areas = isodata(smooth.ravel(), np.sort(np.r_[0, others, halves]))
    return Materials(levels[1:], areas[1:])  # less air


def material_levels(image: NumpyImage, count: int | None, corrected: bool) -> NumpyVector:
    """The levels of `find_materials`. Unless `count` is given, they are only those that matter to hardening.

    Small patches darker than the main material are pores or partial volumes, and harden nothing of note.
    """
    levels, areas = find_materials(image, count, corrected=corrected)
    if count:
        return levels
    is_dense = levels >= levels[areas.argmax()]
    is_large = areas > _LEAST_DIM_AREA * areas.max()
    return levels[is_dense | is_large]
