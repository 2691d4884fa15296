"""The flat regions of an image, and pairs of points in them that should have one grey value.

Cupping and streaks spread one material over a range of greys, so no threshold can tell materials apart. But one
material meets another at an edge. So the image is cut at its edges, and nothing is counted or classified.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int
from scipy import ndimage

from jbhc._methods.base import Job
from jbhc._segmentation.shares import steepness
from jbhc._util.arrays import HostImage, HostMask, HostVector, Indices
from jbhc.prepare.air import noise_level

BLUR = 1.3  # pixels; the least that quietens FBP's ringing and the aliasing of its views
POINTS = 4096  # so many blurred points cover an image of 400^2
_EMPTY_POINTS = 512  # of those, in space that is known to be empty

# A pixel is on an edge if the grey changes across the blur by more than all of these.
_LEAST_CHANGE = 0.01  # of its grey, which a step of 2.5% reaches
_NOISE_QUANTILE, _NOISE_FACTOR = 0.35, 3.0  # noise passes three times its 35% quantile in 2% of the pixels
_STEEPEST_CUPPING = 0.05  # of its grey; up to this, the change that is usual at that grey is taken for cupping
_OCTAVES = 8  # of grey below the brightest, in which that is judged

_SMALLEST_REGION, _LARGE_REGION = 6, 2000  # pixels; larger regions get fewer points than their share
_MODEL_ERROR = 0.002  # of a grey; no pair is expected to agree better, whatever the noise
ALIKE = 4.0  # spreads; separate regions whose greys are closer are taken for one material


class Regions(NamedTuple):
    """An image, cut at its edges.

    Attributes:
        smooth: The image after `BLUR`.
        labels: The region of each pixel; 0 on an edge or outside the field.
        threshold: The change of grey that makes an edge, at each pixel.
        brightest, typical: Greys of the matter in the image.
    """

    smooth: HostImage
    labels: Int[np.ndarray, "*slice y x"]
    threshold: HostImage
    brightest: float
    typical: float

    def means(self) -> HostVector:
        """The mean grey of each region, by label."""
        labels = self.labels.ravel()
        return np.bincount(labels, self.smooth.ravel()) / np.maximum(np.bincount(labels), 1)

    def greys_of(self, image: HostImage, pixels: Indices, blur: float, first_blur: float = BLUR) -> HostVector:
        """Another image at some flat pixels: blurred a little, then within each region, so no edge is mixed in."""
        own = self._replace(smooth=ndimage.gaussian_filter(image, first_blur))
        means, is_flat = own.means().astype(np.float32)[self.labels], np.float32(1) * (self.labels > 0)
        departures, weights = (
            ndimage.gaussian_filter(values * is_flat, blur).ravel()[pixels] for values in (own.smooth - means, 1)
        )
        in_region = means.ravel()[pixels] + departures / (weights + 1e-6)
        return np.where(is_flat.ravel()[pixels], in_region, own.smooth.ravel()[pixels])


class Space(NamedTuple):
    """What is known of each pixel before any correction.

    Attributes:
        field: Within the field of view, less the rim that FBP brightens.
        seen: In the field, and on the detector in every view.
        outside: Seen, and crossed by rays that met nothing. Only this is safely air.
    """

    field: HostMask
    seen: HostMask
    outside: HostMask

    @classmethod
    def of(cls, job: Job) -> "Space":
        grid, geometry = job.grid, job.scan.geometry
        seen = field = np.broadcast_to(grid.disc(0.97 * geometry.field_radius), grid.shape)
        if grid.slices:
            depth = np.hypot(grid.x(), grid.y()) * geometry.convergence
            highest, lowest = geometry.row_positions()[[0, -1]]
            z = grid.z()[:, None, None]
            seen = field & (z <= highest - abs(highest) * depth) & (z >= lowest + abs(lowest) * depth)
        # A clear ray reads zero within the noise, or within 0.2% of the thickest ray, and so do all within 3 cells.
        reading = np.abs(ndimage.uniform_filter1d(job.measured, 3))
        is_clear = reading < max(2 * noise_level(job.measured), 0.002 * job.scan.peak)
        is_clear = ndimage.minimum_filter(is_clear, 7, axes=range(1, is_clear.ndim))
        # Where the back-projection of this is positive, over 3% of the views are clear. A few may be so by chance.
        clear_views = job.radon.T(is_clear.astype(np.float32) - np.float32(0.03))
        return cls(field, seen, seen & (np.asarray(clear_views) > 0))


def find_regions(image: HostImage, seen: HostMask) -> Regions:
    smooth = ndimage.gaussian_filter(image, BLUR)
    grey = np.maximum(smooth, 0)
    change = BLUR * np.hypot(steepness(smooth), BLUR * ndimage.laplace(smooth))  # the second finds thin walls
    seen_greys, seen_changes = grey[seen][::3], change[seen][::3]
    brightest = max(float(np.quantile(seen_greys, 0.9995)), 1e-12)
    darkest = brightest / 2**_OCTAVES
    typical = np.exp(np.average(np.log(np.maximum(seen_greys, darkest)), weights=seen_greys + 1e-6 * darkest))

    def octave(greys: HostImage) -> Int[np.ndarray, "..."]:
        return np.log2(np.clip(greys, darkest, brightest) / darkest).round().astype(np.int8)

    usual_change, seen_octaves = np.zeros(_OCTAVES + 1, np.float32), octave(seen_greys)
    for index in np.unique(seen_octaves):
        usual_change[index] = np.quantile(seen_changes[seen_octaves == index], _NOISE_QUANTILE)
    noise = _NOISE_FACTOR * float(np.quantile(seen_changes, _NOISE_QUANTILE)) + 1e-6 * brightest
    cupping = np.minimum(_NOISE_FACTOR * usual_change[octave(grey)], _STEEPEST_CUPPING * grey)
    threshold = np.maximum(np.hypot(noise, _LEAST_CHANGE * grey), cupping)

    # The opening keeps regions from joining through a single pixel of a faint edge.
    flat = ndimage.binary_opening((change < threshold) & seen, np.ones((1,) * (image.ndim - 2) + (2, 2)))
    return Regions(smooth, ndimage.label(flat)[0], threshold, brightest, float(typical))


class Points(NamedTuple):
    """Places at which an image is judged.

    Attributes:
        pixels: Their indices in the flattened image.
        labels: Their regions; 0 for those that are `empty`.
        greys: The smoothed image there.
        areas: Proportional to the area of flat image that each stands for.
        empty: Whether the grey must be 0: the point is outside the part, or is negative, which no matter is.
    """

    pixels: Indices
    labels: Indices
    greys: HostVector
    areas: HostVector
    empty: Bool[np.ndarray, " point"]


def _drawn(chance: HostImage, count: int, rng: np.random.Generator) -> Indices:
    """Stratified, so that every region gets its share."""
    cumulative = np.cumsum(chance, dtype=float)
    return np.searchsorted(cumulative, (np.arange(count) + rng.random(count)) * cumulative[-1] / max(count, 1))


def draw_points(regions: Regions, space: Space, rng: np.random.Generator) -> Points:
    """Small regions and bright ones get more than their share, and so do the streaks in empty space."""
    sizes = np.bincount(regions.labels.ravel())
    by_region = np.sqrt(_LARGE_REGION / np.maximum(sizes, _LARGE_REGION)) * (sizes >= _SMALLEST_REGION)
    by_region[0] = 1e-9  # so that an image with no flat region still gets points
    brightness = 1 + np.maximum(regions.smooth, 0) / np.float32(regions.typical)
    chance = by_region.astype(np.float32)[regions.labels] * brightness * space.seen

    # A streak with edges of its own is a region like any other. So it is judged wherever it must be 0.
    contrast = regions.smooth / regions.threshold
    is_empty = space.outside | (space.seen & (contrast < -2))
    empty_count = _EMPTY_POINTS if is_empty.any() else 0
    empty_chance = is_empty * (1 + np.minimum(np.abs(contrast), 10))

    pixels = np.r_[_drawn(chance, POINTS - empty_count, rng), _drawn(empty_chance, empty_count, rng)]
    empty = np.arange(POINTS) >= POINTS - empty_count
    labels = np.where(empty, 0, regions.labels.ravel()[pixels])
    areas = ~empty / np.maximum(chance.ravel()[pixels], 1e-9)
    return Points(pixels, labels, regions.smooth.ravel()[pixels].astype(float), areas, empty)


class Pairs(NamedTuple):
    """Points that should agree. There are always as many, so that a fit is compiled once.

    Attributes:
        first, second: Indices of `Points`. The one after the last stands for the grey 0.
        used: False for those that only fill up the list.
        in_one_region: False for ties between regions, and to 0.
        typical: A grey of the matter in the image.
    """

    first: Indices
    second: Indices
    used: Bool[np.ndarray, " pair"]
    in_one_region: Bool[np.ndarray, " pair"]
    typical: float

    def spread(self, greys: HostVector, at: HostVector) -> HostVector:
        """The robust standard deviation of the difference of `greys` within a region, for regions of grey `at`."""
        first, second = greys[self.first[self.in_one_region]], greys[self.second[self.in_one_region]]
        darkest = self.typical / 10  # below this the spread is that of noise and streaks, whatever the grey
        log_greys = np.log(np.maximum(np.maximum(first, second), darkest))
        differences = np.abs(first - second)
        octaves = ((log_greys - np.log(darkest)) / np.log(2)).astype(int)
        groups = [octaves == octave for octave in np.flatnonzero(np.bincount(octaves) > 30)]
        at = np.maximum(at, darkest)
        if not groups:
            return _MODEL_ERROR * at
        centres = [log_greys[group].mean() for group in groups]
        log_spreads = [np.log(np.median(differences[group]) / 0.6745 + 1e-20) for group in groups]
        return np.hypot(np.exp(np.interp(np.log(at), centres, log_spreads)), _MODEL_ERROR * at)


def _partners(keys: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> Indices:
    """For each range from `low` to `high`, the index of a random key in it."""
    order = np.argsort(keys, kind="stable")
    starts, stops = np.searchsorted(keys[order], low), np.searchsorted(keys[order], high, "right")
    return order[starts + (rng.random(len(low)) * (stops - starts)).astype(int)]


def draw_pairs(points: Points, typical: float, likeness: float, rng: np.random.Generator) -> Pairs:
    """Each point has two partners in its own region, and one tie: to a region of like grey, or to 0.

    Ties hold thin layers and separate grains to each other. `likeness` is the share of their grey by which two
    regions may differ and still be tied, however flat each is.
    """
    twice = np.tile(np.arange(POINTS), 2)
    neighbours = _partners(points.labels, points.labels[twice], points.labels[twice], rng)
    distinct = (points.pixels[twice] != points.pixels[neighbours]) & ~points.empty[twice]
    within = Pairs(twice, neighbours, distinct, distinct, typical)

    counts = np.maximum(np.bincount(points.labels), 1)
    means = (np.bincount(points.labels, points.greys) / counts)[points.labels]
    reach = np.maximum(ALIKE * within.spread(points.greys, points.greys), likeness * np.abs(means))
    alike = _partners(means, means - reach, means + reach, rng)
    to_zero = points.empty | ((np.abs(means) < reach) & (rng.random(POINTS) < 0.5))
    to_other_region = (points.labels != points.labels[alike]) & ~points.empty[alike]
    return Pairs(
        first=np.r_[twice, np.arange(POINTS)].astype(np.int32),
        second=np.r_[neighbours, np.where(to_zero, POINTS, alike)].astype(np.int32),
        used=np.r_[distinct, to_zero | to_other_region],
        in_one_region=np.r_[distinct, np.zeros(POINTS, bool)],
        typical=typical,
    )
