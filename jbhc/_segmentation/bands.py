"""An image as a sum of soft bands of grey, each of which may harden the beam in its own way.

The bands cover every grey and add up to the image. So a material that has no band of its own is not lost: it shares
those beside it.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from jbhc._segmentation.regions import Regions
from jbhc._util.arrays import NumpyImage, NumpyMask, NumpyVector

# These are chosen values, tried on simulated parts of many kinds.
BANDS = 8  # each costs a projection a round
_MOST_PEAKS = BANDS - 2  # the rest are for what is too thin to have flat regions

# Peaks in the density of log grey.
_GREY_RANGE = (200, 1.3)  # factors below and above the brightest grey, between which peaks are sought
_GREY_CELLS = 600  # so that a cell is narrower than the narrowest kernel
_KERNEL_WIDTHS = (0.012, 0.3)  # the least and the most; the first tells greys 3% apart
_LEAST_PEAK = 0.01  # of the flat regions' sum of greys
_APART = 0.4  # of log grey. A peak that is closer to a heavier one must be a second phase, and no flaw:
_LEAST_PHASE = 0.1  # it needs this share of that sum,
_DIP = 0.7  # and a dip to this share of its height between them

# The other bands.
_DARKEST_BAND = 6  # a factor below the darkest peak
_BRIGHTEST_SPECK = 0.9998  # the quantile of the image that stands for it
_LEAST_GAP = 0.35  # of log grey; with a closer band of its own, the fit could erase a flaw
_DENSE_PREFERENCE = 1.5  # dense specks harden more than light ones, so gaps above the main peak count for more

_EDGE_BLUR = 0.6  # pixels; it keeps noise from ending a climb
_EDGE_REACH = 3  # pixels; within it, a pixel on an edge finds both of its materials
_EDGE_ONSET = 3  # edge thresholds; a step counts in part from this height, and wholly from twice it
_RIM_WIDTH = 4  # pixels; so much of a material's edge is not flat
_RIM_GREYS = (0.87, 1.6)  # over its region's mean; noise lowers a rim's grey so far, and cupping raises it
_SHARPENING = 0.17  # pixels^2; half the variance by which FBP and projection, each interpolating, blur an edge
_TABLE_CELLS = 2048  # of log grey, in which a pixel's bands are looked up


class Samples(NamedTuple):
    """Pieces of flat matter: their greys, their areas, and how far such a grey is uncertain."""

    greys: NumpyVector
    areas: NumpyVector
    spreads: NumpyVector


def _peaks(samples: Samples, brightest: float) -> list[float]:
    """The log greys at which flat matter gathers, the heaviest first."""
    below, above = _GREY_RANGE
    log_greys = np.linspace(np.log(brightest / below), np.log(above * brightest), _GREY_CELLS)
    is_matter = samples.greys > np.maximum(3 * samples.spreads, np.exp(log_greys[0]))
    if not is_matter.any():
        return []
    density = _density(log_greys, *(values[is_matter] for values in samples))

    padded = np.pad(density, 1)
    tops = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]))
    troughs = [left + int(density[left:right].argmin()) for left, right in pairwise(tops)]
    shares = np.add.reduceat(density, np.r_[0, troughs].astype(int)) / density.sum()
    dips = np.r_[0, density[troughs], 0]  # top k lies between dips k and k + 1

    peaks: list[float] = []
    for index in np.argsort(-shares):
        top = tops[index]
        stands_out = max(dips[index], dips[index + 1]) < _DIP * density[top]
        stands_apart = all(abs(log_greys[top] - other) > _APART for other in peaks)
        if not peaks or (shares[index] > _LEAST_PEAK and stands_apart) or (shares[index] > _LEAST_PHASE and stands_out):
            peaks.append(log_greys[top])
    return peaks[:_MOST_PEAKS]


def _density(axis: NumpyVector, greys: NumpyVector, areas: NumpyVector, spreads: NumpyVector) -> NumpyVector:
    """A kernel density estimate of the matter along an axis of log grey. Each kernel is as wide as the noise there."""
    cells = np.minimum(np.searchsorted(axis, np.log(greys)), len(axis) - 1)
    filled = np.unique(cells)
    masses = np.bincount(cells, greys * areas)[filled]
    widths = np.bincount(cells, np.clip(spreads / greys, *_KERNEL_WIDTHS))[filled] / np.bincount(cells)[filled]
    kernels = np.exp(-(((axis[:, None] - axis[filled]) / widths) ** 2) / 2)
    return kernels @ (masses / widths)


def find_levels(image: NumpyImage, regions: Regions, samples: Samples) -> NumpyVector:
    """A band at each peak, and the rest in the widest gaps, from well below the peaks up to the brightest speck."""
    peaks = _peaks(samples, regions.brightest) or [np.log(regions.typical)]
    darkest = min(np.log(regions.typical), *peaks) - np.log(_DARKEST_BAND)
    brightest = np.log(
        max(np.quantile(ndimage.gaussian_filter(image, _EDGE_BLUR), _BRIGHTEST_SPECK), regions.brightest)
    )
    candidates = np.linspace(darkest, brightest, 100)
    preference = np.where(candidates > peaks[0], _DENSE_PREFERENCE, 1)
    centres = list(peaks)
    while len(centres) < BANDS:
        gaps = np.abs(candidates[:, None] - centres).min(1)
        if gaps.max() < _LEAST_GAP:  # the rest are spare
            centres.append(min(centres) - _LEAST_GAP)
        else:
            centres.append(candidates[(gaps * preference * (gaps >= _LEAST_GAP)).argmax()])
    return np.exp(np.sort(centres))


def _climbed(image: NumpyImage) -> NumpyImage:
    """The grey that each pixel reaches by some steps of steepest ascent. Unlike a maximum filter, it jumps no gaps."""
    reached, uphill = _brightest_neighbours(image)
    for _ in range(_EDGE_REACH - 1):
        reached = reached.take(uphill)
    return reached


def _brightest_neighbours(image: NumpyImage) -> tuple[NumpyImage, Int[np.ndarray, "*slice y x"]]:
    """The grey and the flat index of the brightest among each pixel and its neighbours, found one axis at a time."""
    brightest = image.copy()
    indices = np.arange(image.size, dtype=np.int32).reshape(image.shape)
    for axis in range(image.ndim):
        # These are views with the axis first, so writing to them changes the results in place.
        greys = brightest.swapaxes(0, axis)
        pixels = indices.swapaxes(0, axis)
        old_greys = greys.copy("K")
        old_pixels = pixels.copy("K")
        for here, beside in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            np.copyto(pixels[here], old_pixels[beside], where=old_greys[beside] > greys[here])
            np.maximum(greys[here], old_greys[beside], out=greys[here])
    return brightest, indices


class _Component(NamedTuple):
    """So much of each pixel's value is matter of the grey in this cell of the table."""

    amounts: NumpyImage
    cells: Int[np.ndarray, "*slice y x"]


