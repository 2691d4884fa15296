"""The segmentation on which blind fits, the verdict and the metrics all rest.

It has three layers. An image is cut at its edges into flat regions. Regions of like grey form groups, each of which
should be uniform. And the whole image, edges too, is a sum of soft bands of grey, which stand in for its materials.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage

from jbhc._segmentation.bands import BANDS, Bands, Samples, find_levels
from jbhc._segmentation.levels import Materials, distinct_materials
from jbhc._segmentation.regions import BLUR, Outline, Regions, Space, cut_at_outline, find_regions
from jbhc._util.arrays import ImageLike, Indices, NumpyImage, NumpyMask, NumpyVector
from jbhc._util.errors import InputError

# There are always so many, so that a fit is compiled once. Further patches and regions are small, and are left out.
PATCHES = 3072
REGIONS = 512

# These are chosen values, tried on simulated parts of many kinds.
_USUAL_SIZE = 512  # pixels a side
_SMALLEST_REGION = 6  # pixels; a smaller one may be the ridge of an edge
_PLAINLY_NEGATIVE = -2  # edge thresholds; no matter has such a grey
_PATCH_AREA = 1.3  # times the field's over `PATCHES`, which leaves room for the smaller patches of small regions
_SMALL_REGION = 30  # patches; a smaller region gets patches of half the side, so that its cupping shows
_EMPTY_PATCH_SIDE = 1.5  # times the usual; empty space shows less than matter does

_MODEL_ERROR = 0.0015  # of a grey; no patches are expected to agree better, whatever the noise
_LEAST_PATCHES = 10  # in an octave of grey, for their median to mean something
_MEDIAN_OF_ABSOLUTE_NORMAL = 0.6745
_ALIKE = 5.0  # spreads; separate regions whose greys are closer are taken for one material
_HAZE = 15.0  # spreads; hardening fills a cavity with a grey that is far smoother than it is high
_BRIGHTEST_HAZE = 0.3  # of the typical grey; in a tiny image, part and air are one region, whose spread is vast
_MOST_UNLIKE = 0.15  # of the grey; however uneven regions are, those that differ by more are not one material


class Patches(NamedTuple):
    """Small, compact pieces of the flat regions, in which noise averages out. Spare ones have no pixels.

    Attributes:
        pixels, of_pixel: Indices in the flattened image, and the patch that each belongs to.
        sizes: How many pixels each has.
        fullness: That, as a share of a whole patch of a large region.
        centres: In pixels, along each axis of the image.
        regions: Each one's region, numbered from the largest. Region 0 is empty space, whose grey must be 0.
    """

    pixels: Indices
    of_pixel: Indices
    sizes: Int[np.ndarray, " patch"]
    fullness: Float[np.ndarray, " patch"]
    centres: Float[np.ndarray, "axis patch"]
    regions: Int[np.ndarray, " patch"]

    def means(self, image: NumpyImage) -> Float[np.ndarray, " patch"]:
        return np.bincount(self.of_pixel, image.ravel()[self.pixels], PATCHES) / np.maximum(self.sizes, 1)


def _patches(labels: Int[np.ndarray, "*slice y x"], is_empty: NumpyMask, seen_pixels: int) -> Patches:
    """Each is what one region has of one cell of a lattice."""
    areas = np.bincount(labels[~is_empty], minlength=labels.max() + 1)
    areas[0] = 0  # the label of the edges
    largest = np.argsort(-areas, kind="stable")[: min(REGIONS - 1, np.sum(areas >= _SMALLEST_REGION))]
    numbers = np.full(len(areas), -1, np.int16)
    numbers[largest] = 1 + np.arange(len(largest))
    region_map = np.where(is_empty, np.int16(0), numbers[labels])

    side = max(2, round((_PATCH_AREA * seen_pixels / PATCHES) ** (1 / labels.ndim)))
    is_small = areas[largest] < _SMALL_REGION * side**labels.ndim
    sides = np.r_[int(_EMPTY_PATCH_SIDE * side), np.where(is_small, max(2, side // 2), side)].astype(np.int32)

    pixels = np.flatnonzero(region_map >= 0).astype(np.int32)
    regions = region_map.ravel()[pixels]
    places = np.array(np.unravel_index(pixels, labels.shape), np.int32)
    keys = np.ravel_multi_index((regions, *(places // sides[regions])), (REGIONS, *labels.shape))
    _, first, of_piece, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)

    # If there are too many, the fullest are kept. The jitter spreads the choice among equals over the image.
    jitter = 1 + 0.3 * np.random.default_rng(0).random(len(sizes))
    kept = np.argsort(-jitter * sizes / sides[regions[first]] ** labels.ndim)[:PATCHES]
    numbers = np.full(len(sizes), -1, np.int16)
    numbers[kept] = np.arange(len(kept))
    is_kept = numbers[of_piece] >= 0
    of_pixel = numbers[of_piece[is_kept]]

    sizes = np.bincount(of_pixel, minlength=PATCHES)
    centres = np.array([np.bincount(of_pixel, along[is_kept], PATCHES) for along in places]) / np.maximum(sizes, 1)
    patch_regions = np.pad(regions[first][kept], (0, PATCHES - len(kept))).astype(np.int32)
    return Patches(pixels[is_kept], of_pixel, sizes, sizes / side**labels.ndim, centres, patch_regions)


def means_by(labels: Indices, values: NumpyVector, weights: NumpyVector) -> Float[np.ndarray, " region"]:
    """The weighted mean of the values under each label. Label 0 stands for air, whose mean is 0."""
    means = np.bincount(labels, weights * values, REGIONS) / np.maximum(np.bincount(labels, weights, REGIONS), 1e-30)
    means[0] = 0
    return means


@dataclass(frozen=True, eq=False)
class Segmentation:
    """An image, as flat regions and as bands of grey. `segment` makes one.

    Attributes:
        image: What was segmented, in 1/mm.
        space: What was known of its pixels.
        regions: Its `labels` give each pixel's flat region, or 0 on an edge.
        patches: Small pieces of those regions. A fit judges an image by its means over them.
        likeness: As in `segment`.
        outline: What the rays show of the part's outermost matter.
    """

    image: NumpyImage
    space: Space
    regions: Regions
    patches: Patches
    likeness: float
    outline: Outline

    @property
    def typical(self) -> float:
        """A grey of the matter in the image."""
        return self.regions.typical

    def patch_means(self, image: ImageLike) -> Float[np.ndarray, " patch"]:
        """The means over the patches of this or another image of the same shape, after a slight blur."""
        return self.patches.means(ndimage.gaussian_filter(np.asarray(image), BLUR))

    @cached_property
    def values(self) -> Float[np.ndarray, " patch"]:
        """The image's own `patch_means`."""
        return self.patches.means(self.regions.smooth)

    def spread(self, values: Float[np.ndarray, " patch"], at: NumpyVector) -> NumpyVector:
        """The robust standard deviation of patch means within a region, for regions whose grey is `at`.

        It is measured in each octave of grey, and interpolated between them.
        """
        patches = self.patches
        levels = means_by(patches.regions, values, patches.sizes)[patches.regions]
        darkest = self.typical / 10  # below this the spread is that of noise and streaks, whatever the grey
        log_greys = np.log(np.maximum(levels, darkest) / darkest)
        at = np.maximum(at, darkest)

        has_fellows = np.bincount(patches.regions, patches.sizes > 0)[patches.regions] > 3
        octaves = np.where(has_fellows & (patches.sizes >= 4), 1 + log_greys / np.log(2), 0).astype(int)
        classes = [octaves == octave for octave in np.flatnonzero(np.bincount(octaves) > _LEAST_PATCHES) if octave]
        if not classes:
            return 10 * _MODEL_ERROR * at
        medians = np.array([np.median(np.abs(values - levels)[members]) for members in classes])
        log_spreads = np.log(medians / _MEDIAN_OF_ABSOLUTE_NORMAL + 1e-20)
        centres = [log_greys[members].mean() for members in classes]
        measured = np.exp(np.interp(np.log(at / darkest), centres, log_spreads))
        return np.hypot(measured, _MODEL_ERROR * at)

    @cached_property
    def most_haze(self) -> float:
        """The grey up to which a region may be air. It is higher if the part's surface shows no matter so light."""
        spread = float(self.spread(self.values, at=np.zeros(1))[0])
        haze = np.clip(self.outline.darkest / 2, _ALIKE * spread, _HAZE * spread)
        return float(min(haze, _BRIGHTEST_HAZE * self.typical))

    def _groups_of(self, greys: NumpyVector, areas: NumpyVector, body: int) -> Indices:
        """For each region, the group of a larger one of like grey, or else a new one. Air is group 0."""
        reaches = _ALIKE * self.spread(self.values, at=greys)
        groups = np.zeros(len(greys), np.int32)
        group_greys = [0.0]
        for region in np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]:
            distances = np.abs(np.array(group_greys) - greys[region])
            if region == body != 0:
                distances[0] = np.inf
            elif abs(greys[region]) < self.most_haze:
                continue
            nearest = distances.argmin()
            grey = abs(greys[region])
            reach = np.clip(reaches[region], self.likeness * grey, _MOST_UNLIKE * grey if nearest else np.inf)
            if distances[nearest] <= reach or len(group_greys) == REGIONS:
                groups[region] = nearest
            else:
                groups[region] = len(group_greys)
                group_greys.append(greys[region])
        return groups

    @cached_property
    def groups(self) -> Int[np.ndarray, " patch"]:
        """Each patch's group of regions."""
        regions, sizes = self.patches.regions, self.patches.sizes
        in_body = (self.regions.labels.ravel()[self.patches.pixels] == self.outline.body) & (self.outline.body > 0)
        body = int(regions[self.patches.of_pixel[in_body]].max(initial=0))
        greys, areas = means_by(regions, self.values, sizes), np.bincount(regions, sizes, REGIONS)
        return self._groups_of(greys, areas, body)[regions]

    def pixel_groups(self, labels: Int[np.ndarray, "*slice y x"]) -> Int[np.ndarray, "*slice y x"]:
        """Each pixel's group, or -1 if it is on an edge. The labels are the `regions`' own, or their widened ones."""
        areas = np.bincount(self.regions.labels.ravel())
        areas[0] = 0  # the label of the edges
        areas[areas < _SMALLEST_REGION] = 0
        return np.where(areas > 0, self._groups_of(self.regions.means(), areas, self.outline.body), -1)[labels]

    @cached_property
    def _spreads(self) -> Float[np.ndarray, " patch"]:
        return self.spread(self.values, at=self.values)

    @cached_property
    def _is_matter(self) -> Bool[np.ndarray, " patch"]:
        return (self.patches.sizes > 0) & (self.patches.regions > 0)

    @cached_property
    def _bands(self) -> Bands:
        is_matter = self._is_matter
        samples = Samples(self.values[is_matter], self.patches.sizes[is_matter], 1.4 * self._spreads[is_matter])
        return Bands.of(self.image, self.space.field, self.regions, find_levels(self.image, self.regions, samples))

    @cached_property
    def _may_be_air(self) -> NumpyMask:
        is_dark = self.regions.means() < self.most_haze
        is_dark[[0, self.outline.body]] = False  # 0 is the label of the edges
        return is_dark[self.regions.labels] | self.space.outside | (self.regions.smooth < 0)

    @property
    def greys(self) -> Float[np.ndarray, " band"]:
        """The centres of the eight bands in 1/mm, rising."""
        return self._bands.greys

    def mixed(self, weights: Float[np.ndarray, " band"]) -> NumpyImage:
        """The sum of the bands, each times its weight. With weights of 1 it is the image, but 0 in what may be air."""
        return self._bands.mixed(weights) * ~self._may_be_air

    def band(self, index: int) -> NumpyImage:
        """What the image holds of one band."""
        return self.mixed(np.eye(BANDS)[index])

    def split(self, levels: NumpyVector) -> Float[np.ndarray, "material *slice y x"]:
        """What the image holds of each of some materials whose greys are known, and rise. Air holds none."""
        is_matter = self.space.field & ~(self._may_be_air & (self.regions.smooth < levels[0] / 2))
        if len(levels) == 1:
            return (self.image * is_matter)[None]
        bands = Bands.of(self.image, is_matter, self.regions, levels)
        return np.array([bands.mixed(weights) for weights in np.eye(len(levels))])

    @cached_property
    def masses(self) -> Float[np.ndarray, " band"]:
        """Each band's share of the image's sum."""
        sums = np.maximum(self._bands.sums(~self._may_be_air), 0) + 1e-20
        return (sums / sums.sum()).astype(np.float32)

    @cached_property
    def materials(self) -> Materials:
        """The `levels` and `areas` of the materials that differ clearly in grey, from the darkest up."""
        means = self.regions.means()
        areas = np.bincount(self.regions.labels.ravel())
        is_matter = (areas >= _SMALLEST_REGION) & (means > _ALIKE * self.spread(self.values, at=np.zeros(1)))
        is_matter[0] = False
        return distinct_materials(self.regions.smooth, means[is_matter], areas[is_matter])


