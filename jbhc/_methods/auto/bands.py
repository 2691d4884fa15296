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

from jbhc._methods._evidence.flat_regions import Points, Regions
from jbhc._util.arrays import HostImage, HostMask, HostVector

BANDS = 8
_MOST_PEAKS = BANDS - 2  # the rest are for what is too thin to have flat regions
_LEAST_PEAK = 0.01  # of the flat regions' sum of greys
_KERNEL_WIDTHS = (0.012, 0.3)  # the least and the most, in log grey; the first tells greys 3% apart
_DIP, _APART = 0.7, 0.4  # two peaks need a dip to this share between them, or else this distance in log grey

_EDGE_REACH, _EDGE_BLUR = 3, 0.6  # pixels; within the reach, a pixel on an edge finds both of its materials
_SHARPENING = 0.17  # pixels^2; half the variance by which FBP and projection, each interpolating, blur an edge
_TABLE_CELLS = 2048


class Levels(NamedTuple):
    """`greys` are the bands' centres, rising. `peaks` are those at which flat regions gather."""

    greys: HostVector
    peaks: HostVector


def _peaks(points: Points, spreads: HostVector, brightest: float) -> list[float]:
    """The log greys at which flat matter gathers, the heaviest first, by a kernel density estimate."""
    axis = np.linspace(np.log(brightest / 200), np.log(1.3 * brightest), 600)
    is_matter = (points.greys > np.maximum(3 * spreads, np.exp(axis[0]))) & ~points.empty
    if not is_matter.any():
        return []
    greys = points.greys[is_matter]
    cells = np.minimum(np.searchsorted(axis, np.log(greys)), len(axis) - 1)
    filled = np.unique(cells)
    masses = np.bincount(cells, greys * points.areas[is_matter])[filled]
    widths = np.bincount(cells, np.clip(spreads[is_matter] / greys, *_KERNEL_WIDTHS))[filled]
    widths /= np.bincount(cells)[filled]
    density = np.exp(-(((axis[:, None] - axis[filled]) / widths) ** 2) / 2) @ (masses / widths)

    padded = np.pad(density, 1)
    tops = np.flatnonzero((density > padded[:-2]) & (density >= padded[2:]))
    troughs = [left + int(density[left:right].argmin()) for left, right in pairwise(tops)]
    shares = np.add.reduceat(density, np.r_[0, troughs].astype(int)) / density.sum()
    dips = np.r_[0, density[troughs], 0]
    found: list[float] = []
    for peak in np.argsort(-shares):
        stands_out = max(dips[peak], dips[peak + 1]) < _DIP * density[tops[peak]]
        stands_apart = all(abs(axis[tops[peak]] - other) > _APART for other in found)
        if not found or (shares[peak] > _LEAST_PEAK and (stands_out or stands_apart)):
            found.append(axis[tops[peak]])
    return found[:_MOST_PEAKS]


def _find_levels(smooth: HostImage, regions: Regions, points: Points, spreads: HostVector) -> Levels:
    """A band at each peak, and the rest in the widest gaps, from well below the peaks up to the brightest speck."""
    peaks = _peaks(points, spreads, regions.brightest) or [np.log(regions.typical)]
    darkest = min(np.log(regions.typical), *peaks) - np.log(6)
    trials = np.linspace(darkest, np.log(max(np.quantile(smooth, 0.9998), regions.brightest)), 100)
    preference = np.where(trials > peaks[0], 1.5, 1)  # dense specks harden more than light ones
    found = list(peaks)
    while len(found) < BANDS:
        gaps = np.abs(trials[:, None] - found).min(1)
        found.append(trials[(gaps * preference).argmax()])
    return Levels(np.exp(np.sort(found)), np.exp(np.sort(peaks)))


def _climbed(image: HostImage) -> HostImage:
    """The grey that each pixel reaches by some steps of steepest ascent. Unlike a maximum filter, it jumps no gaps."""
    best, uphill = image.copy(), np.arange(image.size, dtype=np.int32).reshape(image.shape)
    for axis in range(image.ndim):
        greys, pixels = best.swapaxes(0, axis), uphill.swapaxes(0, axis)
        old_greys, old_pixels = greys.copy("K"), pixels.copy("K")
        for here, beside in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            np.copyto(pixels[here], old_pixels[beside], where=old_greys[beside] > greys[here])
            np.maximum(greys[here], old_greys[beside], out=greys[here])
    for _ in range(_EDGE_REACH - 1):
        best = best.take(uphill)
    return best


class _Component(NamedTuple):
    """So much of each pixel's value is matter of the grey in this cell of the table."""

    amounts: HostImage
    cells: Int[np.ndarray, "*slice y x"]


@dataclass(frozen=True, eq=False)
class Bands:
    """An image's bands, which are formed only when asked for.

    A pixel on an edge is shared between the darkest and the brightest grey beside it. So the rim of steel in air,
    whose grey passes through that of aluminium, gets no aluminium.
    """

    levels: Levels
    _components: tuple[_Component, ...]
    _memberships: Float[np.ndarray, "band cell"]

    @classmethod
    def of(cls, image: HostImage, field: HostMask, regions: Regions, points: Points, spreads: HostVector) -> "Bands":
        smooth = ndimage.gaussian_filter(image, _EDGE_BLUR)
        levels = _find_levels(smooth, regions, points, spreads)
        axis, cell_width = np.linspace(np.log(levels.greys[0]), np.log(levels.greys[-1]), _TABLE_CELLS, retstep=True)

        def component(amounts: HostImage, greys: HostImage) -> _Component:
            log_greys = np.log(np.clip(greys, *levels.greys[[0, -1]].astype(np.float32)))
            cells = (log_greys - np.float32(axis[0])) / np.float32(cell_width)
            return _Component(amounts * field, cells.round().astype(np.int16))

        darkest, brightest = -_climbed(-smooth), _climbed(smooth)
        on_edge = np.clip((brightest - darkest) / (3 * regions.threshold) - 1, 0, 1)
        # Only edges are sharpened. Noise that was would grow from one round to the next.
        sharp = image - _SHARPENING * ndimage.laplace(image)
        bright_share = (sharp - darkest) / np.maximum(brightest - darkest, 1e-20)
        components = (
            component(on_edge * (1 - bright_share) * darkest, darkest),
            component(on_edge * bright_share * brightest, brightest),
            component((1 - on_edge) * smooth, regions.smooth),
        )
        # A band is level for a quarter of the way to the next, so that a change of density keeps its material.
        position = np.interp(axis, np.log(levels.greys), np.arange(BANDS))
        memberships = np.clip(1.5 - 2 * np.abs(position - np.arange(BANDS)[:, None]), 0, 1)
        return cls(levels, components, memberships)

    def mixed(self, weights: Float[np.ndarray, " band"]) -> HostImage:
        """The sum of the bands, each times its weight."""
        table = (weights @ self._memberships).astype(np.float32)
        return np.asarray(sum(amounts * table.take(cells) for amounts, cells in self._components))
