"""Points in the flat regions of an image, and pairs of them that should have one grey value."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jbhc._methods._evidence.flat_regions import Regions, Space
from jbhc._methods._shared.statistics import MEDIAN_OF_ABSOLUTE_NORMAL
from jbhc._util.arrays import HostImage, HostVector, Indices

# These are chosen values, tried on simulated parts of many kinds.
_POINTS = 4096  # so many blurred points cover an image of 400^2
_EMPTY_POINTS = 512  # of those, in space that is known to be empty
_SMALLEST_REGION = 6  # pixels; a smaller one may be the ridge of an edge
_LARGE_REGION = 2000  # pixels; larger regions get fewer points than their share
_PLAINLY_NEGATIVE = -2  # edge thresholds; no matter has such a grey
_STRONGEST_STREAK = 10  # edge thresholds; a stronger one draws no more points

_MODEL_ERROR = 0.002  # of a grey; no pair is expected to agree better, whatever the noise
_LEAST_PAIRS = 30  # in an octave of grey, for their median to mean something
ALIKE = 4.0  # spreads; separate regions whose greys are closer are taken for one material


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


def draw_points(regions: Regions, space: Space, rng: np.random.Generator) -> Points:
    """Small regions and bright ones get more than their share, and so do the streaks in empty space."""
    sizes = np.bincount(regions.labels.ravel())
    by_region = np.sqrt(_LARGE_REGION / np.maximum(sizes, _LARGE_REGION)) * (sizes >= _SMALLEST_REGION)
    by_region[0] = 1e-9  # so that an image with no flat region still gets points
    brightness = 1 + np.maximum(regions.smooth, 0) / np.float32(regions.typical)
    chance = by_region.astype(np.float32)[regions.labels] * brightness * space.seen

    # A streak with edges of its own is a region like any other. So it is judged wherever it must be 0.
    contrast = regions.smooth / regions.threshold
    must_be_zero = space.outside | (space.seen & (contrast < _PLAINLY_NEGATIVE))
    empty_chance = must_be_zero * (1 + np.minimum(np.abs(contrast), _STRONGEST_STREAK))

    empty_count = _EMPTY_POINTS if must_be_zero.any() else 0
    flat_count = _POINTS - empty_count
    pixels = np.r_[_drawn(chance, flat_count, rng), _drawn(empty_chance, empty_count, rng)]
    empty = np.arange(_POINTS) >= flat_count
    return Points(
        pixels=pixels,
        labels=np.where(empty, 0, regions.labels.ravel()[pixels]),
        greys=regions.smooth.ravel()[pixels].astype(float),
        areas=~empty / np.maximum(chance.ravel()[pixels], 1e-9),
        empty=empty,
    )


def _drawn(chance: HostImage, count: int, rng: np.random.Generator) -> Indices:
    """Stratified, so that every region gets its share."""
    cumulative = np.cumsum(chance, dtype=float)
    one_in_each_stratum = np.arange(count) + rng.random(count)
    return np.searchsorted(cumulative, one_in_each_stratum * cumulative[-1] / max(count, 1))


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
        """The robust standard deviation of the difference of `greys` within a region, for regions of grey `at`.

        It is measured in each octave of grey, and interpolated between them.
        """
        darkest = self.typical / 10  # below this the spread is that of noise and streaks, whatever the grey
        at = np.maximum(at, darkest)
        first = greys[self.first[self.in_one_region]]
        second = greys[self.second[self.in_one_region]]
        differences = np.abs(first - second)
        log_greys = np.log(np.maximum(np.maximum(first, second), darkest))

        octaves = ((log_greys - np.log(darkest)) / np.log(2)).astype(int)
        groups = [octaves == octave for octave in np.flatnonzero(np.bincount(octaves) > _LEAST_PAIRS)]
        if not groups:
            return _MODEL_ERROR * at
        centres = [log_greys[group].mean() for group in groups]
        log_spreads = [np.log(np.median(differences[group]) / MEDIAN_OF_ABSOLUTE_NORMAL + 1e-20) for group in groups]
        measured_spread = np.exp(np.interp(np.log(at), centres, log_spreads))
        return np.hypot(measured_spread, _MODEL_ERROR * at)


def draw_pairs(points: Points, typical: float, likeness: float, rng: np.random.Generator) -> Pairs:
    """Each point has two partners in its own region, and one tie: to a region of like grey, or to 0.

    Ties hold thin layers and separate grains to each other. `likeness` is the share of their grey by which two
    regions may differ and still be tied, however flat each is.
    """
    each_once = np.arange(_POINTS)
    each_twice = np.tile(each_once, 2)
    own_labels = points.labels[each_twice]
    in_own_region = _partners(points.labels, own_labels, own_labels, rng)
    is_distinct = (points.pixels[each_twice] != points.pixels[in_own_region]) & ~points.empty[each_twice]
    within_regions = Pairs(each_twice, in_own_region, used=is_distinct, in_one_region=is_distinct, typical=typical)

    counts = np.maximum(np.bincount(points.labels), 1)
    region_greys = (np.bincount(points.labels, points.greys) / counts)[points.labels]
    reach = np.maximum(ALIKE * within_regions.spread(points.greys, at=points.greys), likeness * np.abs(region_greys))
    of_like_grey = _partners(region_greys, region_greys - reach, region_greys + reach, rng)
    is_tied_to_region = (points.labels != points.labels[of_like_grey]) & ~points.empty[of_like_grey]

    # Half the points of a region that may be air are tied to 0.
    may_be_air = np.abs(region_greys) < reach
    is_tied_to_zero = points.empty | (may_be_air & (rng.random(_POINTS) < 0.5))
    return Pairs(
        first=np.r_[each_twice, each_once].astype(np.int32),
        second=np.r_[in_own_region, np.where(is_tied_to_zero, _POINTS, of_like_grey)].astype(np.int32),
        used=np.r_[is_distinct, is_tied_to_zero | is_tied_to_region],
        in_one_region=np.r_[is_distinct, np.zeros(_POINTS, bool)],
        typical=typical,
    )


def _partners(keys: np.ndarray, low: np.ndarray, high: np.ndarray, rng: np.random.Generator) -> Indices:
    """For each range from `low` to `high`, the index of a random key in it."""
    order = np.argsort(keys, kind="stable")
    starts = np.searchsorted(keys[order], low)
    stops = np.searchsorted(keys[order], high, "right")
    return order[starts + (rng.random(len(low)) * (stops - starts)).astype(int)]