@dataclass(frozen=True, eq=False)
class Bands:
    """An image's bands, which are formed only when asked for.

    A pixel on an edge is shared between the darkest and the brightest grey beside it. So the rim of steel in air,
    whose grey passes through that of aluminium, gets no aluminium.
    """

    greys: NumpyVector  # the bands' centres, rising
    _components: tuple[_Component, ...]
    _memberships: Float[np.ndarray, "band cell"]

    @classmethod
    def of(cls, image: NumpyImage, field: NumpyMask, regions: Regions, levels: NumpyVector) -> "Bands":
        """At two or more rising levels."""
        smooth = ndimage.gaussian_filter(image, _EDGE_BLUR)
        axis, cell_width = np.linspace(np.log(levels[0]), np.log(levels[-1]), _TABLE_CELLS, retstep=True)

        def component(amounts: NumpyImage, greys: NumpyImage) -> _Component:
            log_greys = np.log(np.clip(greys, *levels[[0, -1]].astype(np.float32)))
            cells = (log_greys - np.float32(axis[0])) / np.float32(cell_width)
            return _Component(amounts * field, cells.round().astype(np.int16))

        darkest = -_climbed(-smooth)
        brightest = _climbed(smooth)
        on_edge = np.clip((brightest - darkest) / (_EDGE_ONSET * regions.threshold) - 1, 0, 1)

        # Only edges are sharpened. Noise that was would grow from one round to the next.
        sharp = image - _SHARPENING * ndimage.laplace(image)
        bright_share = (sharp - darkest) / np.maximum(brightest - darkest, 1e-20)
        # A region is of one material, however cupped or streaked it is, and so is its bright rim.
        plateaus = np.where(regions.widened > 0, regions.means().astype(np.float32)[regions.widened], 0)
        beside = ndimage.maximum_filter(plateaus, 2 * _RIM_WIDTH + 1)

        def as_rim(greys: NumpyImage) -> NumpyImage:
            return np.where((greys > _RIM_GREYS[0] * beside) & (greys < _RIM_GREYS[1] * beside), beside, greys)

        components = (
            component(on_edge * (1 - bright_share) * darkest, darkest),
            component(on_edge * bright_share * brightest, as_rim(brightest)),
            component((1 - on_edge) * smooth, np.where(regions.widened > 0, plateaus, as_rim(regions.smooth))),
        )

        # A band is 1 up to a quarter of the way to the next, so that a change of density keeps its material. It falls
        # to 0 at three quarters.
        position = np.interp(axis, np.log(levels), np.arange(len(levels)))
        memberships = np.clip(1.5 - 2 * np.abs(position - np.arange(len(levels))[:, None]), 0, 1)
        return cls(levels, components, memberships)

    def mixed(self, weights: Float[np.ndarray, " band"]) -> NumpyImage:
        """The sum of the bands, each times its weight."""
        table = (weights @ self._memberships).astype(np.float32)
        return np.asarray(sum(amounts * table.take(cells) for amounts, cells in self._components))

    def sums(self, where: NumpyMask) -> Float[np.ndarray, " band"]:
        """Each band's, over some pixels."""
        by_cell = (np.bincount(cells[where], amounts[where], _TABLE_CELLS) for amounts, cells in self._components)
        return self._memberships @ sum(by_cell)