def reduced_image(image: NumpyImage) -> NumpyImage:
    """Averaged to about as many pixels a side as the segmentation's constants were chosen for. Zeros stay zero."""
    factor = max(1, round(image.shape[-1] / _USUAL_SIZE))
    if factor == 1:
        return image
    strided = (slice(factor // 2, None, factor),) * image.ndim
    return ndimage.uniform_filter(image, factor)[strided] * (image[strided] != 0)


def segment(image: ImageLike, space: Space | None = None, likeness: float = 0.0) -> Segmentation:
    """Cut an image into flat regions and into bands of grey, with no threshold and no count of its materials.

    Args:
        image: (y, x) or (slice, y, x), with air at zero. It may still be cupped and streaked.
        space: `job.space`, if the image is on a job's grid. It says which pixels are surely air.
        likeness: The share of their grey by which two regions may differ and still be taken for one material, however
            flat each is. An uncorrected image needs about 0.1.

    Returns:
        The segmentation.

    Raises:
        InputError: If the image is not finite, or is not of the space's shape.

    Example:
        >>> import numpy as np
        >>> from jbhc.methods import segment
        >>> radius = np.hypot(*np.mgrid[-1:1:128j, -1:1:128j])
        >>> image = np.select([radius < 0.3, radius < 0.9], [0.5, 0.1])
        >>> segment(image).materials.levels.round(2).tolist()
        [0.1, 0.5]
    """
    image = np.asarray(image, np.float32)
    space = space or Space.of_image(image)
    if image.ndim not in (2, 3) or image.shape != space.seen.shape:
        raise InputError(f"An image to segment is a plane or a volume of its space's shape; this is {image.shape}.")
    if not np.isfinite(image).all():
        raise InputError("An image to segment must be finite.")
    regions, outline = cut_at_outline(find_regions(image, space.seen), space)
    # A streak with edges of its own is a region like any other. So it is judged wherever the grey must be 0.
    is_empty = space.outside | (space.seen & (regions.smooth < _PLAINLY_NEGATIVE * regions.threshold))
    patches = _patches(regions.widened, is_empty, int(space.seen.sum()))
    return Segmentation(image, space, regions, patches, likeness, outline)
